//! The last block in which a record counts gets the highest bid, whatever went before.

use super::*;
use crate::PostState;

const CAP_SAT_PER_VBYTE: f64 = 200.0;

#[test]
fn a_post_that_is_first_sent_for_its_last_block_pays_the_cap() {
    let mut rig = posting(Post::new(record(1), START.next(), None));
    rig.turn();
    assert_eq!(rig.mempool_rate(), CAP_SAT_PER_VBYTE);
}

#[test]
fn a_replacement_that_the_node_never_got_is_sent_without_waiting_for_a_block() {
    let mut rig = posting(post(1));
    rig.turn();
    let first = rig.mempool.clone();
    rig.mine_empty(10);
    rig.turn();
    // The process died between storing the replacement and sending it.
    rig.mempool = first;
    rig.restart();
    rig.turn();
    assert_eq!(rig.mempool_rate(), CAP_SAT_PER_VBYTE);
}

#[test]
fn first_offers_for_the_last_block_do_not_eat_the_stipends() {
    let mut rig = Rig::new(&[]);
    rig.estimate(10);
    for pieces in [1, 2] {
        let challenge = rig.pay(&[14_000 + pieces as u64]);
        rig.planner
            .add(Post::new(record(pieces), START.next(), Some(challenge)));
    }
    rig.round();
    assert_eq!(rig.mempool.len(), 2);
    assert_eq!(rig.mempool_rate(), 10.0);
}

#[test]
fn a_post_whose_replacement_is_rejected_is_reported_as_stuck_only_once() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.mine_empty(10);
    rig.rejects = Some("insufficient fee");
    assert!(matches!(rig.turn().state, PostState::Stuck(_)));
    assert!(matches!(rig.turn().state, PostState::Pending));
}
