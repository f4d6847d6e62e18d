//! Restarts, evictions, rejections, reorgs and a disk that fails.

use covenant_store::StoreError;

use super::*;
use crate::{ChainError, PostState, Rejection};

#[test]
fn a_planner_restarted_at_every_block_sends_what_one_that_keeps_running_does() {
    let run = |restarts: bool| {
        let mut rig = posting_pieces(3);
        for _ in 0..11 {
            rig.turn();
            rig.mine_empty(1);
            if restarts {
                rig.restart();
            }
        }
        rig.sent
    };
    let sent = run(false);
    assert!(sent.len() > 3);
    assert_eq!(run(true), sent);
}

#[test]
fn evicted_pieces_are_sent_again_as_they_were() {
    let mut rig = posting_pieces(3);
    rig.turn();
    let pieces = rig.mempool.clone();
    rig.mempool.truncate(1);
    rig.turn();
    assert_eq!(rig.mempool, pieces);
}

#[test]
fn a_post_that_a_reorg_undoes_is_sent_again() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.mine(1);
    assert!(matches!(rig.turn().state, PostState::Confirmed { .. }));
    let undone = rig.blocks.pop().unwrap();
    rig.mine_empty(1);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool, undone);
}

#[test]
fn a_replaced_version_that_a_miner_still_had_confirms_the_post() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.mine_empty(8);
    rig.turn();
    let [replaced, _] = rig.sent.clone().try_into().unwrap();
    rig.mempool = vec![replaced.clone()];
    rig.mine(1);
    assert!(matches!(
        rig.turn().state,
        PostState::Confirmed { txid, .. } if txid == replaced.compute_txid()
    ));
}

#[test]
fn a_rejected_post_is_stuck_with_the_nodes_reason_until_the_node_takes_it() {
    let mut rig = posting(post(1));
    rig.rejects = Some("mempool min fee not met, 190 < 1900");
    for _ in 0..2 {
        let PostState::Stuck(error) = rig.turn().state else {
            panic!("the node rejected it");
        };
        assert!(matches!(error, ChainError::Rejected(_)));
        assert_eq!(error.rejection(), Some(Rejection::FeeTooLow));
    }
    rig.rejects = None;
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool, rig.sent[..1]);
}

#[test]
fn nothing_is_signed_while_the_node_has_a_block_that_the_wallet_has_not_read() {
    let mut rig = posting(post(1));
    rig.node_is_ahead = true;
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert!(rig.disk.is_empty());
}

#[test]
fn a_replacement_that_could_not_be_stored_is_forgotten_and_signed_again() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.mine_empty(10);
    rig.disk_is_full = true;
    assert!(rig.round().is_empty());
    assert_eq!(rig.sent.len(), 1);
    rig.disk_is_full = false;
    rig.turn();
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn a_post_whose_first_turn_fails_is_dropped() {
    let mut rig = posting(post(1));
    rig.disk_is_full = true;
    rig.round();
    assert_eq!(rig.planner.by_urgency(), []);
}

#[test]
fn a_post_added_again_takes_the_later_deadline_and_keeps_its_transactions() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.planner.add(Post::new(record(1), DEADLINE.next(), None));
    let report = rig.turn();
    assert_eq!(report.deadline, DEADLINE.next());
    assert!(matches!(report.state, PostState::Pending));
    assert_eq!(rig.sent.len(), 1);
}

#[test]
fn a_post_with_a_budget_is_remembered_for_two_weeks_longer() {
    for (post, last_kept) in [(post(1), 10u32), (challenge(5_000), 10 + 2_016)] {
        let id = post.id();
        let planner = posting(post).planner;
        let last_kept = DEADLINE.plus(last_kept);
        assert_eq!(planner.stale(last_kept, 10), []);
        assert_eq!(planner.stale(last_kept.next(), 10), [id]);
    }
}

#[test]
fn a_damaged_post_is_refused_and_the_known_posts_stay() {
    let mut planner = posting(post(1)).planner;
    assert!(matches!(
        planner.restore(["{}"]),
        Err(StoreError::Damaged("post"))
    ));
    assert_eq!(planner.by_urgency(), [post(1).id()]);
}

#[test]
fn a_post_is_stored_with_the_names_and_units_of_the_first_release() {
    use bitcoin::consensus::encode::serialize_hex;
    use bitcoin::hex::DisplayHex;

    let mut rig = posting(challenge(5_000));
    rig.estimate(3);
    rig.turn();
    let tx = &rig.mempool[0];
    let expected = serde_json::json!({
        "post": {
            "record": record(1).encode().to_lower_hex_string(),
            "outputs": [{"value": 1_000, "script_pubkey": format!("0020{}", "00".repeat(32))}],
            "deadline": 111,
            "prefer": null,
            "budget": 5_000,
        },
        "signed": [{
            "carrier": "whole",
            "position": 0,
            "last": true,
            "tx": serialize_hex(tx),
            "fee": 3 * tx.vsize(),
            "sat_per_vbyte": 3,
            "height": 100,
        }],
    });
    let stored = &rig.disk[&post(1).id()];
    let stored: serde_json::Value = serde_json::from_str(stored).unwrap();
    assert_eq!(stored, expected);
}
