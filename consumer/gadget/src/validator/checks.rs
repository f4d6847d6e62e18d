//! The tasks that check what a validator depends on, whether or not it has anything to vote on.

use std::sync::Arc;

use bitcoin::Amount;
use covenant_chain::Node;
use covenant_config::BitcoinConfig;
use covenant_daemon::{NodeUse, Tasks, watch_node};
use covenant_protocol::PublicKey;

use super::roots::AHEAD_BLOCKS;
use super::{ProblemKey, Validator};
use crate::ValidatorConfig;
use crate::health::peer::{PeerFindings, Tips};
use crate::health::reserve::{Purpose, Reserve, ReserveCheck, ReserveFindings};
use crate::health::{Source, comet, database, peer};

/// Starts the checks of the database, the CometBFT node and each finality node.
pub(super) fn spawn(tasks: &Tasks, validator: &Arc<Validator>, config: &ValidatorConfig) {
    let shared = Arc::clone(validator);
    validator.problems.await_check(ProblemKey::Database);
    tasks.spawn("checking the database", async move {
        let report = |error| shared.problems.set(ProblemKey::Database, error);
        database::watch(shared.log.database(), report).await;
    });

    let shared = Arc::clone(validator);
    let max_block_age = config.max_block_age;
    validator.problems.await_check(ProblemKey::CometNode);
    tasks.spawn("checking the CometBFT node", async move {
        let voted = || shared.log.last_vote().map(|vote| vote.height);
        let report = |flaw| shared.problems.set(ProblemKey::CometNode, flaw);
        comet::watch(&shared.comet, max_block_age, voted, report).await;
    });

    for source in validator.nodes.sources() {
        let key = ProblemKey::UnfitNode(source.clone());
        validator.problems.await_check(key);
        let name = format!("checking the finality node at {source}");
        tasks.spawn(name, check_finality_node(Arc::clone(validator), source));
    }
}

async fn check_finality_node(validator: Arc<Validator>, source: Source) {
    let node = &validator.nodes.all()[source.index];
    let ask = || peer::ask_node(node, &validator.consumer.chain_id);
    let ours = || {
        let tip = validator.gauges.borrow().height;
        let decided = validator.heights.borrow().decided;
        Tips::own(&validator.consumer, tip, decided)
    };
    let report = |findings: PeerFindings| {
        let problems = &validator.problems;
        problems.set(ProblemKey::StalledNode(source.clone()), findings.stalled);
        problems.set(ProblemKey::Behind(source.clone()), findings.ahead);
        problems.set(ProblemKey::UnfitNode(source.clone()), findings.unfit);
    };
    peer::watch(&source, ask, ours, report).await;
}

/// Starts the checks of what the next root needs: the Bitcoin node, and the coins of `wallet`.
pub(super) fn spawn_for_roots(
    tasks: &Tasks,
    validator: &Arc<Validator>,
    node: &Node,
    config: &BitcoinConfig,
    wallet: PublicKey,
) {
    let shared = Arc::clone(validator);
    validator.problems.await_check(ProblemKey::BitcoinNode);
    let check = watch_node(node.clone(), NodeUse::Posts, config.clone(), move |found| {
        let problems = &shared.problems;
        problems.set(ProblemKey::BehindBitcoinPeers, found.behind_peers);
        problems.set(ProblemKey::BitcoinNode, found.unfit);
    });
    tasks.spawn("checking the Bitcoin node", check);

    let shared = Arc::clone(validator);
    let purpose = Purpose {
        name: "a root",
        within_blocks: AHEAD_BLOCKS,
    };
    let check = ReserveCheck::new(node, config, wallet, purpose);
    validator.problems.await_check(ProblemKey::FeeReserve);
    tasks.spawn("checking the fee wallet", async move {
        let reserve = || {
            let gauges = *shared.gauges.borrow();
            Some(Reserve {
                tip: gauges.height?,
                balance: Amount::from_sat(gauges.reserve_sat?),
            })
        };
        let report = |found: ReserveFindings| {
            shared.problems.set(ProblemKey::FeeCap, found.over_cap);
            shared.problems.set(ProblemKey::FeeReserve, found.too_poor);
        };
        check.watch(reserve, report).await;
    });
}
