//! Who is called and when, what is never paid for twice, and when a challenge follows all the same.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Txid};
use covenant_chain::{ChainError, Post, PostState, Report};
use covenant_protocol::Committee;
use covenant_protocol::fallback::{Record, RollCallRules};

use super::*;

const ROLL_CALL_AFTER: Duration = Duration::from_secs(20);
const MOMENT: Duration = Duration::from_millis(1);
const CALLING: Limits = Limits {
    roll_call_after: Some(ROLL_CALL_AFTER),
    ..LIMITS
};

/// What one look at Bitcoin posts.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Posted {
    Call(Vec<MemberIndex>),
    Challenge,
}

/// Its roll calls last three blocks.
fn format_2() -> Committee {
    let rules = RollCallRules::for_rules(&committee().terms().fallback);
    committee().with_roll_calls(rules).unwrap()
}

/// A rig at block 102 with one request, in which a roll call for `c` is just due.
fn with_due_call() -> (Rig, RequestId) {
    let mut rig = Rig::with(format_2(), CALLING);
    rig.disconnect(C);
    let (id, _) = rig.accept();
    rig.now += ROLL_CALL_AFTER;
    (rig, id)
}

/// Has the poster hold a roll call for `members` that has cost 1,500 sat.
fn hold(rig: &mut Rig, members: &[MemberIndex], state: PostState) {
    let post = Post::roll_call(&rig.ledger, members, Amount::MAX_MONEY).unwrap();
    let (.., deadline) = rig.ledger.draft_roll_call(members).unwrap();
    rig.roll_calls.insert(post.id(), members.into());
    rig.reports.push(Report {
        id: post.id(),
        request: None,
        deadline,
        state,
        spent: Amount::from_sat(1_500),
    });
}

/// One look at Bitcoin, with a poster that signs every roll call.
fn posted(rig: &mut Rig) -> Vec<Posted> {
    rig.show_ledger();
    let mut posted = Vec::new();
    while let Some(step) = rig.scheduler.poll_fallback_step() {
        match &step {
            FallbackStep::AddRollCall { members, .. } => {
                hold(rig, members, PostState::Pending);
                posted.push(Posted::Call(members.clone()));
            }
            FallbackStep::AddChallenge { .. } => posted.push(Posted::Challenge),
            _ => rig.answer(&step),
        }
    }
    posted
}

fn call_of_c() -> Posted {
    Posted::Call(vec![C])
}

/// Mines a roll call. If the poster holds one, it is that.
fn mine_call(rig: &mut Rig, members: &[MemberIndex]) -> Txid {
    let (record, pay, _) = rig.ledger.draft_roll_call(members).unwrap();
    let txid = rig.post(&record, pay);
    rig.mine(1);
    if let Some(report) = rig.reports.last_mut() {
        let height = rig.ledger.height();
        report.state = PostState::Confirmed { txid, height };
    }
    txid
}

fn mine_answer(rig: &mut Rig, call: Txid, member: MemberIndex) {
    let committee = rig.ledger.committee().id();
    let answer = Record::roll_call_answer(committee, call, member, &identity(member));
    rig.post(&answer, Vec::new());
    rig.mine(1);
}

/// Replaces the scheduler by a new one that has the stored requests and has never seen `c`.
fn restart(rig: &mut Rig) {
    let committee = std::sync::Arc::clone(rig.ledger.committee());
    rig.scheduler = Scheduler::new(committee, CALLING, 2);
    rig.scheduler.handle_stored_ledger(rig.now, &rig.ledger);
    rig.connect(A);
    rig.connect(B);
    rig.lead(Some(Term(2)));
    rig.accept();
}

#[test]
fn all_who_have_lacked_a_link_for_roll_call_after_are_called_in_one_transaction() {
    let mut rig = Rig::with(format_2(), CALLING);
    rig.disconnect(B);
    rig.disconnect(C);
    rig.accept();
    rig.now += ROLL_CALL_AFTER - MOMENT;
    rig.disconnect(A);
    assert_eq!(posted(&mut rig), []);
    rig.now += MOMENT;
    assert_eq!(posted(&mut rig), [Posted::Call(vec![B, C])]);
    assert_eq!(posted(&mut rig), []);
    rig.now += ROLL_CALL_AFTER;
    assert_eq!(posted(&mut rig), [Posted::Call(vec![A])]);
}

#[test]
fn nobody_is_called_on_format_1_or_without_the_setting() {
    for (committee, limits) in [(committee(), CALLING), (format_2(), LIMITS)] {
        let mut rig = Rig::with(committee, limits);
        rig.disconnect(C);
        rig.accept();
        rig.now += CHALLENGE_AFTER;
        assert_eq!(posted(&mut rig), [Posted::Challenge]);
    }
}

#[test]
fn nobody_is_called_while_no_request_waits() {
    let (mut rig, id) = with_due_call();
    rig.scheduler.handle_ended(id);
    assert_eq!(posted(&mut rig), []);
    rig.accept();
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn a_standby_calls_nobody_and_keeps_the_clock() {
    let (mut rig, _) = with_due_call();
    rig.lead(None);
    assert_eq!(posted(&mut rig), []);
    rig.lead(Some(Term(2)));
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn nobody_is_called_if_the_committee_ends_before_signing_could_go_on() {
    for (end, expected) in [(107, vec![]), (108, vec![call_of_c()])] {
        let mut rig = Rig::with(format_2().retired(Some(Height(end))), CALLING);
        rig.disconnect(C);
        rig.accept();
        rig.now += ROLL_CALL_AFTER;
        assert_eq!(posted(&mut rig), expected);
    }
}

#[test]
fn one_roll_call_is_all_that_a_dead_member_costs_through_restarts() {
    let (mut rig, _) = with_due_call();
    assert_eq!(posted(&mut rig), [call_of_c()]);
    for block in 103..=107 {
        restart(&mut rig);
        rig.now += CHALLENGE_AFTER;
        assert_eq!(posted(&mut rig), [], "before block {block}");
        if block == 103 {
            mine_call(&mut rig, &[C]);
        } else {
            rig.mine(1);
        }
    }
    assert_eq!(posted(&mut rig), []);
    assert_eq!(rig.scheduler.roster(), [A, B]);
}

#[test]
fn a_roll_call_that_a_reorg_removes_is_waited_for() {
    let (mut rig, _) = with_due_call();
    posted(&mut rig);
    let before = rig.ledger.clone();
    mine_call(&mut rig, &[C]);
    rig.now += CHALLENGE_AFTER;
    posted(&mut rig);

    rig.ledger = before;
    rig.mine(2);
    rig.reports[0].state = PostState::Pending;
    assert_eq!(posted(&mut rig), []);
    assert_eq!(rig.scheduler.posting_deadline(), Some(Height(121)));
}

#[test]
fn a_strangers_roll_call_takes_the_place_of_the_coordinators() {
    let (mut rig, _) = with_due_call();
    mine_call(&mut rig, &[B, C]);
    rig.now += CHALLENGE_AFTER;
    for _ in 0..5 {
        assert_eq!(posted(&mut rig), []);
        rig.mine(1);
    }
}

#[test]
fn another_wallets_roll_call_is_awaited_until_it_is_answered_or_has_missed_three_blocks() {
    let failed_over = || {
        let (mut rig, _) = with_due_call();
        let post = Post::roll_call(&rig.ledger, &[C], Amount::ZERO).unwrap();
        let others = vec![(Height(121), Some(post))];
        rig.accounts = Accounts::new(rig.ledger.committee(), Vec::new(), others);
        rig.now += CHALLENGE_AFTER;
        assert_eq!(posted(&mut rig), []);
        rig
    };
    let mut rig = failed_over();
    let txid = mine_call(&mut rig, &[C]);
    mine_answer(&mut rig, txid, C);
    assert_eq!(posted(&mut rig), [Posted::Challenge]);

    let mut rig = failed_over();
    rig.mine(2);
    assert_eq!(posted(&mut rig), []);
    rig.mine(1);
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn another_wallets_challenge_that_is_not_mined_holds_back_a_roll_call_for_three_blocks() {
    let (mut rig, _) = with_due_call();
    rig.accounts.others_deadline = Some(Height(121));
    rig.mine(2);
    assert_eq!(posted(&mut rig), []);
    rig.mine(1);
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn answers_from_long_before_a_restart_do_not_keep_a_dead_member_from_being_called() {
    let mut rig = Rig::with(format_2(), CALLING);
    let txid = mine_call(&mut rig, &[C]);
    mine_answer(&mut rig, txid, C);
    rig.suspend_all_but(&[A, B, C]);
    restart(&mut rig);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn a_member_that_has_long_been_back_may_restart_while_anothers_roll_call_runs() {
    let (mut rig, _) = with_due_call();
    rig.disconnect(B);
    rig.now += 2 * CHALLENGE_AFTER;
    assert_eq!(posted(&mut rig), [Posted::Call(vec![B, C])]);
    let txid = mine_call(&mut rig, &[B, C]);
    rig.connect(B);
    mine_answer(&mut rig, txid, B);
    rig.now += CHALLENGE_AFTER;

    rig.disconnect(B);
    assert_eq!(posted(&mut rig), []);
    rig.now += ROLL_CALL_AFTER;
    rig.connect(B);
    assert_eq!(posted(&mut rig), []);
}

#[test]
fn a_member_that_answers_and_stays_away_is_challenged_and_not_called_again() {
    let (mut rig, _) = with_due_call();
    posted(&mut rig);
    let txid = mine_call(&mut rig, &[C]);
    mine_answer(&mut rig, txid, C);
    restart(&mut rig);
    assert_eq!(posted(&mut rig), []);
    rig.mine(10);
    rig.now += ROLL_CALL_AFTER;
    assert_eq!(posted(&mut rig), []);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(posted(&mut rig), [Posted::Challenge]);

    // Nor can it hold the challenge back by calling itself.
    rig.reports.clear();
    mine_call(&mut rig, &[C]);
    assert_eq!(posted(&mut rig), [Posted::Challenge]);
}

#[test]
fn a_member_that_comes_back_is_not_challenged_and_is_called_in_its_next_outage() {
    let (mut rig, id) = with_due_call();
    posted(&mut rig);
    let txid = mine_call(&mut rig, &[C]);
    rig.now += 10 * CHALLENGE_AFTER;
    rig.connect(C);
    let [attempt] = rig.attempts();
    mine_answer(&mut rig, txid, C);
    assert_eq!(posted(&mut rig), []);
    rig.sign(&attempt);
    rig.scheduler.handle_ended(id);
    rig.mine(10);
    rig.look();

    rig.disconnect(C);
    rig.accept();
    rig.now += ROLL_CALL_AFTER;
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn a_member_that_fails_with_a_link_is_challenged_although_a_roll_call_is_open() {
    let mut rig = Rig::with(format_2(), CALLING);
    rig.accept();
    let [attempt] = rig.attempts();
    rig.fail(&attempt, B);
    rig.now += CHALLENGE_AFTER;
    mine_call(&mut rig, &[B]);
    assert_eq!(posted(&mut rig), [Posted::Challenge]);
}

#[test]
fn a_killed_member_whose_link_lingers_is_called_however_short_challenge_after_is() {
    let overdue = || {
        let challenge_after = ROLL_CALL_AFTER + Duration::from_secs(1);
        let limits = Limits {
            challenge_after,
            ..CALLING
        };
        let mut rig = Rig::with(format_2(), limits);
        rig.accept();
        let [attempt] = rig.attempts();
        rig.fail(&attempt, C);
        rig.now += challenge_after;
        assert_eq!(posted(&mut rig), []);
        rig
    };
    let mut killed = overdue();
    killed.disconnect(C);
    assert_eq!(posted(&mut killed), [call_of_c()]);

    let mut alive = overdue();
    let link = alive.scheduler.signer_views(C)[0].link;
    alive.scheduler.handle_heard(alive.now, link);
    assert_eq!(posted(&mut alive), [Posted::Challenge]);
}

#[test]
fn a_member_that_failed_once_before_another_died_brings_on_no_challenge() {
    let mut rig = Rig::with(format_2(), CALLING);
    rig.accept();
    let [attempt] = rig.attempts();
    rig.fail(&attempt, B);
    rig.disconnect(C);
    rig.now += 10 * CHALLENGE_AFTER;
    assert_eq!(posted(&mut rig), [call_of_c()]);
}

#[test]
fn a_strangers_challenge_keeps_a_member_from_being_called_only_if_it_ends_sooner() {
    for (age, expected) in [(1, vec![call_of_c()]), (2, vec![])] {
        let (mut rig, _) = with_due_call();
        let strangers = rig.request();
        rig.mine_challenge(&strangers);
        rig.mine(age);
        assert_eq!(posted(&mut rig), expected);
    }
}

#[test]
fn a_stuck_roll_call_is_an_obstacle_is_not_repeated_and_holds_back_no_challenge() {
    let (mut rig, id) = with_due_call();
    let rejected = ChainError::Rejected("no".into());
    hold(&mut rig, &[C], PostState::Stuck(rejected));
    assert_eq!(posted(&mut rig), []);
    let obstacle = rig.scheduler.obstacle().unwrap();
    assert!(obstacle.message.starts_with("the roll call is stuck: "));
    assert_eq!(rig.status(id).reason.unwrap().tag, Tag::CannotPay);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(posted(&mut rig), [Posted::Challenge]);
}

#[test]
fn a_roll_call_that_cannot_be_paid_is_an_obstacle_and_holds_back_no_challenge() {
    let (mut rig, id) = with_due_call();
    let too_dear = ChainError::Budget(Amount::from_sat(1_500), Amount::ZERO);
    hold(&mut rig, &[C], PostState::Stuck(too_dear));
    rig.reports[0].spent = Amount::ZERO;
    assert_eq!(rig.challenged(), None);
    assert_eq!(rig.scheduler.obstacle().unwrap().tag, Tag::CannotPay);
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn only_the_first_roll_call_that_is_never_mined_holds_back_a_challenge() {
    let void = PostState::Confirmed {
        txid: Txid::all_zeros(),
        height: Height(121),
    };
    for end in [PostState::Expired, void] {
        let (mut rig, _) = with_due_call();
        rig.now += CHALLENGE_AFTER;
        assert_eq!(posted(&mut rig), [call_of_c()]);
        rig.mine(19);
        rig.reports[0].state = end;
        assert_eq!(posted(&mut rig), [call_of_c(), Posted::Challenge]);
    }
}

#[test]
fn a_roll_call_and_a_challenge_share_the_daily_budget() {
    let budget_of_call = |spent_sat| {
        let (mut rig, _) = with_due_call();
        rig.accounts.spending = vec![Spending {
            at_unix_secs: NOW_UNIX_SECS,
            amount: Amount::from_sat(spent_sat),
        }];
        rig.look().into_iter().find_map(|step| match step {
            FallbackStep::AddRollCall { budget, .. } => Some(budget.to_sat()),
            _ => None,
        })
    };
    // The pay is 600 vB at 2 sat/vB, and the fees may take a quarter of 100,000 sat.
    assert_eq!(budget_of_call(0), Some(26_200));
    assert_eq!(budget_of_call(99_000), Some(1_000));

    let (mut rig, id) = with_due_call();
    let rejected = ChainError::Rejected("no".into());
    hold(&mut rig, &[C], PostState::Stuck(rejected));
    rig.now += CHALLENGE_AFTER;
    let recorded = FallbackStep::RecordSpending(rig.reports[0].id, rig.reports[0].spent);
    assert_eq!(format!("{:?}", rig.look()[1]), format!("{recorded:?}"));
    let left = Amount::from_sat(75_000);
    assert_eq!(rig.look_for_challenge(), Some((id, left)));
}

#[test]
fn nobody_is_called_while_a_challenge_may_still_spend_the_whole_budget() {
    let (mut rig, id) = with_due_call();
    rig.reports = vec![report(id, PostState::Pending, 9_000)];
    assert_eq!(posted(&mut rig), []);
}

#[test]
fn a_request_is_told_of_the_roll_call_from_its_posting_to_its_deep_verdict() {
    let (mut rig, id) = with_due_call();
    let shown = |rig: &mut Rig| {
        posted(rig);
        let details = rig.scheduler.detail(rig.status(id));
        let call = details.roll_call?;
        assert_eq!(details.status.reason, Some(call.reason()));
        assert_eq!(call.members[0].as_str(), "c");
        Some((call.txid, call.until_height.0, call.resume_height?.0))
    };
    assert_eq!(shown(&mut rig), Some((None, 106, 107)));
    rig.mine(1);
    let txid = mine_call(&mut rig, &[C]);
    assert_eq!(shown(&mut rig), Some((Some(txid), 107, 108)));
    rig.lead(None);
    rig.mine(3);
    assert_eq!(shown(&mut rig), Some((Some(txid), 107, 108)));
    assert_eq!(rig.scheduler.called_members(), 1);
    rig.mine(1);
    assert_eq!(shown(&mut rig), None);
}

#[test]
fn a_request_does_not_wait_for_the_roll_call_of_a_member_that_has_a_link() {
    let mut rig = Rig::with(format_2(), CALLING);
    let (id, _) = rig.accept();
    let txid = mine_call(&mut rig, &[C]);
    rig.look();
    let for_operator = Vec::from_iter(rig.scheduler.open_calls());
    assert_eq!(for_operator, [(C, Some(txid), Height(106))]);
    assert_eq!(rig.scheduler.detail(rig.status(id)).roll_call, None);
    assert_eq!(rig.status(id).reason, None);
}

#[test]
fn the_fee_reserve_for_a_roll_call_is_twice_the_pay_of_those_whom_the_roster_can_spare() {
    let ledger = Rig::with(format_2(), CALLING).ledger;
    assert_eq!(roll_call_reserve_needed(&ledger, 5).to_sat(), 3 * 2_400);
    assert_eq!(roll_call_reserve_needed(&ledger, 2).to_sat(), 2_400);
    assert_eq!(roll_call_reserve_needed(&Rig::new().ledger, 5).to_sat(), 0);
}
