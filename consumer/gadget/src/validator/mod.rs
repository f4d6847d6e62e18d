//! A validator votes once for each block that its CometBFT node decides, and posts its roots on
//! Bitcoin.
//!
//! Each duty has a task of its own, so that a slow node or a slow computation holds up no other.

mod checks;
mod finality_nodes;
mod health;
mod log;
mod pace;
mod references;
mod roots;
mod setup;
mod status;
mod trees;
mod vote_sender;
mod voting;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use covenant_chain::{Node, Poster};
use covenant_config::{HttpConfig, read_seed, read_validator_key};
use covenant_daemon::{HardenError, Inspection, StatusSocket, Tasks, harden};
use covenant_finality::timestamping::Endorser;
use covenant_finality::{Consumer, ConsumerHeight, Registry};
use covenant_protocol::IdentityKey;
use covenant_service::{ChainGauges, Server, serve_probes};
use tokio::sync::watch;

use self::finality_nodes::FinalityNodes;
use self::health::ProblemKey;
use self::log::Log;
pub use self::setup::{init, init_with, restore};
use self::status::RootsNote;
pub use self::status::{RootStatus, Status, status};
use self::trees::TreeCache;
use crate::comet::Comet;
use crate::health::Health;
use crate::{GadgetError, ValidatorConfig, read_consumer};

/// Why a validator does not start.
#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error(transparent)]
    Harden(#[from] HardenError),
    #[error(
        "a chain with timestamps needs a Bitcoin node: set `rpc` under [bitcoin] in the config"
    )]
    NeedsBitcoinNode,
}

impl From<StartError> for GadgetError {
    /// Callers of [`run`] can rely on this variant.
    fn from(error: StartError) -> Self {
        Self::Stuck(error.to_string())
    }
}

/// How far the validator has come on the consumer chain. Each value is `None` until it is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Heights {
    /// The next height to vote on. It is known once the published votes have been checked.
    next: Option<ConsumerHeight>,
    /// The CometBFT node's latest height.
    decided: Option<ConsumerHeight>,
    /// How many heights from `next` on have a confirmed root.
    covered: Option<u64>,
}

/// What the validator's tasks share.
struct Validator {
    consumer: Arc<Consumer>,
    key: Arc<IdentityKey>,
    /// The BLS key, on a chain with compact timestamps.
    endorser: Option<Endorser>,
    trees: TreeCache,
    log: Log,
    comet: Comet,
    nodes: FinalityNodes,
    problems: Health<ProblemKey>,
    heights: watch::Sender<Heights>,
    gauges: watch::Sender<ChainGauges>,
    /// The roots and the fee wallet as they were last seen.
    roots: watch::Sender<RootsNote>,
    /// Bitcoin as it was last read, on a chain with timestamps.
    registry: watch::Sender<Option<Arc<Registry>>>,
    /// For each finality node that refuses a vote for lack of its root, that vote's height.
    lacking_roots: watch::Sender<BTreeMap<usize, ConsumerHeight>>,
}

impl Validator {
    async fn open(config: &ValidatorConfig) -> Result<Self, GadgetError> {
        let consumer = Arc::new(read_consumer(&config.consumer)?);
        let key = Arc::new(read_validator_key(&config.key, consumer.network)?);
        let schedule = consumer.timestamps.as_ref();
        if schedule.is_some() && config.bitcoin.rpc.is_none() {
            return Err(StartError::NeedsBitcoinNode.into());
        }
        let is_compact = schedule.is_some_and(|schedule| !schedule.full);
        let log = Log::open(&config.database, &consumer, key.public()).await?;
        // The note only informs `status`, and is written again after the first turn on Bitcoin.
        let roots = RootsNote::read(log.database()).await.unwrap_or_default();
        let files = [&config.database, &config.chain_index];
        let files = files.into_iter().chain(&config.bitcoin.cookie);
        Ok(Self {
            endorser: is_compact.then(|| Endorser::new(&consumer.chain_id, &key)),
            trees: TreeCache::new(Arc::clone(&consumer), Arc::clone(&key)),
            log,
            comet: Comet::new(&config.comet_rpc, &consumer.chain_id)?,
            nodes: FinalityNodes::new(&config.finality_nodes, &consumer.chain_id)?,
            problems: Health::new(files.map(PathBuf::as_path)),
            roots: watch::Sender::new(roots),
            heights: watch::Sender::default(),
            gauges: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
            registry: watch::Sender::default(),
            lacking_roots: watch::Sender::default(),
            consumer,
            key,
        })
    }

    /// Changes the heights, and wakes the tasks that watch them only if something has changed.
    fn update_heights(&self, change: impl FnOnce(&mut Heights)) {
        self.heights.send_if_modified(|heights| {
            let before = *heights;
            change(heights);
            *heights != before
        });
    }

    /// Starts the tasks that vote, and that tell others of the votes.
    fn spawn_voting(self: &Arc<Self>, tasks: &Tasks) {
        tasks.spawn("voting", voting::run(Arc::clone(self)));
        for source in self.nodes.sources() {
            let name = format!("sending votes to {source}");
            tasks.spawn(name, vote_sender::run(Arc::clone(self), source));
        }
        if self.consumer.timestamps.is_some() {
            tasks.spawn("referring to Bitcoin", references::run(Arc::clone(self)));
        }
    }
}

/// Runs a validator until `shutdown` resolves, or until one of its tasks is lost.
///
/// It turns off core dumps and keeps debuggers out, for the whole process and for good.
pub async fn run(
    config: &ValidatorConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), GadgetError> {
    // Before the key is read, since whoever reads it from memory can burn every bond.
    harden(Inspection::Forbidden).map_err(StartError::from)?;
    let validator = Arc::new(Validator::open(config).await?);
    let consumer = &validator.consumer;

    let mut bitcoin = None;
    if let Some(node) = Node::for_daemon(&config.bitcoin, consumer.network).await? {
        let registry = Registry::new(Arc::clone(consumer));
        let wallet = Arc::new(read_seed(&config.seed)?.identity());
        let payer = wallet.public();
        let index = &config.chain_index;
        let (follower, poster) =
            Poster::with_follower(node, registry, index, wallet, &config.bitcoin).await?;
        bitcoin = Some((follower, poster, payer));
    }
    let server = match config.metrics_listen {
        Some(address) => Some(Server::bind(address, &HttpConfig::default()).await?),
        None => None,
    };

    tracing::info!(validator = %validator.key.public(), "validating {}", consumer.chain_id);
    let tasks = Tasks::new();
    match bitcoin {
        Some((follower, poster, payer)) => {
            checks::spawn_for_roots(&tasks, &validator, follower.node(), &config.bitcoin, payer);
            let poll_interval = config.bitcoin.poll_interval;
            roots::spawn(&tasks, &validator, follower, poster, poll_interval);
        }
        None => validator.problems.raise(
            ProblemKey::NoBitcoinNode,
            "no Bitcoin node is configured, so votes count only while earlier roots last",
        ),
    }
    checks::spawn(&tasks, &validator, config);
    validator.spawn_voting(&tasks);
    let socket = StatusSocket::beside(&config.database);
    tasks.spawn(
        "answering status",
        status::serve(Arc::clone(&validator), socket),
    );
    if server.is_some() {
        tasks.spawn(
            "serving probes",
            serve_probes(server, Arc::clone(&validator)),
        );
    }

    let outcome = tasks.run(shutdown).await;
    validator.log.database().close().await;
    outcome?;
    tracing::info!("stopped");
    Ok(())
}
