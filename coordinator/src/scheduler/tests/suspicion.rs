//! Each member's off-chain record, and whom the coordinator suspects.

use covenant_protocol::wire::Role;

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
    challenge(&mut world, |world| world.run_for(10 * SECOND));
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

#[test]
fn a_member_whose_killed_signer_cost_attempts_is_not_suspected_once_it_is_back() {
    let mut world = World::new(USUAL);
    world.kill(1);
    world.submit(0, 5);
    world.run_for(20 * SECOND);
    world.hang_up(1);
    world.hang_up(2);
    world.run_for(60 * SECOND);
    assert!(world.view(B).failures >= 5);

    let request = world.rig.request();
    let txid = world.rig.mine_challenge(&request);
    world.rig.look();
    world.start(B, Role::Primary);
    world.rig.mine_answers(txid, &[A, B]);
    world.rig.look();
    assert_eq!(suspicions(&world), [None; 3]);
}

#[test]
fn a_member_that_drops_its_link_for_each_deadline_is_suspected_all_the_same() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| Habit::Ignore);
    world.submit(0, 1);
    for round in 1..=3 {
        world.run_until(SECOND, |world| world.started.len() == round);
        world.run_for(millis(9_975));
        world.hang_up(2);
        world.run_for(millis(50));
        world.redial(2);
    }
    assert_eq!(suspicions(&world), [None, None, Some(Suspicion::Failing)]);
}

#[test]
fn an_answer_on_chain_makes_a_staller_only_of_a_member_that_fails_again() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| Habit::Ignore);
    world.submit(0, 1);
    world.run_for(11 * SECOND);
    challenge(&mut world, |_| ());
    assert_eq!(suspicions(&world), [None; 3]);
    world.run_for(10 * SECOND);
    assert_eq!(suspicions(&world), [None, None, Some(Suspicion::Stalling)]);
}

#[test]
fn a_member_that_commits_at_the_last_moment_cannot_have_the_others_blamed() {
    let mut world = World::new(USUAL);
    world.signers[2].work = millis(9_980);
    world.set_habit(2, |_, round| match round {
        Round::Commit => Habit::Answer,
        Round::Sign => Habit::Ignore,
    });
    world.submit(0, 1);
    world.run_until(15 * SECOND, |world| world.failures() == 1);
    assert_eq!(
        [A, B, C].map(|member| world.view(member).failures),
        [0, 0, 1]
    );
}

#[test]
fn a_member_whose_little_room_holds_up_the_queue_is_named_until_that_is_over() {
    let mut world = World::new(USUAL);
    world.hang_up(2);
    let slow = world.start_with(C, Some(Role::Primary), 1);
    world.signers[slow].work = 4 * SECOND;
    let named = |world: &World| world.rig.scheduler.members_without_room(world.rig.now);
    world.submit(0, 20);
    world.run_for(59 * SECOND);
    assert_eq!(named(&world), []);
    world.run_for(2 * SECOND);
    assert_eq!(named(&world), [C]);
    assert_eq!(
        suspicions(&world),
        [None, None, Some(Suspicion::Throttling)]
    );

    world.sign_all(200 * SECOND);
    assert_eq!(world.failures(), 0);
    world.run_for(60 * SECOND);
    assert_eq!(named(&world), []);
}
