//! Which of a member's signers is asked, and when an attempt gives up on one.

use covenant_protocol::wire::Role;

use super::world::*;
use super::*;

const PRIMARY: Pid = 2;
const STANDBY: Pid = 3;

/// A committee in which `c` has a standby, and all links have been checked.
fn with_standby(limits: Limits) -> World {
    let mut world = World::new(limits);
    world.start(C, Role::Standby);
    world.run_for(SECOND);
    world
}

/// Runs until the primary has been sent round 2, and has not answered.
fn run_into_round_2(world: &mut World) {
    world.run_until(SECOND, |world| world.signers[PRIMARY].asked[1] > 0);
}

#[test]
fn a_standby_is_not_asked_while_the_primary_answers() {
    let mut world = with_standby(ROOMY);
    world.submit(0, 70);
    world.sign_all(SECOND);
    assert_eq!(world.signers[STANDBY].asked, [0, 0]);
}

#[test]
fn a_standby_is_asked_at_once_if_the_primary_has_no_link_or_refuses() {
    let mut world = with_standby(ROOMY);
    world.set_habit(PRIMARY, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    assert_eq!(world.sign_one(0, SECOND), millis(60));
    assert_eq!(world.signers[PRIMARY].asked, [1, 0]);

    world.hang_up(PRIMARY);
    assert_eq!(world.sign_one(0, SECOND), millis(40));
    assert_eq!(world.setbacks, []);
    assert_eq!(world.view(C).failures, 0);
}

#[test]
fn a_member_fails_only_once_all_its_signers_have_refused() {
    let mut world = with_standby(ROOMY);
    world.set_habit(PRIMARY, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.set_habit(STANDBY, |_, _| Habit::Refuse(Tag::ChainUnknown));
    let id = world.submit(0, 1)[0];
    world.run_for(millis(60));
    let faults = world.rig.status(id).faults;
    assert_eq!(faults[0].to_string(), "c: no [chain-unknown]");
    assert_eq!(world.secrets(), 0);
}

#[test]
fn a_standby_is_asked_after_half_a_second_and_the_late_commitment_is_released() {
    let mut world = with_standby(ROOMY);
    world.signers[PRIMARY].work = 3 * SECOND;
    assert_eq!(world.sign_one(0, SECOND), millis(540));
    assert_eq!(world.signers[STANDBY].asked, [1, 1]);

    world.run_until(3 * SECOND, |world| world.secrets() == 1);
    world.run_until(millis(10), |world| world.secrets() == 0);
    assert_eq!(world.signers[PRIMARY].asked, [1, 0]);
}

#[test]
fn a_primary_that_commits_first_is_used_and_the_standby_is_released() {
    let mut world = with_standby(ROOMY);
    world.signers[PRIMARY].work = millis(495);
    world.sign_one(0, 2 * SECOND);
    assert_eq!(world.signers[PRIMARY].asked, [1, 1]);
    assert_eq!(world.signers[STANDBY].asked, [1, 0]);
    assert_eq!(world.secrets(), 0);
}

#[test]
fn a_killed_primary_delays_no_request_by_two_seconds_whenever_it_dies() {
    // The steps cover both rounds, and every distance from a ping.
    for kill_after in (0..240).step_by(17).map(millis) {
        let limits = Limits {
            max_attempts: 4,
            ..ROOMY
        };
        let mut world = with_standby(limits);
        world.submit(0, 40);
        world.run_for(kill_after);
        world.kill(PRIMARY);
        let killed_at = world.rig.now;
        let under_way: Vec<_> = world
            .started
            .iter()
            .map(|(_, attempt)| attempt.request_id)
            .collect();
        world.sign_all(3 * SECOND);

        for (at, attempt) in &world.signed {
            let is_late = *at >= killed_at + millis(1_500);
            assert!(
                !(is_late && under_way.contains(&attempt.request_id)),
                "{kill_after:?}"
            );
        }
        assert_eq!(world.failures(), 0);
        assert_eq!(world.view(C).failures, 0);
    }
}

#[test]
fn an_attempt_in_round_2_begins_again_and_is_released_at_the_others() {
    let mut world = with_standby(ROOMY);
    world.signers[0].work = millis(100);
    let id = world.submit(0, 1)[0];
    run_into_round_2(&mut world);
    world.kill(PRIMARY);
    world.run_until(2 * SECOND, |world| world.started.len() == 2);
    assert_eq!(world.setbacks, [Setback::Withdrawn(C, Withdrawal::Silent)]);
    assert_eq!(world.rig.status(id).faults, []);
    assert_eq!(world.sign_all(SECOND), millis(220));
    assert_eq!(world.secrets(), world.signers[PRIMARY].secrets.len());
}

#[test]
fn a_closed_link_in_round_2_is_not_waited_for_if_the_member_has_another() {
    let mut world = with_standby(ROOMY);
    world.submit(0, 1);
    run_into_round_2(&mut world);
    world.hang_up(PRIMARY);
    assert_eq!(world.sign_all(SECOND), millis(40));
}

#[test]
fn a_members_only_signer_is_waited_for_and_asked_again_on_its_new_link() {
    let mut world = World::new(ROOMY);
    world.submit(0, 1);
    run_into_round_2(&mut world);
    world.hang_up(PRIMARY);
    world.run_for(20 * SECOND);
    world.redial(PRIMARY);
    world.sign_all(SECOND);
    assert_eq!(world.started.len(), 1);
    assert_eq!(world.signers[PRIMARY].asked, [1, 2]);
}

#[test]
fn a_restarted_only_signer_takes_over_from_its_stale_link() {
    let mut world = World::new(ROOMY);
    world.submit(0, 1);
    run_into_round_2(&mut world);
    world.kill(PRIMARY);
    world.run_for(5 * SECOND);
    world.start(C, Role::Primary);
    world.sign_all(millis(1_500));
    assert_eq!(world.failures(), 0);
}

#[test]
fn a_silent_primary_is_not_waited_for_again_until_it_is_heard() {
    let mut world = with_standby(ROOMY);
    world.signers[PRIMARY].frozen_until = world.rig.now + 10 * SECOND;
    assert_eq!(world.sign_one(0, SECOND), millis(540));
    for _ in 0..9 {
        assert_eq!(world.sign_one(0, SECOND), millis(40));
        world.run_for(SECOND);
    }
    assert_eq!(world.signers[PRIMARY].asked, [1, 0]);

    world.run_for(SECOND);
    world.sign_one(0, SECOND);
    assert_eq!(world.signers[PRIMARY].asked, [2, 1]);
    assert_eq!(world.secrets(), 0);
}

#[test]
fn a_primary_that_is_killed_while_idle_is_found_out_unasked() {
    let mut world = with_standby(ROOMY);
    world.kill(PRIMARY);
    world.run_until(5 * SECOND, |world| world.view(C).signers[0].is_silent);
    assert_eq!(world.sign_one(0, SECOND), millis(40));
}

#[test]
fn a_primary_that_acknowledges_pings_and_never_signs_is_given_up_before_the_deadline() {
    let mut world = with_standby(ROOMY);
    world.set_habit(PRIMARY, |_, round| match round {
        Round::Commit => Habit::Answer,
        Round::Sign => Habit::Ignore,
    });
    world.sign_one(0, 5 * SECOND);
    assert_eq!(world.failures(), 0);
    assert_eq!(world.sign_one(0, SECOND), millis(40));
}

#[test]
fn a_primary_that_refuses_round_2_or_signs_wrongly_makes_way_for_the_standby() {
    let mut world = with_standby(ROOMY);
    world.set_habit(PRIMARY, |_, round| match round {
        Round::Commit => Habit::Answer,
        Round::Sign => Habit::Refuse(Tag::StoreUnwritable),
    });
    assert_eq!(world.sign_one(0, SECOND), millis(80));
    assert_eq!(world.setbacks, [Setback::Withdrawn(C, Withdrawal::Refused)]);

    let mut world = with_standby(ROOMY);
    world.submit(0, 1);
    run_into_round_2(&mut world);
    let attempt = world.started[0].1.clone();
    world.rig.fail(&attempt, C);
    world.sign_all(SECOND);
    assert_eq!(world.signers[STANDBY].asked, [1, 1]);
}

#[test]
fn slow_signers_that_live_sign_every_request() {
    for (round_trip, work) in [(10, 3_000), (10, 20_000), (1_500, 10), (4_000, 4_000)] {
        let mut world = with_standby(ROOMY);
        for signer in &mut world.signers {
            signer.round_trip = millis(round_trip);
            signer.work = millis(work);
        }
        world.submit(0, 5);
        world.sign_all(200 * SECOND);
        assert_eq!(world.failures(), 0, "{round_trip} {work}");

        // Their pace is known by now, so nothing is withdrawn any more.
        world.setbacks.clear();
        world.run_for(60 * SECOND);
        world.submit(0, 5);
        world.sign_all(200 * SECOND);
        assert_eq!(world.setbacks, [], "{round_trip} {work}");
    }
}

#[test]
fn signers_that_freeze_whenever_they_have_committed_are_waited_for_in_the_end() {
    let mut world = with_standby(ROOMY);
    world.submit(0, 1);
    let mut frozen_for = [0; 2];
    while world.pending() > 0 {
        assert!(world.rig.now < 30 * SECOND, "it is restarted for ever");
        world.run_for(millis(5));
        for (pid, count) in [PRIMARY, STANDBY].into_iter().zip(&mut frozen_for) {
            let signer = &mut world.signers[pid];
            if std::mem::replace(count, signer.asked[1]) < signer.asked[1] {
                signer.frozen_until = world.rig.now + millis(1_700);
            }
        }
    }
    assert_eq!(world.setbacks.len(), 2);
    assert_eq!(world.failures(), 0);
}

#[test]
fn a_coordinator_that_was_held_up_takes_nobody_for_silent() {
    let mut world = with_standby(ROOMY);
    world.signers[PRIMARY].frozen_until = world.rig.now + millis(3_100);
    world.submit(0, 1);
    world.run_for(millis(250));
    world.rig.now += 3 * SECOND;
    world.rig.actions();
    assert!(!world.view(C).signers[0].is_silent);
}

#[test]
fn a_member_that_passes_each_attempt_between_its_signers_is_blamed_in_the_end() {
    let mut world = with_standby(ROOMY);
    for pid in [PRIMARY, STANDBY] {
        world.set_habit(pid, |_, round| match round {
            Round::Commit => Habit::Answer,
            Round::Sign => Habit::Refuse(Tag::AttemptErased),
        });
    }
    world.submit(0, 1);
    world.run_until(SECOND, |world| world.failures() == 1);
    assert_eq!(world.started.len(), 5);
    assert_eq!(world.view(C).failures, 1);
}

#[test]
fn one_members_withdrawals_do_not_turn_anothers_failover_into_a_failure() {
    let mut world = with_standby(ROOMY);
    world.start(A, Role::Standby);
    for pid in [PRIMARY, STANDBY] {
        world.set_habit(pid, |_, round| match round {
            Round::Commit => Habit::Answer,
            Round::Sign => Habit::Refuse(Tag::AttemptErased),
        });
    }
    world.submit(0, 1);
    world.run_until(SECOND, |world| world.signers[0].asked[1] == 5);
    world.hang_up(0);
    world.run_for(millis(1));
    let last = world.setbacks.last();
    assert_eq!(last, Some(&Setback::Withdrawn(A, Withdrawal::Silent)));
    assert_eq!(
        [A, B, C].map(|member| world.view(member).withdrawals),
        [1, 0, 4]
    );
}

#[test]
fn attempts_that_the_primary_refuses_wait_for_room_at_a_small_standby() {
    let mut world = World::new(USUAL);
    let standby = world.start_with(C, Some(Role::Standby), 2);
    world.set_habit(PRIMARY, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.submit(0, 100);
    world.sign_all(3 * SECOND);
    assert_eq!(world.setbacks, []);
    assert_eq!(world.signers[standby].overflows, 0);
}
