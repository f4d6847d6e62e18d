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

    let link = rig.connect(B);
    let [attempt] = rig.attempts();
    let query = world::commit_query(&attempt);
    rig.scheduler
        .handle_query(rig.now, attempt.id, &query, [A, B, C]);
    let question = Question {
        link,
        attempt: attempt.id,
        round: Round::Commit,
    };
    rig.scheduler
        .handle_answer(rig.now, question, world::commitment());
    assert_eq!(awaited(&rig, id), "a, c");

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
fn a_node_counts_for_more_than_any_links_and_an_unneeded_members_link_for_nothing() {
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
    rig.connect(C);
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

#[test]
fn only_members_of_the_roster_count_as_absent() {
    let mut rig = Rig::new();
    let absent = |rig: &Rig| covenant_protocol::MemberName::list(&rig.scheduler.absent_members());
    rig.disconnect(C);
    assert_eq!(absent(&rig), "c");
    rig.suspend_all_but(&[A, B]);
    rig.look();
    assert_eq!(absent(&rig), "");
    assert_eq!(rig.scheduler.check_committee(), Ok(()));
}

#[test]
fn a_roster_below_min_members_with_no_other_link_is_a_committee_that_cannot_sign() {
    let mut rig = Rig::new();
    rig.disconnect(B);
    rig.disconnect(C);
    rig.suspend_all_but(&[A]);
    rig.look();
    let refusal = rig.scheduler.check_committee().unwrap_err();
    assert_eq!(refusal.tag, Tag::TooFewMembers);
}

#[test]
fn a_leader_names_a_member_that_keeps_a_request_failing_until_a_retry_succeeds() {
    let mut rig = Rig::new();
    let failing = |rig: &Rig| Vec::from_iter(rig.scheduler.failing_members(rig.now));
    let (id, _) = rig.accept();
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    assert_eq!(failing(&rig), []);
    rig.now += Duration::from_secs(5);
    assert_eq!(failing(&rig), [(C, None)]);
    assert_eq!(rig.scheduler.readiness(), Ok(()));

    rig.lead(None);
    assert_eq!(failing(&rig), []);
    rig.lead(Some(Term(2)));
    let [retry] = rig.attempts();
    rig.sign(&retry);
    rig.scheduler.handle_ended(id);
    assert_eq!(failing(&rig), []);
}

#[test]
fn an_unfit_node_lowers_the_claim_to_the_lead_and_stops_no_attempt() {
    let mut rig = Rig::new();
    let fit = rig.scheduler.fitness();
    rig.scheduler.handle_node_examined(false);
    assert!(rig.scheduler.fitness() < fit);
    rig.accept();
    let [_] = rig.attempts();
    rig.scheduler.handle_node_examined(true);
    assert_eq!(rig.scheduler.fitness(), fit);
}

#[test]
fn a_ledger_that_lags_ends_no_request_and_its_package_is_taken_once_it_has_caught_up() {
    let mut rig = Rig::new();
    let lagging = rig.ledger.clone();
    rig.disconnect(C);
    let (id, request) = rig.accept();
    let txid = rig.mine_challenge(&request);
    rig.look();
    rig.mine_answers(txid, &[A, B]);
    rig.mine(1);

    let caught_up = std::mem::replace(&mut rig.ledger, lagging);
    rig.lose_node();
    rig.look();
    assert_eq!(rig.actions(), []);
    assert!(rig.scheduler.is_waiting(id));

    rig.ledger = caught_up;
    rig.look();
    let actions = rig.actions();
    assert!(
        matches!(actions[..], [Action::StoreEnd(ended, RequestEnd::Signed(_))] if ended == id),
        "{actions:?}"
    );
}
