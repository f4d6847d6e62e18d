//! How failures narrow the attempts, and whom that may hold up.

use super::world::*;
use super::*;

const REFUSE: Habit = Habit::Refuse(Tag::ChainUnknown);

/// Has `c` treat `count` requests of each of `clients` with `habit`, and answer all others.
fn poison(world: &mut World, clients: std::ops::Range<u8>, count: usize, habit: Habit) {
    let poisoned: BTreeSet<_> = clients
        .flat_map(|client| world.submit(client, count))
        .collect();
    world.set_habit(2, move |id, _| {
        if poisoned.contains(&id) {
            habit
        } else {
            Habit::Answer
        }
    });
}

#[test]
fn after_failures_one_attempt_probes_and_each_success_doubles_the_attempts() {
    let mut rig = Rig::with(committee(), USUAL);
    for client in 0..4 {
        rig.submit_for(client).unwrap();
    }
    for attempt in rig.attempts::<4>() {
        rig.fail(&attempt, C);
    }
    for client in 4..20 {
        rig.submit_for(client).unwrap();
    }
    let [probe] = rig.attempts();
    rig.fail(&probe, C);
    let [probe] = rig.attempts();

    let sign = |rig: &mut Rig, attempt: &Attempt| {
        rig.sign(attempt);
        let stored = rig.scheduler.poll_action(rig.now, || unreachable!());
        assert!(matches!(stored, Some(Action::StoreEnd(..))));
    };
    sign(&mut rig, &probe);
    let [first, _] = rig.attempts();
    sign(&mut rig, &first);
    let [_, _, _] = rig.attempts();
}

#[test]
fn probes_go_round_all_requests_and_retries_come_ten_times_a_second_at_most() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| REFUSE);
    let ids: Vec<_> = (0..3)
        .flat_map(|client| world.submit(client, 100))
        .collect();
    world.run_for(10 * SECOND);
    for &id in &ids {
        assert_eq!(world.rig.status(id).faults.len(), 1);
    }
    world.started.clear();
    world.run_for(50 * SECOND);
    let retried: BTreeSet<_> = world
        .started
        .iter()
        .map(|(_, attempt)| attempt.request_id)
        .collect();
    assert_eq!(retried.len(), ids.len());
    assert!(world.started.len() <= 500);
}

#[test]
fn a_member_that_stalls_everything_is_probed_once_a_second_and_challenged() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| Habit::Ignore);
    world.submit(0, 150);
    world.run_for(11 * SECOND);
    world.started.clear();
    world.run_for(CHALLENGE_AFTER);
    assert_eq!(world.started.len(), 60);
    assert!(world.rig.challenged().is_some());
}

#[test]
fn one_request_that_is_always_refused_or_stalled_throttles_no_other() {
    for habit in [REFUSE, Habit::Refuse(Tag::Busy), Habit::Ignore] {
        let mut world = World::new(USUAL);
        poison(&mut world, 0..1, 1, habit);
        world.run_for(100 * SECOND);
        world.submit(0, 126);
        world.run_until(millis(100), |world| world.pending() == 1);
    }
}

#[test]
fn a_flood_of_failing_requests_from_ten_clients_throttles_no_other_client() {
    for habit in [REFUSE, Habit::Ignore] {
        let mut world = World::new(USUAL);
        poison(&mut world, 0..10, 60, habit);
        // The first attempts fill every place until their deadline.
        world.run_for(millis(500));
        world.sign_one(10, 21 * SECOND);
        for _ in 0..6 {
            world.sign_one(10, millis(100));
        }
        for _ in 0..4 {
            world.submit(10, 64);
            world.run_until(millis(100), |world| world.pending() == 600);
            world.run_for(3 * SECOND);
        }
    }
}

#[test]
fn requests_that_have_failed_do_not_hold_up_their_own_clients_next() {
    for (habit, limit) in [(REFUSE, millis(100)), (Habit::Ignore, millis(1_100))] {
        let mut world = World::new(USUAL);
        poison(&mut world, 0..1, 200, habit);
        world.run_for(200 * SECOND);
        for _ in 0..20 {
            world.sign_one(0, limit);
            world.run_for(millis(700));
        }
    }
}

#[test]
fn a_request_that_has_failed_once_is_retried_in_its_clients_turn_even_behind_tokens() {
    let mut world = World::new(USUAL);
    world.set_habit(2, |_, _| REFUSE);
    for _ in 0..300 {
        let request = world.rig.request();
        world.rig.submit_as(request, Caller::Token(0)).unwrap();
    }
    world.submit(1, 300);
    let unlucky = world.submit(2, 1)[0];
    world.run_until(20 * SECOND, |world| {
        !world.rig.status(unlucky).faults.is_empty()
    });
    world.run_for(10 * SECOND);
    world.set_habit(
        2,
        move |id, _| if id == unlucky { Habit::Answer } else { REFUSE },
    );
    world.run_until(11 * SECOND, |world| {
        !world.rig.scheduler.is_waiting(unlucky)
    });
}
