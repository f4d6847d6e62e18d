//! What a finality node and a watchtower share.
//!
//! A collector takes packages, votes and evidence from callers, peers and a folder, checks them,
//! and keeps them in its feed. It follows each bond on Bitcoin, and posts the timestamps that its
//! role queues. It knows nothing of the roles.

mod admit;
mod feed;
mod folder;
mod last_tip;
mod outbox;
mod peers;
mod pruning;
mod state;
mod tracker;
mod verifiers;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;

use covenant_chain::{Follower, Poster};
use covenant_daemon::Tasks;
use covenant_finality::{Consumer, Registry};
use covenant_service::{IntCounterVec, counters};
use covenant_store::StoreError;
use tokio::sync::{mpsc, watch};

pub(super) use self::feed::{Feed, Tracked};
use self::outbox::Outbox;
pub(super) use self::peers::push;
pub(super) use self::state::{CollectorState, VoteScope};
use self::tracker::Tracker;
use self::verifiers::Verifiers;
pub(super) use self::writer::Accepted;
use self::writer::WriteRequest;
use super::problem::ProblemKey;
use super::setup::Setup;
use crate::api::{Batch, Page, Progress};
use crate::health::{Health, Source};
use crate::{GadgetError, NodeClient, NodeConfig};

/// How many batches may wait to be written.
const WRITE_QUEUE: usize = 256;

/// What all of a node's tasks share.
pub(super) struct Collector {
    pub(super) consumer: Arc<Consumer>,
    pub(super) bitcoin: covenant_chain::Node,
    pub(super) peers: Vec<NodeClient>,
    pub(super) verifiers: Verifiers,
    pub(super) feed: Feed,
    pub(super) outbox: Outbox,
    /// A task must not borrow this twice at once: a writer that comes between the two would wait
    /// for ever.
    pub(super) state: watch::Sender<CollectorState>,
    pub(super) problems: Health<ProblemKey>,
    pub(super) refusals: IntCounterVec,
    writer: mpsc::Sender<WriteRequest>,
}

/// What a collector's tasks own, until they are started.
pub(super) struct CollectorTasks {
    collector: Arc<Collector>,
    follower: Follower<Registry>,
    poster: Poster,
    writes: mpsc::Receiver<WriteRequest>,
}

impl Collector {
    /// Opens the database and the chain index. Nothing is taken before [`CollectorTasks::start`].
    pub(super) async fn open(
        config: &NodeConfig,
        setup: Setup,
    ) -> Result<(Arc<Self>, CollectorTasks), GadgetError> {
        let feed = Feed::open(config, &setup.consumer).await?;
        let (follower, poster) = Poster::with_follower(
            setup.bitcoin.clone(),
            Registry::with_bonds(Arc::clone(&setup.consumer)),
            &config.chain_index,
            setup.wallet,
            &config.bitcoin,
        )
        .await?;
        let registry = Arc::clone(follower.ledger());
        // The packages folder is a source too.
        let sources = 1 + setup.peers.len();
        let mut state = CollectorState::load(&feed, registry, sources).await?;
        for committee in &setup.committees {
            state.apply_end_height(committee);
        }

        let files = [&config.database, &config.chain_index, &config.packages];
        let files = files.into_iter().chain(&config.bitcoin.cookie);
        let (writer, writes) = mpsc::channel(WRITE_QUEUE);
        let collector = Arc::new(Self {
            consumer: setup.consumer,
            verifiers: Verifiers::new(setup.committees, &setup.bitcoin, &config.chain_index),
            bitcoin: setup.bitcoin,
            peers: setup.peers,
            outbox: Outbox::load(&feed.db).await?,
            feed,
            state: watch::Sender::new(state),
            problems: Health::new(files.map(PathBuf::as_path)),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            writer,
        });
        let tasks = CollectorTasks {
            collector: Arc::clone(&collector),
            follower,
            poster,
            writes,
        };
        Ok((collector, tasks))
    }

    /// What Bitcoin says about the consumer chain, as of the last block read.
    pub(super) fn registry(&self) -> Arc<Registry> {
        Arc::clone(self.state.borrow().registry())
    }

    /// Each peer, beside the name that its problems have.
    pub(super) fn peers_with_sources(&self) -> impl Iterator<Item = (Source, NodeClient)> {
        let peers = self.peers.iter().enumerate();
        peers.map(|(index, peer)| (Source::new(index, peer.url()), peer.clone()))
    }

    pub(super) fn progress(&self) -> Progress {
        self.state.borrow().progress()
    }

    pub(super) async fn wait_until(&self, condition: impl FnMut(&CollectorState) -> bool) {
        // The wait cannot fail, since `self` holds the sender.
        _ = self.state.subscribe().wait_for(condition).await;
    }

    /// Waits until Bitcoin has been read up to its tip once.
    pub(super) async fn wait_for_bitcoin(&self) {
        self.wait_until(|state| state.synced_at.is_some()).await;
    }

    /// The feed's next few items after number `after`, as a peer gets them.
    pub(super) async fn page(&self, after: u64) -> Result<Page, StoreError> {
        let (numbers, items) = self.feed.items_after(after).await?;
        let sender = Some(self.state.borrow().progress_of_feed());
        Ok(Page {
            feed: self.feed.id.clone(),
            numbers,
            batch: Batch { items, sender },
        })
    }
}

impl CollectorTasks {
    /// Starts the tasks that both roles have.
    pub(super) fn start(self, tasks: &Tasks, config: &NodeConfig) {
        let collector = || Arc::clone(&self.collector);
        let poll_interval = config.bitcoin.poll_interval;

        let tracker = Tracker::new(collector(), self.poster);
        tasks.spawn_graceful("following Bitcoin", |stop| {
            tracker.run(self.follower, poll_interval, stop)
        });
        tasks.spawn_graceful("storing the Bitcoin height", |stop| {
            last_tip::keep(collector(), stop)
        });
        tasks.spawn("writing the feed", writer::run(collector(), self.writes));
        let packages = folder::run(collector(), config.packages.clone(), poll_interval);
        tasks.spawn("reading the packages folder", packages);
        for (source, peer) in self.collector.peers_with_sources() {
            let name = format!("fetching from {source}");
            tasks.spawn(name, peers::pull(collector(), source, peer));
        }
        if let Some(keep_for) = config.keep_votes_for {
            tasks.spawn("deleting old votes", pruning::run(collector(), keep_for));
        }
    }
}
