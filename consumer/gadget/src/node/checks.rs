//! The tasks that check what both roles depend on, whether or not any vote comes.

use std::sync::Arc;

use covenant_daemon::{NodeUse, Tasks, watch_node};
use covenant_protocol::PublicKey;

use super::collector::Collector;
use super::problem::{ProblemKey, SourceKind};
use crate::NodeConfig;
use crate::health::peer::{PeerFindings, PeerFlaw, Tips};
use crate::health::reserve::{Reserve, ReserveCheck};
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

    let has_timestamps = collector.consumer.timestamps.is_some();
    let (usage, purpose) = match &config.finality {
        None => (NodeUse::Slashes, Some("a slash")),
        Some(section) if has_timestamps && section.emergency_bytes > 0 => {
            (NodeUse::TracksBonds, Some("an emergency timestamp"))
        }
        Some(_) => (NodeUse::ReadsBonds, None),
    };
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

async fn check_reserve(collector: Arc<Collector>, check: ReserveCheck) {
    let reserve = || {
        let state = collector.state.borrow();
        state.synced_at.map(|_| Reserve {
            tip: state.registry().height(),
            balance: state.reserve(),
        })
    };
    let report = |problem| collector.problems.set(ProblemKey::EmptyReserve, problem);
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
