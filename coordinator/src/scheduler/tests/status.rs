//! What stakers, probes and other coordinators are told.

use covenant_chain::PostState;
use covenant_store::StoreError;

use super::*;

fn awaited(rig: &Rig, id: RequestId) -> String {
    covenant_protocol::MemberName::list(&rig.status(id).waiting_for)
}

#[test]
fn a_request_waits_for_missing_links_then_for_answers_then_for_the_culprit() {
    let mut rig = Rig::new();
    rig.disconnect(B);
    let (id, _) = rig.accept();
    assert_eq!(awaited(&rig, id), "b");

    rig.scheduler.handle_connected(B);
    let [attempt] = rig.attempts();
    rig.scheduler.handle_round(&attempt, [A, C].into());
    rig.scheduler.handle_answered(&attempt, C);
    assert_eq!(awaited(&rig, id), "a");

    rig.fail(&attempt, C);
    assert_eq!(awaited(&rig, id), "c");
    let faults = rig.status(id).faults;
    assert_eq!(faults[0].to_string(), "c did not answer in time");
}

#[test]
fn a_request_that_has_not_failed_is_not_said_to_wait_for_a_challenge() {
    let mut rig = Rig::new();
    let (failing, _) = rig.accept();
    let (healthy, _) = rig.accept();
    let [attempt, _] = rig.attempts();
    rig.fail(&attempt, C);
    rig.reports = vec![report(failing, PostState::Pending, 9_000)];
    rig.look();
    assert!(rig.status(failing).fallback.is_some());
    assert_eq!(rig.status(healthy).fallback, None);
}

#[test]
fn stakers_learn_that_the_node_or_the_database_is_down_and_not_where_it_is() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    rig.lose_node();
    let node = "the coordinator cannot use its Bitcoin node";
    let reason = rig.status(id).reason;
    assert_eq!(reason, Some(Refusal::new(Tag::ChainUnknown, node)));

    rig.show_ledger();
    let error = StoreError::Unavailable("10.0.0.8 is down".into());
    rig.scheduler.handle_step_failed(&error.into());
    let database = "the coordinator cannot use its database";
    let reason = rig.status(id).reason;
    assert_eq!(reason, Some(Refusal::new(Tag::StoreUnwritable, database)));

    rig.look();
    assert_eq!(rig.status(id).reason, None);
}

#[test]
fn a_coordinator_is_ready_while_min_members_are_connected() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    assert_eq!(rig.scheduler.readiness(), Ok(()));
    rig.disconnect(A);
    let refusal = rig.scheduler.readiness().unwrap_err();
    assert_eq!(refusal.tag, Tag::TooFewMembers);
    assert_eq!(refusal.message, "not connected: a, c");
}

#[test]
fn a_node_counts_for_more_than_any_links_and_a_suspended_members_link_for_nothing() {
    let mut rig = Rig::new();
    let with_everything = rig.scheduler.fitness();
    rig.lose_node();
    let without_node = rig.scheduler.fitness();

    rig.look();
    for member in [A, B, C] {
        rig.disconnect(member);
    }
    let without_links = rig.scheduler.fitness();
    assert!(without_node < without_links);
    assert!(without_links < with_everything);

    rig.suspend_all_but(&[A, B]);
    rig.look();
    rig.scheduler.handle_connected(C);
    assert_eq!(rig.scheduler.fitness(), without_links);
}

#[test]
fn the_committees_status_shows_links_and_suspensions_apart() {
    let mut rig = Rig::new();
    rig.disconnect(A);
    rig.suspend_all_but(&[A, B]);
    rig.look();
    let status = rig.scheduler.committee_status();
    let shown: Vec<_> = status
        .members
        .iter()
        .map(|member| (member.connected, member.suspended))
        .collect();
    assert_eq!(shown, [(false, false), (true, false), (true, true)]);
    assert_eq!(status.height, Some(Height(110)));
}
