//! Releasing attempts, and staying within the signers' room.

use covenant_protocol::wire::Role;

use super::world::*;
use super::*;

/// A committee whose signers all speak one version and have one capacity.
fn with_capacity(role: Option<Role>, capacity: u16) -> World {
    let mut world = World::unlinked(USUAL);
    for member in [A, B, C] {
        world.start_with(member, role, capacity);
    }
    world
}

#[test]
fn a_failed_attempt_is_released_at_all_who_committed_even_after_the_failure() {
    let mut world = World::new(USUAL);
    world.signers[0].work = millis(0);
    world.signers[1].work = millis(30);
    world.set_habit(2, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.submit(0, 1);
    world.run_for(millis(15));
    assert_eq!(world.signers[0].secrets.len(), 1);
    world.run_for(millis(30));
    assert_eq!(world.signers[0].secrets.len(), 0);
    assert_eq!(world.signers[1].secrets.len(), 1);
    world.run_for(millis(10));
    assert_eq!(world.secrets(), 0);
}

#[test]
fn an_attempt_is_released_at_its_deadline_when_its_request_ends_and_when_the_roster_changes() {
    let endings: [fn(&mut World, RequestId); 3] = [
        |world, _| world.run_for(9 * SECOND),
        |world, id| world.rig.scheduler.handle_ended(id),
        |world, _| {
            world.rig.lead(None);
            world.rig.suspend_all_but(&[A, B]);
            world.rig.look();
        },
    ];
    for end in endings {
        let mut world = World::new(USUAL);
        world.set_habit(2, |_, _| Habit::Ignore);
        let id = world.submit(0, 1)[0];
        world.run_for(SECOND);
        assert_eq!(world.secrets(), 2);
        end(&mut world, id);
        world.run_for(millis(10));
        assert_eq!(world.secrets(), 0);
    }
}

#[test]
fn a_release_that_a_link_has_lost_is_repeated_on_the_next() {
    for role in [None, Some(Role::Primary)] {
        let mut world = with_capacity(role, 512);
        world.set_habit(2, |_, _| Habit::Ignore);
        let id = world.submit(0, 1)[0];
        world.run_for(SECOND);
        world.hang_up(0);
        world.rig.scheduler.handle_ended(id);
        world.run_for(SECOND);
        assert_eq!(world.secrets(), 1);
        world.redial(0);
        world.run_for(millis(10));
        assert_eq!(world.secrets(), 0);
    }
}

#[test]
fn a_stated_capacity_is_used_and_never_exceeded() {
    let mut world = with_capacity(Some(Role::Primary), 5);
    world.submit(0, 100);
    world.sign_all(SECOND);
    assert_eq!(world.most_running, 5);
    assert_eq!(world.setbacks, []);
}

#[test]
fn the_room_of_a_version_1_signer_is_learned_from_busy_which_is_then_no_failure() {
    let mut world = with_capacity(None, 5);
    world.submit(0, 400);
    world.sign_all(4 * SECOND);
    assert_eq!(world.failures(), 0);
    assert!(
        world.signers[0].overflows < 100,
        "{}",
        world.signers[0].overflows
    );
}

#[test]
fn room_that_another_coordinator_has_used_is_taken_up_again() {
    let mut world = World::new(USUAL);
    world.signers[0].capacity = 3;
    world.submit(0, 100);
    world.sign_all(2 * SECOND);
    assert_eq!(world.failures(), 0);

    world.signers[0].capacity = 512;
    world.run_for(2 * SECOND);
    world.most_running = 0;
    world.submit(0, 300);
    world.sign_all(SECOND);
    assert_eq!(world.most_running, 64);
}

#[test]
fn a_member_that_confirms_no_release_is_blamed_and_gets_no_more_than_its_capacity() {
    let mut world = with_capacity(Some(Role::Primary), 2);
    world.signers[0].confirms_releases = false;
    world.set_habit(2, |_, _| Habit::Refuse(Tag::StoreUnwritable));
    world.submit(0, 2);
    world.run_for(millis(30));
    world.set_habit(2, |_, _| Habit::Answer);
    world.run_for(15 * SECOND);
    assert_eq!(world.view(A).failures, 1);
    assert_eq!(world.signers[0].asked, [2, 0]);

    // The signer erases the secrets by itself once their lifetime is over.
    world.signers[0].secrets.clear();
    world.sign_all(40 * SECOND);
}

#[test]
fn a_long_queue_is_signed_soon_after_a_member_that_refused_everything_has_mended() {
    for role in [None, Some(Role::Primary)] {
        let mut world = with_capacity(role, 512);
        world.set_habit(2, |_, _| Habit::Refuse(Tag::Busy));
        world.submit(0, 900);
        world.run_for(SECOND);
        world.most_running = 0;
        world.run_for(30 * SECOND);
        assert_eq!(world.most_running, 1);
        assert!(world.secrets() <= 4);

        world.hang_up(2);
        world.start_with(C, role, 512);
        world.sign_all(2 * SECOND);
        assert_eq!(world.most_running, 64);
    }
}
