//! What a running signer's tasks tell each other, its probes and `status`.

use std::fmt::{self, Display};
use std::time::Instant;

use covenant_daemon::Problems;
use covenant_protocol::{Committee, Height};
use covenant_service::{ChainGauges, HistogramVec, IntCounterVec, counters, timings};
use tokio::sync::watch;

use crate::{ChainHealth, Health};

/// The things that can go wrong in a signer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ProblemKey {
    /// The link to the coordinator at this address.
    Coordinator(String),
    Challenges,
    Log,
    Host,
    FeeReserve,
    Roster,
}

impl Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Coordinator(address) => write!(f, "coordinator at {address}"),
            Self::Challenges => f.write_str("answering challenges"),
            Self::Log => f.write_str("log"),
            Self::Host => f.write_str("host"),
            Self::FeeReserve => f.write_str("fee reserve"),
            Self::Roster => f.write_str("roster"),
        }
    }
}

/// The one-time secrets that exist at present.
#[derive(Clone, Copy, Default)]
pub(crate) struct LiveSecrets {
    pub(crate) count: usize,
    /// When this process made or loaded the oldest.
    pub(crate) oldest: Option<Instant>,
}

/// The state that the signer's tasks share. It holds no secret.
pub(crate) struct SharedState {
    /// Logs each problem's beginning and end. `status` reads the problems from `health`.
    problems: Problems<ProblemKey>,
    pub(crate) health: watch::Sender<Health>,
    pub(crate) chain_gauges: watch::Sender<ChainGauges>,
    pub(crate) off_chain_secrets: watch::Sender<LiveSecrets>,
    pub(crate) on_chain_secrets: watch::Sender<LiveSecrets>,
    pub(crate) refusals: IntCounterVec,
    pub(crate) rounds: HistogramVec,
}

impl SharedState {
    pub(crate) fn new(committee: &Committee) -> Self {
        let mut health = Health::default();
        for coordinator in committee.coordinators() {
            let address = coordinator.address.clone();
            health
                .coordinators
                .insert(address, Some("connecting".to_owned()));
        }
        Self {
            problems: Problems::default(),
            health: watch::Sender::new(health),
            chain_gauges: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
            off_chain_secrets: watch::Sender::default(),
            on_chain_secrets: watch::Sender::default(),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            rounds: timings(
                "round_seconds",
                "From a query's arrival at the signer to its durable answer.",
                &["round"],
            ),
        }
    }

    /// Sets or ends a problem, in the log lines and in the signer's health.
    pub(crate) fn report(&self, key: ProblemKey, problem: Option<impl Display>) {
        let problem = problem.map(|problem| problem.to_string());
        self.problems.set(key.clone(), problem.as_ref());
        self.health.send_if_modified(|health| {
            let field = match key {
                ProblemKey::Coordinator(address) => health.coordinators.entry(address).or_default(),
                ProblemKey::Challenges => &mut health.fallback_problem,
                ProblemKey::Log => &mut health.log_problem,
                ProblemKey::Host => &mut health.host_problem,
                // The health derives these two from its `chain`.
                ProblemKey::FeeReserve | ProblemKey::Roster => return false,
            };
            replace_if_different(field, problem)
        });
    }

    /// Records that the link to the coordinator at `address` is up.
    pub(crate) fn report_connected(&self, address: &str) {
        tracing::info!("connected to the coordinator at {address}");
        let key = ProblemKey::Coordinator(address.to_owned());
        self.problems.clear_quietly(key.clone());
        self.report(key, None::<String>);
    }

    /// Records what the signer's node shows, or that it shows nothing usable.
    pub(crate) fn set_chain_health(&self, chain: Option<ChainHealth>) {
        self.health
            .send_if_modified(|health| replace_if_different(&mut health.chain, chain));
    }

    /// The height of the signer's node, unless there is none, or it is down or behind.
    pub(crate) fn tip(&self) -> Option<Height> {
        Some(self.health.borrow().chain.as_ref()?.height)
    }
}

/// Returns whether `field` changed. Each change of the health costs a write to disk.
fn replace_if_different<T: PartialEq>(field: &mut T, value: T) -> bool {
    let is_different = *field != value;
    *field = value;
    is_different
}
