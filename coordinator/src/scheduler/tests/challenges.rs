//! When to challenge, with which request and budget, and what follows.

use bitcoin::Amount;
use covenant_chain::{ChainError, PostState};
use covenant_protocol::fallback::Window;
use covenant_store::StoreError;

use super::*;

const MOMENT: Duration = Duration::from_millis(1);

/// A rig with one request, for which a challenge is just due since `c` has no link.
fn with_due_request() -> (Rig, RequestId, Request) {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let (id, request) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    (rig, id, request)
}

/// Mines the coordinator's own challenge, and has the poster report that.
fn mine_own_challenge(rig: &mut Rig, request: &Request) -> bitcoin::Txid {
    let txid = rig.mine_challenge(request);
    let height = rig.ledger.height();
    let confirmed = PostState::Confirmed { txid, height };
    rig.reports = vec![report(request.id(), confirmed, 9_000)];
    txid
}

#[test]
fn a_request_is_challenged_once_it_has_lacked_a_link_for_challenge_after() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    rig.now += 10 * CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), None, "waiting for a turn is no failure");

    rig.disconnect(C);
    rig.now += CHALLENGE_AFTER - MOMENT;
    assert_eq!(rig.challenged(), None);
    // Neither a second absence nor a link that comes and goes sets the clock back.
    rig.connect(C);
    rig.disconnect(C);
    rig.disconnect(B);
    rig.now += MOMENT;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn failures_count_from_the_first_and_by_time_alone() {
    let mut rig = Rig::new();
    let (id, _) = rig.accept();
    for _ in 0..5 {
        let [attempt] = rig.attempts();
        rig.fail(&attempt, C);
        rig.wake();
    }
    rig.now = CHALLENGE_AFTER - MOMENT;
    assert_eq!(rig.challenged(), None);
    rig.now = CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_suspended_members_absence_is_no_failure() {
    let mut rig = Rig::new();
    rig.suspend_all_but(&[A, B]);
    rig.look();
    rig.accept();
    rig.disconnect(C);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), None);
}

#[test]
fn small_drafts_come_first_and_then_the_longest_failure() {
    let mut rig = Rig::new();
    rig.disconnect(C);
    let mut submit = |inputs| {
        rig.now += MOMENT;
        let request = rig.request_with_inputs(inputs);
        rig.submit(request, 0).unwrap()
    };
    let large = submit(20);
    let older = submit(5);
    let smallest = submit(1);
    rig.now += CHALLENGE_AFTER;
    // A large draft gets its turn only once `c` has answered on Bitcoin.
    rig.suspend_all_but(&[A, B, C]);
    for expected in [older, smallest, large] {
        assert_eq!(rig.challenged(), Some(expected));
        rig.scheduler.handle_ended(expected);
    }
}

#[test]
fn there_is_one_challenge_at_a_time_from_posting_to_a_deep_verdict() {
    let (mut rig, id, request) = with_due_request();
    let (other, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    let window = |rig: &Rig| rig.status(other).fallback.map(|status| status.window);

    rig.reports = vec![report(id, PostState::Pending, 9_000)];
    assert_eq!(rig.challenged(), None);
    assert_eq!(window(&rig), Some(Window::Posting));
    assert_eq!(rig.scheduler.posting_deadline(), Some(Height(200)));

    let txid = mine_own_challenge(&mut rig, &request);
    assert_eq!(rig.challenged(), None);
    assert_eq!(window(&rig), Some(Window::Commit));
    assert_eq!(rig.scheduler.posting_deadline(), None);

    // `c` stalls off chain and answers on chain, so the roster stays as it is.
    rig.mine_answers(txid, &[A, B, C]);
    assert_eq!(rig.challenged(), None);
    assert_eq!(window(&rig), Some(Window::Verdict));

    rig.mine(1);
    assert_eq!(rig.challenged(), Some(other));
}

#[test]
fn a_deep_verdict_ends_its_request_and_lets_the_others_sign_off_chain() {
    let (mut rig, id, request) = with_due_request();
    let (other, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    let txid = mine_own_challenge(&mut rig, &request);
    rig.mine_answers(txid, &[A, B]);
    rig.look();
    assert_eq!(rig.actions(), [], "the verdict is not deep yet");

    rig.mine(1);
    assert_eq!(rig.challenged(), None);
    let actions = rig.actions();
    let [
        Action::StoreEnd(ended, RequestEnd::Signed(package)),
        Action::StartAttempt(attempt),
    ] = &actions[..]
    else {
        panic!("{actions:?}");
    };
    assert_eq!(*ended, id);
    let on_chain = covenant_protocol::Attempt::OnChain { challenge: txid };
    assert_eq!(package.attempt, on_chain);
    assert_eq!(attempt.request_id, other);
    assert_eq!(attempt.roster, [A, B]);

    rig.look();
    assert_eq!(rig.actions(), [], "the package is stored once");
}

#[test]
fn a_package_from_anyones_challenge_cancels_the_attempt_even_on_a_standby() {
    let mut rig = Rig::new();
    let (_, request) = rig.accept();
    let [attempt] = rig.attempts();
    rig.lead(None);
    let txid = rig.mine_challenge(&request);
    rig.mine_answers(txid, &[A, B, C]);
    rig.mine(1);
    rig.look();
    let actions = rig.actions();
    assert_eq!(actions[0], Action::CancelAttempt(attempt.id));
    assert!(matches!(actions[1..], [Action::StoreEnd(..)]));
}

#[test]
fn a_package_from_the_chain_that_cannot_be_stored_is_not_challenged_for_again() {
    let (mut rig, id, request) = with_due_request();
    let txid = rig.mine_challenge(&request);
    rig.mine_answers(txid, &[A, B, C]);
    rig.mine(1);
    for _ in 0..2 {
        rig.show_ledger();
        assert!(matches!(rig.actions()[..], [Action::StoreEnd(..)]));
        rig.scheduler.handle_end_not_stored(rig.now, id);
        let drive = rig.scheduler.poll_fallback_step().unwrap();
        rig.answer(&drive);
        assert!(rig.scheduler.poll_fallback_step().is_none());
        assert_eq!(rig.status(id).reason.unwrap().tag, Tag::StoreUnwritable);
    }
}

#[test]
fn a_request_whose_end_is_being_stored_is_not_challenged_for() {
    let (mut rig, ..) = with_due_request();
    rig.connect(C);
    let [attempt] = rig.attempts();
    rig.sign(&attempt);
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_challenge_that_a_reorg_removes_is_waited_for_until_its_post_expires() {
    let (mut rig, id, request) = with_due_request();
    let before = rig.ledger.clone();
    let txid = mine_own_challenge(&mut rig, &request);
    rig.mine_answers(txid, &[A, B]);
    rig.look();

    rig.ledger = before;
    rig.mine(12);
    rig.reports = vec![report(id, PostState::Pending, 9_000)];
    assert_eq!(rig.challenged(), None);
    assert_eq!(rig.actions(), []);
    assert_eq!(rig.status(id).fallback.unwrap().window, Window::Posting);

    rig.reports = vec![report(id, PostState::Expired, 9_000)];
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_strangers_challenge_is_not_repeated_and_its_shallow_verdict_is_awaited() {
    let (mut rig, _, request) = with_due_request();
    let txid = rig.mine_challenge(&request);
    assert_eq!(rig.challenged(), None);
    rig.mine_answers(txid, &[A, B]);
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_member_that_fails_after_anothers_suspension_has_a_clock_of_its_own() {
    let (mut rig, id, _) = with_due_request();
    rig.disconnect(B);
    rig.suspend_all_but(&[A, B]);
    assert_eq!(rig.challenged(), None);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_challenge_may_cost_what_the_last_24_hours_left_of_the_budget() {
    let (mut rig, id, _) = with_due_request();
    let spent = |age_secs: i64, sat| Spending {
        at_unix_secs: NOW_UNIX_SECS - age_secs,
        amount: Amount::from_sat(sat),
    };
    rig.accounts.spending = vec![spent(86_400, 50_000), spent(86_399, 30_000), spent(0, 5)];
    let left = Amount::from_sat(69_995);
    assert_eq!(rig.look_for_challenge(), Some((id, left)));

    rig.accounts.spending.push(spent(1, u64::MAX));
    assert_eq!(rig.look_for_challenge(), Some((id, Amount::ZERO)));
}

#[test]
fn spending_is_recorded_before_the_budget_is_read() {
    let (mut rig, id, _) = with_due_request();
    let unsigned = report(RequestId([0; 32]), PostState::Expired, 0);
    rig.reports = vec![unsigned, report(id, PostState::Expired, 9_000)];
    let steps = rig.look();
    let [
        FallbackStep::DrivePosts,
        FallbackStep::RecordSpending(post, amount),
        FallbackStep::ReadAccounts,
        ..,
    ] = steps[..]
    else {
        panic!("{steps:?}");
    };
    assert_eq!(post, rig.reports[1].id);
    assert_eq!(amount, Amount::from_sat(9_000));
}

#[test]
fn another_wallets_challenge_is_awaited_until_its_deadline() {
    let (mut rig, id, request) = with_due_request();
    rig.accounts.others_deadline = Some(Height(104));
    // A challenge that pays no stipends is void, and shows nothing.
    let (record, ..) = rig.ledger.draft_challenge(&request).unwrap();
    rig.post(&record, Vec::new());
    rig.mine(1);
    assert_eq!(rig.challenged(), None);
    rig.mine(1);
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn another_wallets_challenge_is_done_once_a_later_one_has_a_verdict() {
    let (mut rig, id, _) = with_due_request();
    // It was drafted at block 102, since `max_fee_age` is 20.
    rig.accounts.others_deadline = Some(Height(122));
    assert_eq!(rig.challenged(), None);
    rig.suspend_all_but(&[A, B, C]);
    assert_eq!(rig.challenged(), Some(id));

    rig.accounts.others_deadline = Some(Height(123));
    assert_eq!(rig.challenged(), None, "that verdict is of an earlier one");
}

#[test]
fn a_standby_posts_nothing_shows_the_leaders_challenge_and_keeps_the_clock() {
    let mut rig = Rig::new();
    rig.lead(None);
    rig.disconnect(C);
    let (id, request) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    let before = rig.ledger.clone();
    let txid = rig.mine_challenge(&request);
    assert!(rig.look().is_empty());
    assert_eq!(rig.status(id).fallback.unwrap().challenge, Some(txid));

    rig.ledger = before;
    assert!(rig.look().is_empty());
    rig.lead(Some(Term(2)));
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn the_stored_posts_are_taken_over_once_in_each_term_and_before_any_other_step() {
    let mut rig = Rig::new();
    assert!(matches!(rig.look()[..], [FallbackStep::DrivePosts]));

    rig.lead(Some(Term(2)));
    rig.show_ledger();
    rig.scheduler.poll_fallback_step();
    let error = StoreError::Unavailable("down".into());
    rig.scheduler.handle_step_failed(&error.into());
    assert!(rig.scheduler.poll_fallback_step().is_none());

    assert!(matches!(
        rig.look()[..],
        [
            FallbackStep::TakeOverPosts(Term(2)),
            FallbackStep::DrivePosts
        ]
    ));
    assert!(matches!(rig.look()[..], [FallbackStep::DrivePosts]));
}

/// Whether a due challenge is added, if `meanwhile` happens while the store is read.
fn challenges_after(meanwhile: impl FnOnce(&mut Rig, RequestId)) -> bool {
    let (mut rig, id, _) = with_due_request();
    rig.show_ledger();
    let drive = rig.scheduler.poll_fallback_step().unwrap();
    rig.answer(&drive);
    let read = rig.scheduler.poll_fallback_step().unwrap();
    meanwhile(&mut rig, id);
    rig.answer(&read);
    rig.scheduler.poll_fallback_step().is_some()
}

#[test]
fn no_challenge_is_added_if_the_request_or_the_term_ends_while_the_store_is_read() {
    assert!(challenges_after(|_, _| {}));
    assert!(!challenges_after(|rig, id| rig.scheduler.handle_ended(id)));
    assert!(!challenges_after(|rig, _| rig.lead(None)));
    assert!(!challenges_after(|rig, _| rig.lead(Some(Term(2)))));
}

#[test]
fn a_challenge_that_would_be_void_is_an_obstacle_and_is_not_posted() {
    let (mut rig, id, _) = with_due_request();
    // Unless `c` has answered a challenge, those that are open are simply awaited.
    rig.suspend_all_but(&[A, B, C]);
    for _ in 0..2 {
        let request = rig.request();
        rig.mine_challenge(&request);
    }
    assert_eq!(rig.challenged(), None);
    assert_eq!(rig.status(id).reason.unwrap().tag, Tag::TooManyChallenges);
}

#[test]
fn only_the_operator_learns_why_a_challenge_is_stuck() {
    let (mut rig, id, _) = with_due_request();
    let too_dear = ChainError::Budget(Amount::from_sat(9_000), Amount::from_sat(7));
    rig.reports = vec![report(id, PostState::Stuck(too_dear), 0)];
    rig.look();
    assert_eq!(
        rig.scheduler.obstacle().unwrap().message,
        "the challenge is stuck: it would cost 9000 sat, and the budget leaves 7 sat"
    );
    let public = "the coordinator's fee budget or wallet does not cover a challenge";
    let status = rig.status(id);
    assert_eq!(status.reason, Some(Refusal::new(Tag::CannotPay, public)));
    assert_eq!(status.fallback, None);

    rig.reports = vec![report(id, PostState::Pending, 9_000)];
    rig.look();
    assert_eq!(rig.status(id).reason, None);
}

#[test]
fn the_fee_reserve_is_twice_the_rosters_stipends() {
    // With empty blocks a stipend is 1,400 vB at the floor of 2 sat/vB.
    let needed = fee_reserve_needed(&Rig::new().ledger, 3);
    assert_eq!(needed, Amount::from_sat(16_800));
}
