//! Which coins pay, and what happens when coins or budget run short.

use super::rig::{conflict, vsize};
use super::*;
use crate::{ChainError, PostState};

#[test]
fn the_smallest_coin_that_suffices_pays() {
    let mut rig = Rig::new(&[400, 1_000_000, 5_000]);
    rig.planner.add(post(1));
    rig.turn();
    assert_eq!(rig.inputs_sat(&rig.mempool[0]), [5_000]);
}

#[test]
fn the_stipend_pays_first_without_its_crumbs_and_the_reserve_joins_it_when_needed() {
    let mut rig = Rig::new(&[2_000, 1_000_000]);
    let challenge = rig.pay(&[330, 2_800, 330]);
    let post = Post::new(record(1), DEADLINE, Some(challenge));
    rig.planner.add(post);
    rig.turn();
    assert_eq!(rig.inputs_sat(&rig.mempool[0]), [2_800]);
    rig.mine_empty(10);
    rig.turn();
    assert_eq!(rig.inputs_sat(&rig.mempool[0]), [2_800, 1_000_000]);
}

#[test]
fn the_stipend_is_found_among_more_larger_coins_than_are_considered() {
    let mut rig = Rig::new(&[5_000; 250]);
    let challenge = rig.pay(&[2_800]);
    let post = Post::new(record(1), DEADLINE, Some(challenge));
    rig.planner.add(post);
    rig.turn();
    assert_eq!(rig.inputs_sat(&rig.mempool[0]), [2_800]);
}

#[test]
fn the_only_coin_goes_to_the_most_urgent_post_and_the_other_is_dropped() {
    for (first, second) in [(1, 2), (2, 1)] {
        let mut rig = posting(Post::new(record(second), DEADLINE.next(), None));
        rig.planner.add(post(first));
        let reports = rig.round();
        assert!(matches!(reports[0].state, PostState::Pending));
        assert!(matches!(
            reports[1].state,
            PostState::Stuck(ChainError::Funds { .. })
        ));
        assert_eq!(reports[1].spent, Amount::ZERO);
        assert_eq!(rig.planner.by_urgency(), [post(first).id()]);
    }
}

#[test]
fn another_post_does_not_spend_the_link_to_a_records_next_piece() {
    let mut rig = posting_pieces(21);
    rig.turn();
    rig.mine(20);
    let urgent = Post::new(record(1), DEADLINE.minus(1u32), None);
    rig.planner.add(urgent);
    rig.round();
    rig.mine(1);
    assert_eq!(rig.mined_records(), [record(21)]);
}

#[test]
fn a_record_goes_out_at_a_lower_rate_if_the_coins_do_not_cover_the_market() {
    let mut rig = Rig::new(&[5_000]);
    rig.planner.add(post(1));
    rig.estimate(100);
    assert!(matches!(rig.turn().state, PostState::Pending));
    let affordable = (5_000.0 - 330.0) / vsize(&rig.mempool[0]) as f64;
    assert!((0.85 * affordable..=affordable).contains(&rig.mempool_rate()));
}

#[test]
fn a_challenge_does_not_begin_below_the_market() {
    let mut rig = posting(challenge(5_000));
    rig.estimate(100);
    assert!(matches!(
        rig.turn().state,
        PostState::Stuck(ChainError::Budget(..))
    ));
    assert!(rig.sent.is_empty());
}

#[test]
fn a_challenge_is_raised_only_as_far_as_its_budget() {
    let mut rig = posting(challenge(5_000));
    rig.turn();
    rig.mine_empty(10);
    let spent_sat = rig.turn().spent.to_sat();
    assert_eq!(spent_sat, 1_000 + rig.fee_sat(&rig.mempool[0]));
    assert!((4_400..=5_000).contains(&spent_sat));
}

#[test]
fn a_version_signed_after_a_rejection_conflicts_with_the_rejected_one() {
    let mut rig = Rig::new(&[5_000]);
    rig.planner.add(post(1));
    rig.rejects = Some("mempool min fee not met");
    rig.turn();
    // This coin would be the smallest that suffices.
    rig.pay(&[4_000]);
    rig.mine_empty(1);
    rig.estimate(5);
    rig.turn();
    let newest = rig.sent.last().unwrap();
    assert_ne!(&rig.sent[0], newest);
    assert!(conflict(&rig.sent[0], newest));
}
