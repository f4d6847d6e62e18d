//! What starts, pauses and sets back a member's clock.

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// Gives `member` a link, and returns what follows.
fn link(rig: &mut Rig, member: MemberIndex) -> Vec<Action> {
    rig.connect(member);
    rig.actions()
}

/// Takes a request out of the queue with no attempt, as its expiry does.
fn withdraw(rig: &mut Rig, id: RequestId) {
    rig.scheduler.handle_ended(id);
    rig.actions();
}

/// Lets `time` pass, with an attempt every ten seconds that `member` fails.
fn keep_failing(rig: &mut Rig, member: MemberIndex, time: Duration) {
    let until = rig.now + time;
    while rig.now < until {
        let [attempt] = rig.attempts();
        rig.fail(&attempt, member);
        rig.now += 10 * SECOND;
    }
}

/// Has all members sign a new request. Any other request must be in a pause.
fn sign_another(rig: &mut Rig) {
    let id = rig.submit_for(9).unwrap();
    let [attempt] = rig.attempts();
    assert_eq!(attempt.request_id, id);
    rig.sign(&attempt);
    withdraw(rig, id);
}

#[test]
fn requests_that_come_and_go_do_not_set_back_the_clock_of_a_member_without_a_link() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    for _ in 0..6 {
        let (id, _) = rig.accept();
        assert_eq!(rig.challenged(), None);
        rig.now += SECOND;
        withdraw(&mut rig, id);
        rig.now += 9 * SECOND;
    }
    let (newest, _) = rig.accept();
    assert_eq!(rig.challenged(), Some(newest));
}

#[test]
fn requests_that_come_and_go_do_not_set_back_the_clock_of_a_member_that_fails_them() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        let (id, _) = rig.accept();
        assert_eq!(rig.challenged(), None);
        keep_failing(&mut rig, C, CHALLENGE_AFTER / 3);
        withdraw(&mut rig, id);
        rig.now += SECOND;
    }
    let (newest, _) = rig.accept();
    assert_eq!(rig.challenged(), None, "it may have mended meanwhile");
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    assert_eq!(rig.challenged(), Some(newest));
}

#[test]
fn an_idle_coordinator_posts_nothing() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let (id, _) = rig.accept();
    withdraw(&mut rig, id);
    rig.now += 100 * CHALLENGE_AFTER;
    assert!(matches!(rig.look()[..], [FallbackStep::DrivePosts]));
}

#[test]
fn an_outage_that_no_request_has_met_starts_no_clock() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    rig.now += 100 * CHALLENGE_AFTER;
    rig.look();
    let (id, _) = rig.accept();
    assert_eq!(rig.challenged(), None);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_link_that_flaps_only_pauses_the_clock() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    for _ in 0..6 {
        rig.disconnect(C);
        assert_eq!(rig.challenged(), None);
        rig.now += 10 * SECOND;
        link(&mut rig, C);
        rig.now += SECOND / 10;
    }
    rig.disconnect(C);
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn an_overdue_member_cannot_hide_behind_a_new_link_at_every_look() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let (id, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    link(&mut rig, C);
    assert_eq!(rig.challenged(), None, "its first link earns it a try");
    rig.disconnect(C);
    link(&mut rig, C);
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_package_sets_the_clock_back() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let (id, _) = rig.accept();
    rig.now += 10 * CHALLENGE_AFTER;
    rig.connect(C);
    let [attempt] = rig.attempts();
    rig.sign(&attempt);
    withdraw(&mut rig, id);

    rig.disconnect(C);
    rig.accept();
    rig.now += CHALLENGE_AFTER - SECOND;
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_lasting_link_with_nothing_to_sign_sets_the_clock_back() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let (id, _) = rig.accept();
    rig.now += 10 * CHALLENGE_AFTER;
    withdraw(&mut rig, id);
    link(&mut rig, C);
    rig.now += CHALLENGE_AFTER;

    rig.disconnect(C);
    rig.accept();
    rig.now += CHALLENGE_AFTER - SECOND;
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_rolling_restart_causes_nothing_even_if_all_links_are_never_up_at_once() {
    let mut rig = Rig::new();
    rig.disconnect(A);
    rig.accept();
    for (back, next) in [(A, B), (B, C)] {
        rig.now += CHALLENGE_AFTER - SECOND;
        assert_eq!(rig.challenged(), None);
        rig.disconnect(next);
        link(&mut rig, back);
    }
    rig.now += CHALLENGE_AFTER - SECOND;
    assert_eq!(rig.challenged(), None);
}

#[test]
fn members_that_take_turns_to_be_absent_are_challenged_in_the_end() {
    let mut rig = Rig::new();
    rig.disconnect(A);
    let (id, _) = rig.accept();
    for (back, next) in [(A, B), (B, C), (C, A)] {
        rig.now += 2 * CHALLENGE_AFTER / 3;
        rig.disconnect(next);
        link(&mut rig, back);
    }
    assert_eq!(rig.challenged(), None);
    rig.now += CHALLENGE_AFTER / 3;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_member_that_fails_one_request_and_signs_all_others_is_challenged_with_that_request() {
    let mut rig = Rig::new();
    let (singled_out, _) = rig.accept();
    for _ in 0..=7 {
        assert_eq!(rig.challenged(), None);
        rig.now += 10 * SECOND;
        let [attempt] = rig.attempts();
        rig.fail(&attempt, C);
        sign_another(&mut rig);
    }
    let request = rig.request();
    rig.submit_as(request, Caller::Token(1)).unwrap();
    assert_eq!(rig.challenged(), Some(singled_out));
}

#[test]
fn a_request_that_a_mended_member_has_yet_to_retry_causes_no_challenge() {
    let mut rig = Rig::new();
    rig.accept();
    keep_failing(&mut rig, C, 2 * CHALLENGE_AFTER);
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    sign_another(&mut rig);
    assert_eq!(rig.challenged(), None);
}

#[test]
fn one_failure_before_a_long_outage_and_one_after_it_single_out_no_request() {
    let mut rig = Rig::new();
    rig.accept();
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    sign_another(&mut rig);
    rig.disconnect(C);
    rig.now += 10 * CHALLENGE_AFTER;
    rig.connect(C);
    let [attempt] = rig.attempts();
    rig.fail(&attempt, C);
    sign_another(&mut rig);
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_new_roster_earns_an_overdue_member_one_more_try_and_no_more() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    keep_failing(&mut rig, B, CHALLENGE_AFTER);
    rig.disconnect(C);
    rig.suspend_all_but(&[A, B]);
    assert_eq!(rig.challenged(), None);
    let [attempt] = rig.attempts();
    rig.fail(&attempt, B);
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_member_that_redials_just_before_each_deadline_gains_no_time() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    let mut first_failure = None;
    while rig.challenged().is_none() {
        let [attempt] = rig.attempts();
        rig.now += 9 * SECOND;
        rig.disconnect(C);
        rig.fail(&attempt, C);
        rig.connect(C);
        let failed_for = rig.now - *first_failure.get_or_insert(rig.now);
        assert!(failed_for <= CHALLENGE_AFTER + 20 * SECOND);
        rig.now += 10 * SECOND;
    }
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn an_outage_of_all_requests_does_not_count_towards_singling_one_out() {
    for last_culprit in [B, C] {
        let mut rig = Rig::new();
        rig.accept();
        keep_failing(&mut rig, C, 2 * CHALLENGE_AFTER);
        for culprit in [C, last_culprit] {
            let [attempt] = rig.attempts();
            rig.fail(&attempt, culprit);
            sign_another(&mut rig);
            rig.now += 10 * SECOND;
        }
        assert_eq!(rig.challenged(), None);
    }
}

#[test]
fn one_members_failures_of_a_request_do_not_count_against_another() {
    let mut rig = Rig::new();
    rig.accept();
    for culprit in [C, C, C, C, C, C, C, B] {
        rig.now += 10 * SECOND;
        let [attempt] = rig.attempts();
        rig.fail(&attempt, culprit);
        sign_another(&mut rig);
    }
    assert_eq!(rig.challenged(), None);
}

/// Whether a standby that takes the lead challenges at once, if the leader has ended a request with
/// `lock` while `c` had no link to the standby.
fn challenges_after_the_leader_ends(lock: Lock) -> bool {
    let mut rig = Rig::new();
    rig.lead(None);
    rig.disconnect(C);
    let mut request = rig.request();
    request.lock = lock;
    let id = rig.submit(request, 0).unwrap();
    rig.now += CHALLENGE_AFTER;
    withdraw(&mut rig, id);
    rig.accept();
    rig.lead(Some(Term(2)));
    rig.challenged().is_some()
}

#[test]
fn a_standby_sets_its_clocks_back_when_the_leader_signs_and_not_when_a_request_expires() {
    assert!(!challenges_after_the_leader_ends(Lock::Blocks(100)));
    // It expires with the next block, which the leader may have seen first.
    assert!(challenges_after_the_leader_ends(Lock::Until(Height(122))));
}
