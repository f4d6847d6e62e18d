//! Suspended members that have a link.

use covenant_protocol::wire::Role;

use super::world::*;
use super::*;

const GUEST: Pid = 2;

fn with_only(roster: &[MemberIndex]) -> World {
    let mut world = World::new(USUAL);
    world.rig.suspend_all_but(roster);
    world.rig.look();
    world
}

fn last_signed(world: &World) -> &Attempt {
    &world.signed.last().unwrap().1
}

#[test]
fn with_a_suspended_member_back_the_package_has_everyone_and_needs_no_node() {
    let mut world = with_only(&[A, B]);
    for _ in 0..2 {
        world.sign_one(0, SECOND);
        assert_eq!(last_signed(&world).roster, [A, B, C]);
        assert_eq!(last_signed(&world).as_of, None);
        world.rig.lose_node();
    }
}

#[test]
fn without_a_node_requests_wait_for_the_suspended_members_link() {
    let mut world = with_only(&[A, B]);
    world.hang_up(GUEST);
    world.rig.lose_node();
    let without_guest = world.rig.scheduler.fitness();
    let id = world.submit(0, 1)[0];
    world.run_for(60 * SECOND);
    let reason = world.rig.status(id).reason.unwrap();
    assert!(reason.message.starts_with("members are suspended"));

    world.redial(GUEST);
    assert!(world.rig.scheduler.fitness() > without_guest);
    world.sign_all(SECOND);
}

#[test]
fn a_suspended_member_that_fails_in_any_way_is_left_out_of_the_next_attempt_at_once() {
    for (habit, failing_round, took_ms) in [
        (Habit::Refuse(Tag::Busy), Round::Commit, 60),
        (Habit::Refuse(Tag::AttemptErased), Round::Sign, 80),
        (Habit::Ignore, Round::Commit, 1_560),
        (Habit::Ignore, Round::Sign, 1_580),
    ] {
        let mut world = with_only(&[A, B]);
        world.set_habit(GUEST, move |_, round| {
            if round == failing_round {
                habit
            } else {
                Habit::Answer
            }
        });
        assert_eq!(world.sign_one(0, 2 * SECOND), millis(took_ms));
        assert_eq!(last_signed(&world).roster, [A, B]);
        assert!(last_signed(&world).as_of.is_some());
        assert_eq!(world.sign_one(0, SECOND), millis(40));
        assert_eq!(world.secrets(), 0);
    }
}

#[test]
fn a_suspended_member_that_loses_its_link_is_not_waited_for() {
    let mut world = with_only(&[A, B]);
    world.submit(0, 1);
    world.run_for(millis(5));
    world.hang_up(GUEST);
    assert_eq!(world.sign_all(SECOND), millis(40));
}

#[test]
fn a_suspended_member_that_is_as_slow_as_the_others_stays_in() {
    let mut world = with_only(&[A, B]);
    for signer in &mut world.signers {
        signer.work = 4 * SECOND;
    }
    world.sign_one(0, 10 * SECOND);
    assert_eq!(last_signed(&world).roster, [A, B, C]);
}

#[test]
fn the_pause_doubles_up_to_ten_minutes_however_often_the_member_connects() {
    let mut world = with_only(&[A, B]);
    world.set_habit(GUEST, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    for second in 1..2_000 {
        world.hang_up(GUEST);
        world.redial(GUEST);
        world.submit(0, 1);
        world.run_for(second * SECOND - world.rig.now);
    }
    let with_guest = world
        .started
        .iter()
        .filter(|(_, attempt)| attempt.roster.contains(&C));
    let invited_at: Vec<_> = with_guest.map(|(at, _)| at.as_secs()).collect();
    // Each invitation comes with the first request after the pause.
    let pauses: Vec<_> = invited_at
        .windows(2)
        .map(|pair| pair[1] - pair[0] - 1)
        .collect();
    assert_eq!(pauses, [5, 10, 20, 40, 80, 160, 320, 600, 600]);
}

#[test]
fn suspended_members_make_up_min_members_for_admission_readiness_and_attempts_alike() {
    let mut world = with_only(&[A]);
    world.hang_up(1);
    assert_eq!(world.rig.scheduler.check_committee(), Ok(()));
    assert_eq!(world.rig.scheduler.readiness(), Ok(()));
    let with_guest = world.rig.scheduler.fitness();
    world.sign_one(0, SECOND);
    assert_eq!(last_signed(&world).roster, [A, C]);
    assert!(last_signed(&world).as_of.is_some());

    let id = world.submit(0, 1)[0];
    world.hang_up(GUEST);
    let refusals = [
        world.rig.scheduler.check_committee().unwrap_err(),
        world.rig.scheduler.readiness().unwrap_err(),
        world.rig.submit_for(0).unwrap_err(),
        world.rig.status(id).reason.unwrap(),
    ];
    assert_eq!(refusals.map(|refusal| refusal.tag), [Tag::TooFewMembers; 4]);
    assert!(world.rig.scheduler.fitness() < with_guest);

    world.redial(1);
    world.sign_all(2 * SECOND);
    assert_eq!(last_signed(&world).roster, [A, B]);
}

#[test]
fn a_suspended_member_that_is_needed_is_retried_and_never_challenged() {
    let mut world = with_only(&[A]);
    world.hang_up(1);
    world.set_habit(GUEST, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    let id = world.submit(0, 1)[0];
    for _ in 0..3 {
        world.run_for(CHALLENGE_AFTER);
        assert_eq!(world.rig.challenged(), None);
    }
    assert!(world.started.len() < 40, "it backs off");
    assert_eq!(world.rig.status(id).faults[0].member.as_str(), "c");

    world.set_habit(GUEST, |_, _| Habit::Answer);
    world.sign_all(11 * SECOND);
}

#[test]
fn of_two_suspended_members_that_have_failed_the_one_that_mends_gets_its_turn() {
    for mended in [1, 2] {
        let mut world = with_only(&[A]);
        for pid in [1, 2] {
            world.set_habit(pid, |_, _| Habit::Refuse(Tag::StoreUnwritable));
        }
        world.submit(0, 1);
        world.run_for(1_000 * SECOND);
        world.set_habit(mended, |_, _| Habit::Answer);
        world.sign_all(21 * SECOND);
    }
}

#[test]
fn a_suspended_member_with_little_room_does_not_slow_the_others() {
    let mut world = with_only(&[A, B]);
    world.hang_up(GUEST);
    let guest = world.start_with(C, Some(Role::Primary), 1);
    world.submit(0, 64);
    assert_eq!(world.sign_all(SECOND), millis(40));
    assert_eq!(world.signers[guest].asked, [1, 1]);
}

#[test]
fn a_suspended_member_that_has_an_attempt_withdrawn_is_left_out_of_the_next() {
    let mut world = with_only(&[A, B]);
    let standby = world.start(C, Role::Standby);
    for pid in [GUEST, standby] {
        world.set_habit(pid, |_, round| match round {
            Round::Commit => Habit::Answer,
            Round::Sign => Habit::Refuse(Tag::AttemptErased),
        });
    }
    assert_eq!(world.sign_one(0, SECOND), millis(80));
    assert_eq!(world.sign_one(0, SECOND), millis(40));
}

#[test]
fn a_needed_member_that_comes_and_goes_has_the_queue_reviewed_once_a_second() {
    let mut world = with_only(&[A]);
    world.hang_up(1);
    world.submit(0, 1);
    world.hang_up(GUEST);
    world.redial(GUEST);
    assert_eq!(world.sign_all(2 * SECOND), SECOND + millis(40));
}
