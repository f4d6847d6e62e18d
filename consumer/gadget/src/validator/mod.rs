//! A validator: it votes once for each block that its CometBFT node decides, and posts its roots on Bitcoin.

mod courier;
mod log;
mod operate;
mod pace;
mod references;
mod roots;
mod voter;

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_chain::{Node, Poster, Troubles};
use covenant_config::{HttpConfig, read_seed, read_validator_key};
use covenant_finality::timestamping::Endorser;
use covenant_finality::{Consumer, ConsumerHeight, ContextTree, Registry, Window};
use covenant_protocol::{IdentityKey, Refusal};
use covenant_service::{ChainGauges, Metrics, Probe, Server, not_ready, serve_probes};
use futures_util::future::join_all;
use tokio::sync::{Mutex, watch};

use self::log::Log;
pub use self::operate::{RootStatus, Status, init, restore, status};
use crate::comet::Comet;
use crate::{GadgetError, NodeClient, ValidatorConfig, notes, read_consumer};

/// Enough for the window in use, the next, and two that are being caught up on.
const MAX_TREES: usize = 4;

/// Where the validator stands. A height is `None` until it is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Standing {
    /// The next height to vote on.
    next: Option<ConsumerHeight>,
    /// The CometBFT node's latest.
    decided: Option<ConsumerHeight>,
    /// How many heights from `next` on have a confirmed root.
    covered: Option<u64>,
}

/// What the validator's tasks share.
struct Validator {
    consumer: Arc<Consumer>,
    key: Arc<IdentityKey>,
    log: Log,
    comet: Comet,
    nodes: Vec<NodeClient>,
    troubles: Troubles,
    standing: watch::Sender<Standing>,
    chain: watch::Sender<ChainGauges>,
    /// On a chain with timestamps, Bitcoin as it was last read.
    registry: watch::Sender<Option<Arc<Registry>>>,
    /// On a chain with compact ones.
    endorser: Option<Endorser>,
    /// For each finality node, the lowest height that it waits for and has no root for.
    awaited: watch::Sender<BTreeMap<usize, ConsumerHeight>>,
    trees: Mutex<BTreeMap<Window, Arc<tokio::sync::OnceCell<Arc<ContextTree>>>>>,
}

impl Validator {
    /// Built off the async thread, and without holding up a vote in another window.
    async fn tree(&self, window: Window) -> Arc<ContextTree> {
        let cell = {
            let mut trees = self.trees.lock().await;
            if trees.len() >= MAX_TREES && !trees.contains_key(&window) {
                trees.pop_first();
            }
            Arc::clone(trees.entry(window).or_default())
        };
        let consumer = Arc::clone(&self.consumer);
        let key = Arc::clone(&self.key);
        let build = async || {
            let built =
                tokio::task::spawn_blocking(move || ContextTree::new(&consumer, &key, window));
            Arc::new(built.await.expect("building a tree does not panic"))
        };
        Arc::clone(cell.get_or_init(build).await)
    }

    fn update(&self, change: impl FnOnce(&mut Standing)) {
        self.standing.send_if_modified(|standing| {
            let before = *standing;
            change(standing);
            *standing != before
        });
    }
}

impl Probe for Validator {
    fn readiness(&self) -> Result<(), Refusal> {
        let problems = self.troubles.watch().borrow().clone();
        let deaf = problems
            .keys()
            .filter(|duty| duty.starts_with(courier::DUTY))
            .count();
        let problem = problems.get(voter::DUTY).cloned().or_else(|| {
            (deaf == self.nodes.len()).then(|| "no finality node takes its votes".to_owned())
        });
        let starting = self
            .standing
            .borrow()
            .next
            .is_none()
            .then(|| "it has not checked its published votes yet".to_owned());
        not_ready(problem.or(starting))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let Standing {
            next,
            decided,
            covered,
        } = *self.standing.borrow();
        metrics.gauge(
            "voted_height",
            "The last consumer height that the validator has dealt with.",
            next.map(|next| next.minus(1).0),
        );
        metrics.gauge(
            "consumer_height",
            "The CometBFT node's latest height.",
            decided.map(|height| height.0),
        );
        metrics.gauge(
            "root_heights_left",
            "Consumer heights ahead that a confirmed root covers.",
            covered,
        );
        metrics.common(*self.chain.borrow(), self.troubles.all().len());
    }
}

/// Runs a validator until `shutdown` resolves. It turns off core dumps for the whole process.
pub async fn run(
    config: &ValidatorConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), GadgetError> {
    covenant_secret::forbid_core_dumps()
        .map_err(|error| GadgetError::Stuck(format!("cannot turn off core dumps: {error}")))?;
    let consumer = Arc::new(read_consumer(&config.consumer)?);
    let key = Arc::new(read_validator_key(&config.key, consumer.network)?);
    if consumer.timestamps.is_some() && config.bitcoin.rpc.is_none() {
        return Err(GadgetError::Stuck(
            "a chain with timestamps needs a Bitcoin node: set `rpc` under [bitcoin] in the config"
                .into(),
        ));
    }
    let validator = Arc::new(Validator {
        registry: watch::Sender::default(),
        endorser: consumer
            .timestamps
            .as_ref()
            .filter(|schedule| !schedule.full)
            .map(|_| Endorser::new(&consumer.chain_id, &key)),
        log: Log::open(&config.database, &consumer, key.public()).await?,
        comet: Comet::new(&config.comet_rpc, &consumer.chain_id)?,
        nodes: config
            .finality_nodes
            .iter()
            .map(NodeClient::new)
            .collect::<Result<_, _>>()?,
        consumer,
        key,
        troubles: Troubles::default(),
        standing: watch::Sender::default(),
        chain: watch::Sender::new(ChainGauges {
            synced_at: Some(std::time::Instant::now()),
            ..ChainGauges::default()
        }),
        awaited: watch::Sender::default(),
        trees: Mutex::default(),
    });
    let mut poster = None;
    if let Some(node) = Node::for_daemon(&config.bitcoin, validator.consumer.network).await? {
        let registry = Registry::new(Arc::clone(&validator.consumer));
        let wallet = Arc::new(read_seed(&config.seed)?.identity());
        poster = Some(
            Poster::with_follower(node, registry, &config.chain_index, wallet, &config.bitcoin)
                .await?,
        );
    }
    let server = match config.metrics_listen {
        Some(address) => Some(Server::bind(address, &HttpConfig::default()).await?),
        None => None,
    };
    tracing::info!(validator = %validator.key.public(), "validating {}", validator.consumer.chain_id);
    let duties = async {
        tokio::join!(
            voter::vote(&validator),
            join_all(
                validator
                    .consumer
                    .timestamps
                    .iter()
                    .map(|_| references::submit(&validator))
            ),
            join_all((0..validator.nodes.len()).map(|node| courier::deliver(&validator, node))),
            roots::post(&validator, poster.as_mut(), config.bitcoin.poll_interval),
            notes::publish_problems(&validator.log.db, &validator.troubles),
            serve_probes(server, Arc::clone(&validator)),
        )
    };
    tokio::select! {
        () = shutdown => {}
        _ = duties => {}
    }
    if let Some((follower, _)) = poster {
        follower.close().await;
    }
    validator.log.db.close().await;
    tracing::info!("stopped");
    Ok(())
}
