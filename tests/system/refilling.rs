//! A follower does its work from memory while its index is refilled, however long that takes.

use bitcoin::{Amount, Network};
use covenant_chain::{ChainError, Follower};
use covenant_protocol::Height;
use covenant_protocol::fallback::BlockDigest;

use crate::damaged_index::{follow_until, follower_that_cannot_refill, try_open};
use crate::rig::*;

/// A follower whose index was deleted, and whose node has pruned the committee's first block.
struct Refilling {
    net: Net,
    proxy: Proxy,
    follower: Follower,
    /// The tip when the index was deleted.
    fault_height: Height,
}

impl Refilling {
    async fn start() -> Self {
        let mut net = Net::idle(2).await;
        net.mine(8).await;
        let proxy = Proxy::start(&net.bitcoin.access).await;
        let mut follower = follower_that_cannot_refill(&net, &proxy).await;
        follow_until(&mut follower, "has pruned block").await;
        Self {
            fault_height: net.tip().await,
            net,
            proxy,
            follower,
        }
    }

    /// Syncs, and asserts that the ledger is at the node's tip.
    async fn follow(&mut self) {
        self.follower.sync(|_, _| ()).await.unwrap();
        let tip = self.net.node().info().await.unwrap().tip;
        assert_eq!(self.follower.tip(), Some(tip));
        assert_eq!(self.follower.ledger().block(tip.height), Some(tip));
    }

    /// Replaces the last `depth` blocks with a longer branch of empty ones.
    async fn reorganise(&self, depth: u32) {
        let fork = self.net.tip().await.next().minus(depth);
        self.net.undo_from(fork).await;
        for _ in 0..=depth {
            self.net.mine_empty(1).await;
        }
    }

    async fn assert_problem_has(&mut self, words: &str) {
        let problem = self.follower.check_index().await.unwrap();
        assert!(problem.contains(words), "{problem}");
    }
}

#[tokio::test]
async fn a_reorg_of_up_to_six_blocks_during_a_refill_needs_no_index() {
    let mut rig = Refilling::start().await;
    rig.net.pay_fee_key(Amount::from_sat(100_000)).await;
    rig.net.mine(1).await;
    rig.follow().await;
    let coin = rig.follower.wallet().coins().next().unwrap();
    assert_eq!(coin.value.to_sat(), 100_000);

    let depth = rig.net.tip().await.since(rig.fault_height);
    rig.reorganise(depth).await;
    rig.follow().await;
    assert_eq!(rig.follower.wallet().balance(), Amount::ZERO);

    rig.net.mine_empty(10).await;
    rig.follow().await;
    for depth in [1, 6, 1] {
        rig.reorganise(depth).await;
        rig.follow().await;
    }

    // The index that is refilled in the end holds the new branch.
    rig.proxy.heal();
    follow_until(&mut rig.follower, "has been rebuilt").await;
    let tip = rig.follower.tip();
    rig.follower.close().await;
    let (reopened, _) = try_open(&rig.net, rig.net.node()).await.unwrap();
    assert_eq!(reopened.tip(), tip);
}

#[tokio::test]
async fn the_problem_names_the_block_whose_reorg_stops_a_follower_on_a_pruned_node() {
    let mut rig = Refilling::start().await;
    let warning = |height| format!("a reorg that undoes block {height} would end that");
    rig.assert_problem_has(&warning(rig.fault_height)).await;
    for _ in 0..8 {
        rig.net.mine_empty(1).await;
        rig.follow().await;
    }
    let fixed = rig.net.tip().await.minus(6u32);
    rig.assert_problem_has(&warning(fixed)).await;

    rig.reorganise(7).await;
    let error = rig.follower.sync(|_, _| ()).await.unwrap_err();
    assert!(matches!(error, ChainError::Pruned(_)), "{error}");
    rig.assert_problem_has("no new blocks are followed").await;
    rig.proxy.heal();
    rig.follow().await;
}

#[tokio::test]
async fn the_fees_of_the_last_six_blocks_are_known_during_a_refill() {
    let mut rig = Refilling::start().await;
    rig.net.pay_fee_key(Amount::from_sat(100_000)).await;
    rig.net.mine(1).await;
    rig.follow().await;

    let tip = rig.net.tip().await;
    let mut total = Amount::ZERO;
    for height in (0..6u32).map(|depth| tip.minus(depth)) {
        let block = rig.net.node().block(height).await.unwrap();
        let expected = BlockDigest::new(block, height, Network::Regtest, |_| false);
        let fees = rig.follower.block_fees(height).await.unwrap();
        assert_eq!(fees, Some((expected.fees, expected.vbytes)));
        total += expected.fees;
    }
    assert!(total > Amount::ZERO);
    for height in [tip.minus(6u32), tip.next()] {
        assert_eq!(rig.follower.block_fees(height).await.unwrap(), None);
    }
}
