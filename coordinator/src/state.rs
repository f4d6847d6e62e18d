//! What the tasks of a running coordinator share.

use std::sync::Arc;

use covenant_config::CoordinatorConfig;
use covenant_daemon::{Problems, Supervisor};
use covenant_protocol::{Committee, MemberIndex};
use covenant_service::UnlistedProxy;
use covenant_transport::Claims;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::links::Links;
use crate::meters::Meters;
use crate::problem::Problem;
use crate::scheduler::{Limits, Scheduler};
use crate::shared_scheduler::SharedScheduler;
use crate::store::{Lead, Store};

/// A running coordinator. Its tasks observe, tell the scheduler, and carry out what the scheduler
/// decides.
pub(crate) struct Coordinator {
    pub(crate) committee: Arc<Committee>,
    pub(crate) config: CoordinatorConfig,
    pub(crate) scheduler: SharedScheduler,
    pub(crate) store: Store,
    pub(crate) lead: Arc<Lead>,
    pub(crate) links: Links,
    /// What the signers say of themselves, on the scheduler's clock.
    pub(crate) claims: watch::Sender<Claims<MemberIndex>>,
    /// When a signer with another committee file last tried to connect.
    pub(crate) turned_away_at: watch::Sender<Option<Instant>>,
    /// The unlisted proxy that last forwarded a stranger's request, and when.
    pub(crate) unlisted_proxy: watch::Sender<Option<(UnlistedProxy, Instant)>>,
    pub(crate) meters: Meters,
    pub(crate) problems: Problems<Problem>,
    /// Starts short-lived tasks, whose panic stops the daemon.
    pub(crate) supervisor: Supervisor,
}

impl Coordinator {
    pub(crate) fn new(
        committee: Arc<Committee>,
        config: &CoordinatorConfig,
        store: Store,
        supervisor: Supervisor,
    ) -> Arc<Self> {
        let jitter_seed = getrandom::u64().expect("the system has randomness");
        let scheduler = Scheduler::new(Arc::clone(&committee), Limits::from(config), jitter_seed);
        Arc::new(Self {
            committee,
            config: config.clone(),
            scheduler: SharedScheduler::new(scheduler),
            lead: Lead::new(Arc::clone(&store.backend)),
            store,
            links: Links::default(),
            claims: watch::Sender::default(),
            turned_away_at: watch::Sender::default(),
            unlisted_proxy: watch::Sender::default(),
            meters: Meters::default(),
            problems: Problems::default(),
            supervisor,
        })
    }
}
