//! Which attempt runs when, back-off, expiry and leadership.

use super::*;

#[test]
fn an_end_is_announced_only_once_it_is_stored() {
    let mut rig = Rig::new();
    rig.now = Duration::from_secs(5);
    let (id, request) = rig.accept();
    let [attempt] = rig.attempts();
    assert_eq!(*attempt.request, request);
    assert_eq!(attempt.roster, [A, B, C]);
    assert_eq!(attempt.as_of, None);
    assert_eq!(attempt.deadline, Duration::from_secs(15));

    rig.sign(&attempt);
    let end = RequestEnd::Signed(package_of(id));
    assert_eq!(rig.actions(), [Action::StoreEnd(id, end)]);
    assert!(rig.scheduler.is_waiting(id));

    rig.scheduler.handle_ended(id);
    assert_eq!(rig.actions(), [Action::AnnounceEnd(id)]);
}

#[test]
fn a_package_that_could_not_be_stored_is_signed_again_after_a_pause() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    let [first] = rig.attempts();
    rig.sign(&first);
    rig.actions();
    rig.scheduler.handle_end_not_stored(rig.now, id);
    assert_eq!(rig.actions(), []);
    rig.wake();
    let [second] = rig.attempts();
    assert_ne!(second.id, first.id);
}

#[test]
fn at_most_max_attempts_run_and_a_retry_goes_to_the_end_of_the_line() {
    let mut rig = Rig::new();
    let ids = [1, 2, 3, 4].map(|client| rig.submit_for(client).unwrap());
    let [first, second] = rig.attempts();
    assert_eq!([first.request_id, second.request_id], ids[..2]);

    rig.fail(&first, C);
    rig.wake();
    let [third] = rig.attempts();
    assert_eq!(third.request_id, ids[2]);

    rig.fail(&second, C);
    rig.fail(&third, C);
    let next = rig.attempts().map(|attempt| attempt.request_id);
    assert_eq!(next, [ids[3], ids[0]]);
}

#[test]
fn pauses_double_up_to_ten_seconds_and_jitter_takes_at_most_half() {
    let mut rig = Rig::new();
    rig.accept();
    let limits_ms = [100, 200, 400, 800, 1_600, 3_200, 6_400];
    let mut longest_pauses = BTreeSet::new();
    for limit_ms in limits_ms.into_iter().chain([10_000; 40]) {
        let [attempt] = rig.attempts();
        rig.fail(&attempt, C);
        assert_eq!(rig.actions(), []);
        let limit = Duration::from_millis(limit_ms);
        let pause = rig.wake();
        assert!((limit / 2..=limit).contains(&pause), "{pause:?}");
        if limit_ms == 10_000 {
            longest_pauses.insert(pause);
        }
    }
    assert!(longest_pauses.len() > 30);
}

#[test]
fn no_attempt_begins_while_a_member_of_the_roster_has_no_link() {
    let mut rig = Rig::new();
    rig.disconnect(B);
    rig.disconnect(C);
    rig.accept();
    assert_eq!(rig.actions(), []);
    rig.connect(B);
    assert_eq!(rig.actions(), []);
    rig.connect(C);
    let [_attempt] = rig.attempts();
}

#[test]
fn a_running_attempt_outlasts_a_lost_link_a_lost_node_and_a_lost_lead() {
    let mut rig = Rig::new();
    rig.accept();
    let [attempt] = rig.attempts();
    rig.disconnect(C);
    rig.lose_node();
    rig.lead(None);
    assert_eq!(rig.actions(), []);
    rig.sign(&attempt);
    assert!(matches!(rig.actions()[..], [Action::StoreEnd(..)]));
}

#[test]
fn a_standby_begins_no_attempt_until_it_leads() {
    let mut rig = Rig::new();
    rig.lead(None);
    rig.accept();
    assert_eq!(rig.actions(), []);
    rig.lead(Some(Term(2)));
    let [_attempt] = rig.attempts();
}

#[test]
fn another_roster_cancels_attempts_and_pauses_and_forgets_faults() {
    let mut rig = Rig::new();
    rig.accept();
    rig.accept();
    let [running, failed] = rig.attempts();
    rig.fail(&failed, C);
    rig.disconnect(C);
    rig.suspend_all_but(&[A, B]);
    rig.look();

    let cancelled = rig.scheduler.poll_action(rig.now, || unreachable!());
    assert_eq!(cancelled, Some(Action::CancelAttempt(running.id)));
    for attempt in rig.attempts::<2>() {
        assert_eq!(attempt.roster, [A, B]);
        assert_eq!(attempt.as_of, rig.ledger.block(Height(109)));
    }
    assert_eq!(rig.status(failed.request_id).faults, []);
    assert_eq!(rig.scheduler.poll_timeout(), None);

    rig.sign(&running);
    assert_eq!(
        rig.actions(),
        [],
        "a cancelled attempt's outcome is ignored"
    );
}

#[test]
fn another_roster_does_not_sign_again_what_is_being_stored() {
    let mut rig = Rig::new();
    rig.accept();
    let [attempt] = rig.attempts();
    rig.sign(&attempt);
    rig.actions();
    rig.suspend_all_but(&[A, B]);
    rig.look();
    assert_eq!(rig.actions(), []);
}

#[test]
fn a_suspension_that_a_reorg_undoes_needs_the_member_again() {
    let mut rig = Rig::new();
    let before = rig.ledger.clone();
    rig.disconnect(C);
    rig.suspend_all_but(&[A, B]);
    rig.look();
    rig.accept();
    let [attempt] = rig.attempts();

    rig.ledger = before;
    rig.mine(12);
    rig.look();
    assert_eq!(rig.actions(), [Action::CancelAttempt(attempt.id)]);
    rig.connect(C);
    let [attempt] = rig.attempts();
    assert_eq!(attempt.roster, [A, B, C]);
}

#[test]
fn without_a_node_only_the_whole_committee_signs() {
    let mut rig = Rig::new();
    rig.lose_node();
    let (first, _) = rig.accept();
    let [_attempt] = rig.attempts();
    rig.scheduler.handle_ended(first);
    rig.actions();

    rig.disconnect(C);
    rig.suspend_all_but(&[A, B]);
    rig.scheduler.handle_stored_ledger(rig.now, &rig.ledger);
    let (second, _) = rig.accept();
    assert_eq!(rig.actions(), []);
    let reason = rig.status(second).reason.unwrap();
    assert!(reason.message.starts_with("members are suspended"));
    rig.look();
    let [_attempt] = rig.attempts();
}

#[track_caller]
fn assert_is_refused(rig: &mut Rig, id: RequestId, tag: Tag) {
    match &rig.actions()[..] {
        [Action::StoreEnd(ended, RequestEnd::Refused(refusal))] => {
            assert_eq!(*ended, id);
            assert_eq!(refusal.tag, tag);
        }
        other => panic!("not one refusal: {other:?}"),
    }
}

#[test]
fn a_lock_that_comes_too_near_is_refused_in_that_block() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let mut request = rig.request();
    request.lock = Lock::Until(Height(123));
    let id = rig.submit(request, 0).unwrap();
    rig.mine(1);
    rig.look();
    assert_eq!(rig.actions(), [], "20 blocks are left, which is the least");
    rig.mine(1);
    rig.look();
    assert_is_refused(&mut rig, id, Tag::LockTooShort);
}

#[test]
fn only_a_leader_refuses_the_requests_of_a_committee_that_has_ended() {
    let mut rig = Rig::with(committee().retired(Some(Height(103))), LIMITS);
    rig.lead(None);
    let (id, _) = rig.accept();
    rig.mine(1);
    rig.look();
    assert_eq!(rig.actions(), []);
    rig.lead(Some(Term(2)));
    assert_is_refused(&mut rig, id, Tag::CommitteeRetired);

    rig.scheduler.handle_end_not_stored(rig.now, id);
    rig.wake();
    assert_is_refused(&mut rig, id, Tag::CommitteeRetired);
}

#[test]
fn a_roster_below_min_members_holds_requests_and_refuses_none() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    rig.disconnect(B);
    rig.disconnect(C);
    rig.suspend_all_but(&[A]);
    rig.look();
    assert_eq!(rig.actions(), []);
    assert_eq!(rig.status(id).reason.unwrap().tag, Tag::TooFewMembers);
}

#[test]
fn ten_thousand_requests_are_each_served_in_their_turn() {
    let limits = Limits {
        max_pending: 10_000,
        max_client_pending: 10_000,
        max_attempts: 1,
        ..LIMITS
    };
    let mut rig = Rig::with(committee(), limits);
    let ids: Vec<_> = (0..10_000).map(|_| rig.submit_for(0).unwrap()).collect();
    for id in ids {
        let [attempt] = rig.attempts();
        assert_eq!(attempt.request_id, id);
        rig.fail(&attempt, C);
    }
    assert_eq!(rig.actions(), []);
}
