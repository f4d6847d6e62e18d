//! Challenges whose unconfirmed stipends a member has spent.

use super::rig::conflict;
use super::*;
use crate::fees::Descendants;
use crate::{ChainError, PostState};

const AMPLE_BUDGET_SAT: u64 = 1_000_000;

/// Has a member attach transactions to the last one in the mempool, and the market rise to 5 sat/vB.
fn pin(rig: &mut Rig, count: usize, vbytes: u64, fee_sat: u64) {
    let pin = Descendants {
        count,
        vbytes,
        fee: Amount::from_sat(fee_sat),
    };
    rig.pin = Some((rig.mempool.last().unwrap().compute_txid(), pin));
    rig.mine_empty(1);
    rig.estimate(5);
}

fn sent_challenge(budget_sat: u64) -> Rig {
    let mut rig = posting(challenge(budget_sat));
    rig.turn();
    rig
}

fn mempool_fees_sat(rig: &Rig) -> u64 {
    rig.mempool.iter().map(|tx| rig.fee_sat(tx)).sum()
}

#[test]
fn a_pinned_challenge_is_raised_by_a_child_up_to_the_cap_and_the_child_counts_as_spent() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    pin(&mut rig, 1, 90_000, 180_000);
    rig.turn();
    assert_eq!(rig.mining_rate(), 5.0);
    for _ in 0..9 {
        rig.mine_empty(1);
        rig.restart();
        let report = rig.turn();
        assert!(matches!(report.state, PostState::Pending));
        assert_eq!(report.spent.to_sat(), 1_000 + mempool_fees_sat(&rig));
    }
    assert_eq!(rig.mempool.len(), 2);
    assert_eq!(rig.mempool[0], rig.sent[0]);
    assert_eq!(rig.mining_rate(), 200.0);
    rig.mine(2);
    assert!(matches!(rig.turn().state, PostState::Confirmed { .. }));
}

#[test]
fn the_child_of_a_pinned_challenge_pays_for_all_its_pieces() {
    let mut rig = posting(Post {
        record: record(4),
        ..challenge(AMPLE_BUDGET_SAT)
    });
    rig.datacarrier_bytes = 83;
    rig.turn();
    pin(&mut rig, 1, 90_000, 180_000);
    rig.turn();
    assert_eq!(rig.mempool[..4], rig.sent[..4]);
    assert_eq!(rig.mining_rate(), 5.0);
}

#[test]
fn a_child_is_raised_only_as_far_as_the_budget() {
    let mut rig = sent_challenge(5_000);
    pin(&mut rig, 1, 90_000, 180_000);
    rig.mine_empty(9);
    let spent_sat = rig.turn().spent.to_sat();
    assert_eq!(spent_sat, 1_000 + mempool_fees_sat(&rig));
    assert!((4_400..=5_000).contains(&spent_sat));
}

#[test]
fn a_pin_that_leaves_some_version_of_core_no_room_for_a_child_is_evicted() {
    for (count, vbytes) in [(24, 3_000), (2, 100_700)] {
        let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
        pin(&mut rig, count, vbytes, 11_000);
        assert!(matches!(rig.turn().state, PostState::Pending));
        assert!(conflict(&rig.sent[0], &rig.mempool[0]));
        assert!(mempool_fees_sat(&rig) > 11_000);

        // The replacement pays far more than the bid, so the next rise asks for nothing.
        rig.mine_empty(1);
        rig.estimate(9);
        rig.turn();
        assert_eq!(rig.sent.len(), 2);
    }
}

#[test]
fn a_pin_whose_cluster_the_node_finds_full_is_evicted() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    rig.cluster_is_full = true;
    pin(&mut rig, 1, 200, 400);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool, rig.sent[1..]);
}

#[test]
fn a_pin_that_is_too_dear_to_evict_gets_a_child_if_the_node_takes_one() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    pin(&mut rig, 40, 90_000, 180_000);
    rig.turn();
    assert_eq!(rig.mempool.len(), 2);
    assert_eq!(rig.mining_rate(), 5.0);
}

#[test]
fn a_pin_that_is_both_full_and_dear_is_reported_and_nothing_is_paid_beyond_the_cap() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    rig.cluster_is_full = true;
    pin(&mut rig, 2, 100_700, 201_400);
    let report = rig.turn();
    assert!(matches!(
        report.state,
        PostState::Stuck(ChainError::OverCap { .. })
    ));
    assert_eq!(rig.sent.len(), 1);
    assert_eq!(report.spent.to_sat(), 1_000 + mempool_fees_sat(&rig));
}

#[test]
fn a_child_that_the_node_never_got_is_sent_without_waiting_for_a_block() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    pin(&mut rig, 1, 90_000, 180_000);
    rig.turn();
    let child = rig.mempool.pop().unwrap();
    rig.restart();
    rig.turn();
    assert_eq!(rig.mempool[1], child);
}

#[test]
fn a_challenge_that_begins_again_from_another_coin_counts_twice() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    // A reorg takes its coin out of the chain. The challenge is valid again once that coin is back.
    let once = rig.turn().spent;
    rig.pay(&[50_000]);
    rig.mempool = vec![rig.blocks[0].remove(0), rig.sent[0].clone()];
    rig.mine_empty(1);
    rig.estimate(5);
    let twice = rig.turn().spent;
    let second_sat = 1_000 + rig.fee_sat(&rig.sent[1]);
    assert_eq!((twice - once).to_sat(), second_sat);
}

#[test]
fn a_child_is_stored_under_these_names() {
    let mut rig = sent_challenge(AMPLE_BUDGET_SAT);
    pin(&mut rig, 1, 90_000, 180_000);
    rig.turn();
    let child = &rig.mempool[1];
    let expected = serde_json::json!([{
        "carrier": "whole",
        "position": 1,
        "last": true,
        "tx": bitcoin::consensus::encode::serialize_hex(child),
        "fee": rig.fee_sat(child),
        "sat_per_vbyte": 5,
        "height": 101,
    }]);
    let stored: serde_json::Value = serde_json::from_str(&rig.disk[&post(1).id()]).unwrap();
    assert_eq!(stored["children"], expected);
}
