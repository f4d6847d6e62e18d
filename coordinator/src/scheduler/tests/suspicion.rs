//! Each member's off-chain record, and whom the coordinator suspects.

use super::world::*;
use super::*;

fn suspicions(world: &World) -> [Option<Suspicion>; 3] {
    [A, B, C].map(|member| world.view(member).suspicion)
}

/// Mines a stranger's challenge, runs `meanwhile`, and mines every member's answers.
fn challenge(world: &mut World, meanwhile: impl FnOnce(&mut World)) {
    let request = world.rig.request();
    let txid = world.rig.mine_challenge(&request);
    world.rig.look();
    meanwhile(world);
    world.rig.mine_answers(txid, &[A, B, C]);
    world.rig.look();
}

#[test]
fn the_record_counts_attempts_failures_and_the_time_without_any_link() {
    let mut world = World::new(USUAL);
    world.sign_one(0, SECOND);
    world.set_habit(2, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.submit(0, 1);
    world.run_until(SECOND, |world| world.failures() == 2);
    for _ in 0..2 {
        world.hang_up(2);
        world.run_for(7 * SECOND);
        world.redial(2);
    }
    let figures = |member| {
        let view = world.view(member);
        (view.attempts, view.failures, view.time_unlinked.as_secs())
    };
    assert_eq!(figures(A), (1, 0, 0));
    assert_eq!(figures(C), (3, 2, 14));
    assert_eq!(suspicions(&world), [None; 3]);
}

#[test]
fn a_member_with_a_link_that_fails_for_ten_seconds_is_suspected_until_it_signs() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.submit(0, 50);
    world.run_for(9 * SECOND);
    assert_eq!(suspicions(&world), [None; 3]);
    world.run_for(2 * SECOND);
    assert_eq!(suspicions(&world), [None, None, Some(Suspicion::Failing)]);
    world.set_habit(2, |_, _| Habit::Answer);
    world.sign_one(0, SECOND);
    assert_eq!(suspicions(&world), [None; 3]);
}

#[test]
fn a_member_that_fails_off_chain_and_answers_on_chain_is_suspected_until_it_signs_twenty() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| Habit::Ignore);
    world.submit(0, 1);
    world.run_for(11 * SECOND);
    challenge(&mut world, |_| ());
    let stalling = [None, None, Some(Suspicion::Stalling)];
    assert_eq!(suspicions(&world), stalling);

    world.set_habit(2, |_, _| Habit::Answer);
    world.sign_all(20 * SECOND);
    world.submit(0, 18);
    world.sign_all(SECOND);
    assert_eq!(suspicions(&world), stalling);
    world.sign_one(0, SECOND);
    assert_eq!(suspicions(&world), [None; 3]);
}

#[test]
fn a_member_that_answers_on_chain_and_has_no_link_is_suspected_until_it_has_one() {
    let mut world = World::new(USUAL);
    world.hang_up(2);
    challenge(&mut world, |_| ());
    assert_eq!(
        suspicions(&world),
        [None, None, Some(Suspicion::Unreachable)]
    );
    world.redial(2);
    assert_eq!(suspicions(&world), [None; 3]);
}

#[test]
fn a_member_that_was_down_and_comes_back_to_answer_is_not_suspected() {
    let mut world = World::new(USUAL);
    world.submit(0, 1);
    world.run_for(millis(5));
    world.hang_up(2);
    world.run_for(60 * SECOND);
    challenge(&mut world, |world| {
        world.redial(2);
        // Another goes down after it has sent its answer.
        world.hang_up(1);
    });
    assert_eq!(suspicions(&world), [None; 3]);
}
