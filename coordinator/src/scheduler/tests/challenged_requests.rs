//! Which request a challenge carries, whatever strangers have put into the queue.

use bitcoin::Amount;
use covenant_chain::{ChainError, PostState};
use covenant_protocol::fallback::{ChallengeState, Window};
use covenant_protocol::{BondKind, Committee, Policy};

use super::super::own_request::own_request;
use super::*;

/// The last block for a challenge that is drafted at block 102.
const DEADLINE: Height = Height(121);

/// A rig in which `c` has no link.
fn without_c() -> Rig {
    let mut rig = Rig::new();
    rig.disconnect(C);
    rig
}

fn own_id(rig: &Rig) -> RequestId {
    own_request(rig.ledger.committee(), DEADLINE).id()
}

fn submit_until(rig: &mut Rig, end: Height) -> RequestId {
    let mut request = rig.request();
    request.lock = Lock::Until(end);
    rig.submit(request, 0).unwrap()
}

fn submit_with_inputs(rig: &mut Rig, inputs: u32, caller: Caller<u8>) -> RequestId {
    let request = rig.request_with_inputs(inputs);
    rig.submit_as(request, caller).unwrap()
}

/// Mines a challenge that all members answer, up to its deep verdict.
fn answer_a_challenge(rig: &mut Rig) {
    rig.suspend_all_but(&[A, B, C]);
}

fn committee_with(change: impl FnOnce(&mut Policy)) -> Committee {
    let base = committee();
    let mut terms = base.terms().clone();
    change(&mut terms.policy);
    Committee::new(terms, base.members().into(), base.coordinators().into()).unwrap()
}

#[test]
fn only_a_request_that_is_within_policy_until_the_posts_deadline_is_challenged_with() {
    let mut rig = without_c();
    submit_until(&mut rig, DEADLINE.plus(19u32));
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(own_id(&rig)));

    let lasting = submit_until(&mut rig, DEADLINE.plus(20u32));
    assert_eq!(rig.challenged(), Some(lasting));
    let (_, request) = rig.accept();
    let (.., deadline) = rig.ledger.draft_challenge(&request).unwrap();
    assert_eq!(deadline, DEADLINE);
}

#[test]
fn a_request_whose_lock_a_reorg_would_make_too_long_is_not_challenged_with() {
    let mut rig = without_c();
    submit_until(&mut rig, Height(102 + 65_535));
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(own_id(&rig)));
}

#[test]
fn no_challenge_is_posted_that_the_committees_end_could_make_void() {
    for (end, is_posted) in [(DEADLINE, false), (DEADLINE.next(), true)] {
        let mut rig = Rig::with(committee().retired(Some(end)), LIMITS);
        rig.disconnect(C);
        let (id, _) = rig.accept();
        rig.now += CHALLENGE_AFTER;
        assert_eq!(rig.challenged().is_some(), is_posted);
        let tag = rig.status(id).reason.map(|reason| reason.tag);
        assert_eq!(tag, (!is_posted).then_some(Tag::CommitteeRetired));
    }
}

#[test]
fn a_tokens_small_request_comes_first_and_its_large_one_does_not() {
    let mut rig = without_c();
    submit_with_inputs(&mut rig, 20, Caller::Token(1));
    let strangers = submit_with_inputs(&mut rig, 1, Caller::Anonymous(2));
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(strangers));
    let tokens = submit_with_inputs(&mut rig, 5, Caller::Token(1));
    assert_eq!(rig.challenged(), Some(tokens));
}

#[test]
fn a_large_request_gets_its_turn_only_after_the_failing_member_has_answered_a_challenge() {
    let mut rig = without_c();
    let large = submit_with_inputs(&mut rig, 20, Caller::Anonymous(0));
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(own_id(&rig)));
    answer_a_challenge(&mut rig);
    assert_eq!(rig.challenged(), Some(large));

    // If that one can never be paid for, the member must not be safe for ever.
    rig.mine(144);
    assert_eq!(rig.challenged(), Some(own_id(&rig)));
}

#[test]
fn an_answer_from_before_the_outage_gives_no_large_request_a_turn() {
    let mut rig = Rig::new();
    answer_a_challenge(&mut rig);
    rig.look();
    rig.disconnect(C);
    submit_with_inputs(&mut rig, 20, Caller::Anonymous(0));
    rig.now += CHALLENGE_AFTER;
    assert_eq!(rig.challenged(), Some(own_id(&rig)));
}

#[test]
fn a_member_that_has_answered_the_own_request_is_challenged_only_for_a_stakers() {
    let mut rig = without_c();
    submit_until(&mut rig, Height(145));
    rig.now += CHALLENGE_AFTER;
    answer_a_challenge(&mut rig);
    assert_eq!(rig.challenged(), Some(own_id(&rig)), "it may have died");
    let own = own_request(rig.ledger.committee(), DEADLINE);
    let txid = rig.mine_challenge(&own);
    rig.mine_answers(txid, &[A, B, C]);
    rig.mine(1);
    assert_eq!(rig.challenged(), None);
    let (lasting, _) = rig.accept();
    assert_eq!(rig.challenged(), Some(lasting));
}

#[test]
fn the_own_request_is_tried_if_the_budget_does_not_cover_a_waiting_one() {
    let mut rig = without_c();
    let id = submit_with_inputs(&mut rig, 10, Caller::Anonymous(0));
    rig.now += CHALLENGE_AFTER;
    let too_dear = ChainError::Budget(Amount::from_sat(9_000), Amount::from_sat(8_999));
    rig.reports = vec![report(id, PostState::Stuck(too_dear), 0)];
    let tried = rig.look().into_iter().filter_map(|step| match step {
        FallbackStep::AddChallenge { request, .. } => Some(request.id()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(tried), [id, own_id(&rig)]);
}

#[test]
fn a_strangers_challenge_that_binds_a_dead_member_is_awaited_and_shown() {
    let mut rig = without_c();
    let (id, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    let strangers = rig.request();
    let txid = rig.mine_challenge(&strangers);
    assert_eq!(rig.challenged(), None);
    assert_eq!(rig.status(id).fallback.unwrap().challenge, Some(txid));
}

#[test]
fn a_strangers_challenges_do_not_keep_requests_from_a_member_that_answers_them() {
    let mut rig = without_c();
    let (id, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    answer_a_challenge(&mut rig);
    let strangers = rig.request();
    rig.mine_challenge(&strangers);
    assert_eq!(rig.challenged(), Some(id));
}

#[test]
fn a_request_that_a_strangers_challenge_has_signed_is_not_challenged_with_before_that_is_deep() {
    let mut rig = without_c();
    let (_, request) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    let txid = rig.mine_challenge(&request);
    rig.mine_answers(txid, &[A, B, C]);
    assert_eq!(rig.challenged(), None);
}

#[test]
fn a_challenge_whose_request_has_ended_is_still_the_one_that_is_awaited() {
    let mut rig = without_c();
    let (ended, _) = rig.accept();
    rig.now += CHALLENGE_AFTER;
    rig.reports = vec![report(ended, PostState::Pending, 9_000)];
    rig.scheduler.handle_ended(ended);
    let (next, _) = rig.accept();
    assert_eq!(rig.challenged(), None);
    assert_eq!(rig.status(next).fallback.unwrap().window, Window::Posting);
}

#[test]
fn the_own_request_suspends_a_dead_member_and_is_never_stored_or_admitted() {
    let mut rig = without_c();
    let large = submit_with_inputs(&mut rig, 20, Caller::Anonymous(0));
    let own = own_request(rig.ledger.committee(), DEADLINE);
    let refusal = rig.submit(own.clone(), 0).unwrap_err();
    assert_eq!(refusal.tag, Tag::FundingInvalid);

    let txid = rig.mine_challenge(&own);
    rig.mine_answers(txid, &[A, B]);
    rig.mine(1);
    rig.look();
    let [attempt] = rig.attempts();
    assert_eq!(attempt.request_id, large);
    assert_eq!(attempt.roster, [A, B]);
}

#[test]
fn members_can_sign_the_own_request_under_any_policy_even_if_it_is_mined_at_its_deadline() {
    let changes: [fn(&mut Policy); 6] = [
        |_| {},
        |policy| policy.bond_kinds = vec![BondKind::Delegated],
        |policy| policy.max_funding_bytes = 200,
        |policy| {
            policy.min_stake_sat = 0;
            policy.max_stake_sat = Amount::MAX_MONEY.to_sat();
        },
        |policy| policy.max_lock_blocks = policy.min_lock_blocks,
        |policy| {
            policy.min_lock_blocks = 100_000;
            policy.max_lock_blocks = 100_020;
        },
    ];
    for change in changes {
        let mut rig = Rig::with(committee_with(change), LIMITS);
        let own = own_request(rig.ledger.committee(), DEADLINE);
        assert_eq!(own.funding.total_size(), 60);
        let (record, stipends, _) = rig.ledger.draft_challenge(&own).unwrap();
        rig.mine(DEADLINE.since(rig.ledger.height()) - 1);
        let txid = rig.post(&record, stipends);
        rig.mine(1);
        rig.mine_answers(txid, &[A, B]);
        let challenge = rig.ledger.challenge(txid).unwrap();
        assert_eq!(challenge.state, ChallengeState::Complete);
    }
}
