//! Which links a member may have, and what each is told of the others.

use covenant_protocol::wire::Role;
use covenant_protocol::wire::Role::{Primary, Standby};

use super::world::*;
use super::*;

fn roles_told(world: &World, pid: Pid) -> Vec<Role> {
    let siblings = world.rig.scheduler.siblings(world.signers[pid].link);
    siblings.0.iter().map(|&(role, _)| role).collect()
}

fn links_of(world: &World, member: MemberIndex) -> Vec<LinkId> {
    let signers = world.view(member).signers;
    signers.iter().map(|signer| signer.link).collect()
}

#[test]
fn a_link_replaces_that_of_the_same_process_and_version_1_links_replace_each_other() {
    let mut world = World::unlinked(ROOMY);
    let old = world.start_with(A, None, 512);
    let standby = world.start(A, Standby);
    let standbys_first_link = world.signers[standby].link;
    let new = world.start_with(A, None, 512);
    world.redial(standby);
    world.run_for(SECOND);

    let replaced = [world.signers[old].link, standbys_first_link];
    assert_eq!(
        world.closed,
        replaced.map(|link| (link, CloseReason::Replaced))
    );
    let kept = [new, standby].map(|pid| world.signers[pid].link);
    assert_eq!(links_of(&world, A), kept);

    world.hang_up(old);
    assert_eq!(
        links_of(&world, A),
        kept,
        "the end of a replaced link changes nothing"
    );
}

#[test]
fn a_member_is_connected_while_it_has_any_link() {
    let mut world = World::new(ROOMY);
    let standby = world.start(C, Standby);
    world.hang_up(2);
    assert_eq!(world.rig.scheduler.absent_members(), []);
    world.hang_up(standby);
    assert_eq!(world.rig.scheduler.absent_members().len(), 1);
}

#[test]
fn a_fourth_live_signer_is_turned_away_with_a_problem_that_ends_by_itself() {
    let mut world = World::new(ROOMY);
    world.start(C, Standby);
    world.start(C, Standby);
    let kept = links_of(&world, C);
    let fourth = world.start(C, Standby);
    world.run_for(SECOND);
    assert_eq!(
        world.closed,
        [(world.signers[fourth].link, CloseReason::TooMany)]
    );
    assert_eq!(links_of(&world, C), kept);

    let named = |world: &World| {
        world
            .rig
            .scheduler
            .members_with_too_many_signers(world.rig.now)
    };
    assert_eq!(named(&world), [C]);
    world.run_for(20 * SECOND);
    assert_eq!(named(&world), []);
}

#[test]
fn the_links_of_killed_processes_do_not_lock_out_a_restarted_signer() {
    let mut world = World::new(ROOMY);
    let mut pid = 2;
    for _ in 0..10 {
        world.kill(pid);
        pid = world.start(C, Primary);
        world.run_for(millis(50));
        assert!(links_of(&world, C).len() <= 3);
    }
    world.sign_one(0, 3 * SECOND);
    assert_eq!(world.signers[pid].asked, [1, 1]);
    assert!(
        world
            .closed
            .iter()
            .all(|&(_, reason)| reason != CloseReason::TooMany)
    );
    assert_eq!(world.failures(), 0);
}

#[test]
fn two_live_primaries_are_named_and_both_keep_their_links() {
    let mut world = World::new(ROOMY);
    let second = world.start(C, Primary);
    world.run_for(60 * SECOND);
    assert_eq!(world.rig.scheduler.members_with_two_primaries(), [C]);
    assert_eq!(roles_told(&world, 2), [Primary, Primary]);
    assert_eq!(world.closed, []);
    world.sign_one(0, SECOND);

    world.kill(second);
    world.run_for(5 * SECOND);
    assert_eq!(world.rig.scheduler.members_with_two_primaries(), []);
    assert_eq!(roles_told(&world, 2), [Primary]);
}

#[test]
fn a_member_that_has_only_a_standby_is_named_until_a_primary_is_back() {
    let mut world = World::new(ROOMY);
    world.start(C, Standby);
    world.run_for(10 * SECOND);
    assert_eq!(world.rig.scheduler.members_without_primary(), []);

    world.kill(2);
    world.run_for(5 * SECOND);
    assert_eq!(world.rig.scheduler.members_without_primary(), [C]);
    world.start(C, Primary);
    world.run_for(SECOND);
    assert_eq!(world.rig.scheduler.members_without_primary(), []);
}

#[test]
fn a_killed_primarys_link_is_never_taken_for_a_second_primary() {
    let mut world = World::new(ROOMY);
    world.kill(2);
    let restarted = world.start(C, Primary);
    // The driver reports packets that came before the kill only when it next looks.
    let stale = world.signers[2].link;
    world.rig.scheduler.handle_heard(world.rig.now, stale);
    for _ in 0..200 {
        assert_eq!(world.rig.scheduler.members_with_two_primaries(), []);
        assert_eq!(roles_told(&world, restarted), [Primary]);
        world.run_for(millis(100));
    }
}

#[test]
fn a_standby_is_told_of_its_primary_from_the_start_and_until_that_is_silent() {
    let mut world = World::new(ROOMY);
    let standby = world.start(C, Standby);
    assert_eq!(roles_told(&world, standby), [Primary, Standby]);
    world.kill(2);
    world.run_for(5 * SECOND);
    assert_eq!(roles_told(&world, standby), [Standby]);
}
