//! The tasks that check what both roles depend on, whether or not any vote comes.

use std::sync::Arc;

use covenant_daemon::{NodeUse, Tasks, watch_node};
use covenant_finality::Consumer;
use covenant_protocol::PublicKey;

use super::collector::Collector;
use super::problem::{ProblemKey, SourceKind};
use crate::NodeConfig;
use crate::health::peer::{PeerFindings, PeerFlaw, Tips};
use crate::health::reserve::{Purpose, Reserve, ReserveCheck, ReserveFindings};
use crate::health::{Source, database, peer};

/// Starts the checks of the database, the Bitcoin node, the coins of `wallet`, and each peer.
pub(super) fn spawn(
    tasks: &Tasks,
    collector: &Arc<Collector>,
    config: &NodeConfig,
    wallet: PublicKey,
) {
    let shared = Arc::clone(collector);
    collector.problems.await_check(ProblemKey::Database);
    tasks.spawn("checking the database", async move {
        let report = |error| shared.problems.set(ProblemKey::Database, error);
        database::watch(&shared.feed.db, report).await;
    });

    let (usage, purpose) = needs(config, &collector.consumer);
    let shared = Arc::clone(collector);
    let node = collector.bitcoin.clone();
    collector.problems.await_check(ProblemKey::BitcoinNode);
    let check = watch_node(node, usage, config.bitcoin.clone(), move |found| {
        let problems = &shared.problems;
        problems.set(ProblemKey::BehindBitcoinPeers, found.behind_peers);
        problems.set(ProblemKey::BitcoinNode, found.unfit);
    });
    tasks.spawn("checking the Bitcoin node", check);

    if let Some(purpose) = purpose {
        let check = ReserveCheck::new(&collector.bitcoin, &config.bitcoin, wallet, purpose);
        collector.problems.await_check(ProblemKey::EmptyReserve);
        let check = check_reserve(Arc::clone(collector), check);
        tasks.spawn("checking the fee wallet", check);
    }

    for (source, peer) in collector.peers_with_sources() {
        let chain = collector.consumer.chain_id.clone();
        let ask = move || {
            let peer = peer.clone();
            let chain = chain.clone();
            async move { peer::ask_node(&peer, &chain).await }
        };
        spawn_for_source(tasks, collector, SourceKind::Peer, source, ask);
    }
}

/// Returns what a node does with its Bitcoin node, and what it may have to pay for.
fn needs(config: &NodeConfig, consumer: &Consumer) -> (NodeUse, Option<Purpose>) {
    if let Some(section) = &config.watchtower {
        let slash = Purpose {
            name: "a slash",
            within_blocks: section.slash_within_blocks.into(),
        };
        return (NodeUse::Slashes, Some(slash));
    }
    match (&config.finality, &consumer.timestamps) {
        (Some(section), Some(schedule)) if section.emergency_bytes > 0 => {
            let timestamp = Purpose {
                name: "an emergency timestamp",
                within_blocks: schedule.inclusion_blocks.into(),
            };
            (NodeUse::TracksBonds, Some(timestamp))
        }
        _ => (NodeUse::ReadsBonds, None),
    }
}

async fn check_reserve(collector: Arc<Collector>, check: ReserveCheck) {
    let reserve = || {
        let state = collector.state.borrow();
        state.synced_at.map(|_| Reserve {
            tip: state.registry().height(),
            balance: state.reserve(),
        })
    };
    let report = |found: ReserveFindings| {
        let problems = &collector.problems;
        problems.set(ProblemKey::FeeCap, found.over_cap);
        problems.set(ProblemKey::EmptyReserve, found.too_poor);
    };
    check.watch(reserve, report).await;
}

/// Starts the check of one server, which `ask` calls.
pub(super) fn spawn_for_source<Answer>(
    tasks: &Tasks,
    collector: &Arc<Collector>,
    kind: SourceKind,
    source: Source,
    ask: impl Fn() -> Answer + Send + 'static,
) where
    Answer: Future<Output = Result<Tips, PeerFlaw>> + Send,
{
    let name = match kind {
        SourceKind::Peer => format!("checking the peer at {source}"),
        SourceKind::Coordinator => format!("checking the coordinator at {source}"),
        SourceKind::Timestamps => format!("checking the source of timestamps at {source}"),
    };
    let collector = Arc::clone(collector);
    let unfit = ProblemKey::Unfit(kind, source.clone());
    collector.problems.await_check(unfit.clone());
    tasks.spawn(name, async move {
        let ours = || collector.state.borrow().tips();
        let report = |findings: PeerFindings| {
            let problems = &collector.problems;
            problems.set(ProblemKey::Stalled(kind, source.clone()), findings.stalled);
            problems.set(ProblemKey::Behind(kind, source.clone()), findings.ahead);
            problems.set(unfit.clone(), findings.unfit);
        };
        peer::watch(&source, ask, ours, report).await;
    });
}
