//! Admission, quotas, and requests that come from the store.

use super::*;

#[test]
fn a_request_that_breaks_the_policy_is_refused_and_uses_no_quota() {
    let mut rig = Rig::new();
    for _ in 0..10 {
        let mut request = rig.request();
        request.fee_sat = 1;
        assert_eq!(rig.submit(request, 0).unwrap_err().tag, Tag::FeeTooLow);
    }
    assert_eq!(rig.actions(), []);
    assert!(rig.submit_for(0).is_ok());
}

#[test]
fn a_lock_to_a_height_is_admitted_only_while_the_node_is_in_sync() {
    let mut rig = Rig::new();
    let mut request = rig.request();
    request.lock = Lock::Until(Height(200));
    rig.lose_node();
    let refusal = rig.submit(request.clone(), 0).unwrap_err();
    assert_eq!(refusal.tag, Tag::ChainUnknown);
    rig.look();
    assert!(rig.submit(request, 0).is_ok());
}

#[test]
fn nothing_is_admitted_while_the_roster_and_the_other_links_are_below_min_members() {
    let mut rig = Rig::new();
    rig.disconnect(B);
    rig.disconnect(C);
    rig.suspend_all_but(&[A]);
    rig.look();
    assert_eq!(rig.submit_for(0).unwrap_err().tag, Tag::TooFewMembers);
}

#[test]
fn one_client_cannot_fill_the_queue_and_all_together_can() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        rig.submit_for(1).unwrap();
    }
    let own = "3 requests from this address are pending; try again later";
    assert_eq!(rig.submit_for(1), Err(Refusal::new(Tag::Busy, own)));
    rig.submit_for(2).unwrap();
    rig.submit_for(3).unwrap();
    let all = "5 requests are pending; try again later";
    assert_eq!(rig.submit_for(4), Err(Refusal::new(Tag::Busy, all)));
}

#[test]
fn a_request_uses_its_quota_until_its_end_is_stored() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        rig.submit_for(1).unwrap();
    }
    let [first, _] = rig.attempts();
    rig.sign(&first);
    assert!(rig.submit_for(1).is_err());
    rig.scheduler.handle_ended(first.request_id);
    assert!(rig.submit_for(1).is_ok());
    assert!(rig.submit_for(1).is_err());
}

#[test]
fn a_request_that_is_being_stored_uses_quota_and_gets_no_attempt() {
    let mut rig = Rig::new();
    let mut admissions = Vec::new();
    for _ in 0..3 {
        let request = rig.request();
        admissions.push(rig.scheduler.admit(request, Caller::Anonymous(1)).unwrap());
    }
    assert_eq!(rig.actions(), []);
    assert!(rig.submit_for(1).is_err());

    rig.scheduler.handle_not_inserted(admissions.remove(0));
    assert_eq!(rig.actions(), []);
    assert!(rig.submit_for(1).is_ok());
}

#[test]
fn a_request_that_the_store_announces_first_counts_once_and_for_its_client() {
    let mut rig = Rig::new();
    let request = rig.request();
    let caller = Caller::Anonymous(1);
    let admission = rig.scheduler.admit(request.clone(), caller).unwrap();
    let id = admission.id();
    rig.scheduler
        .handle_stored_request(rig.now, id, request, Some(caller));
    let [_running] = rig.attempts();
    rig.scheduler.handle_inserted(rig.now, admission);
    assert_eq!(rig.actions(), []);

    for client in [1, 1] {
        rig.submit_for(client).unwrap();
    }
    assert!(rig.submit_for(1).is_err());
    rig.scheduler.handle_ended(id);
    for client in [1, 2, 3] {
        rig.submit_for(client).unwrap();
    }
}

#[test]
fn stored_requests_are_resumed_in_order_even_past_max_pending() {
    let mut rig = Rig::new();
    let requests = [(); 7].map(|()| rig.request());
    // The store's rows are shown again and again.
    for request in requests.iter().chain(&requests) {
        rig.scheduler
            .handle_stored_request(rig.now, request.id(), request.clone(), None);
    }
    assert_eq!(rig.scheduler.committee_status().pending, 7);
    let refusal = rig.submit_for(0).unwrap_err();
    assert_eq!(refusal.message, "7 requests are pending; try again later");
    let started = rig.attempts().map(|attempt| attempt.request_id);
    assert_eq!(started, [requests[0].id(), requests[1].id()]);
}

#[test]
fn a_request_that_another_coordinator_ended_loses_its_attempt() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    let [attempt] = rig.attempts();
    rig.scheduler.handle_ended(id);
    rig.scheduler.handle_ended(id);
    assert_eq!(
        rig.actions(),
        [Action::CancelAttempt(attempt.id), Action::AnnounceEnd(id)]
    );
    rig.sign(&attempt);
    assert_eq!(rig.actions(), []);
    assert!(!rig.scheduler.is_waiting(id));
}

#[test]
fn a_request_that_ends_during_its_pause_leaves_no_timer() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    assert!(rig.scheduler.poll_timeout().is_some());
    rig.scheduler.handle_ended(id);
    assert_eq!(rig.scheduler.poll_timeout(), None);
}
