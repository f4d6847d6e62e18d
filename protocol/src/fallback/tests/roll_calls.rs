//! Whom a roll call binds, and which answers count.
//!
//! The committee's window is 5 blocks, and its pay at the floor rate is 1,000 sat.

mod offences;
mod packages;
mod vectors;

use super::*;
use crate::fallback::record::hint;
use crate::fallback::roll_call::RollCalls;

const PAY_SAT: u64 = 1_000;

fn pay(member: u16, sat: u64) -> TxOut {
    TxOut {
        value: Amount::from_sat(sat),
        script_pubkey: identity(member).public().wallet_script(),
    }
}

fn answer_of(chain: &Chain, roll_call: Txid, member: u16) -> Record {
    let committee = chain.committee.id();
    Record::roll_call_answer(committee, roll_call, MemberIndex(member), &identity(member))
}

/// Posts a roll call that pays `members`, whether or not it can bind them.
fn post_call(chain: &mut Chain, members: &[u16]) -> Txid {
    let record = Record::roll_call(chain.committee.id(), chain.ledger.confirmed_height());
    let payments = members.iter().map(|&member| pay(member, PAY_SAT));
    chain.post_paying(&record, payments.collect())
}

fn mine_call(chain: &mut Chain, members: &[u16]) -> Txid {
    let txid = post_call(chain, members);
    chain.mine(1);
    txid
}

fn post_answer(chain: &mut Chain, roll_call: Txid, member: u16) -> Txid {
    chain.post(&answer_of(chain, roll_call, member))
}

fn call(chain: &Chain, txid: Txid) -> &RollCall {
    chain.ledger.roll_call(txid).unwrap()
}

/// Runs a roll call that none of `members` answers.
fn miss_call(chain: &mut Chain, members: &[u16]) -> Txid {
    let txid = mine_call(chain, members);
    chain.mine_to(call(chain, txid).end);
    txid
}

fn bound(chain: &Chain, txid: Txid) -> Vec<u16> {
    let listed = chain.ledger.roll_call(txid).into_iter();
    let members = listed.flat_map(|roll_call| roll_call.called.keys());
    members.map(|member| member.0).collect()
}

fn unanswered(chain: &Chain, txid: Txid) -> Vec<u16> {
    let members = call(chain, txid).unanswered();
    members.map(|member| member.0).collect()
}

/// Asserts that the ledger is, down to its private state, what empty blocks would have made it.
fn assert_no_trace(chain: &Chain, of: &[Transaction]) {
    let mut unaware = chain.ledger.restarted();
    for mut block in chain.blocks.clone() {
        block.transactions.retain(|tx| !of.contains(tx));
        unaware.apply(&block);
    }
    assert_eq!(format!("{:?}", chain.ledger), format!("{unaware:?}"));
}

#[test]
fn each_record_fits_one_op_return_of_80_bytes_in_either_carrier() {
    let chain = Chain::of(calling_committee(2));
    let roll_call = Record::roll_call(chain.committee.id(), START);
    let answer = answer_of(&chain, Txid::all_zeros(), 1);
    assert!(roll_call.is_roll_call() && !roll_call.is_roll_call_answer());
    assert!(answer.is_roll_call_answer() && !answer.is_roll_call());
    for record in [roll_call, answer] {
        assert_eq!(Record::decode(&record.encode()).as_ref(), Ok(&record));
        for carrier in [Carrier::Whole, Carrier::Pieces] {
            let scripts = carrier.scripts(&record);
            assert_eq!(scripts.len(), 1);
            // The opcode and the push take 3 bytes.
            assert!(scripts[0].len() <= 83);
        }
    }
}

#[test]
fn a_silent_member_is_suspended_when_the_window_ends_and_one_that_answers_is_not() {
    let mut chain = Chain::of(calling_committee(3));
    let txid = mine_call(&mut chain, &[1, 2]);
    assert_eq!(call(&chain, txid).end, Height(108));
    chain.mine_to(Height(107));
    assert_eq!(chain.roster(), [0, 1, 2]);
    assert!(call(&chain, txid).awaits(MemberIndex(2)));
    assert!(!call(&chain, txid).awaits(MemberIndex(0)));

    let answer = post_answer(&mut chain, txid, 1);
    chain.mine(1);
    assert_eq!(chain.roster(), [0, 1]);
    let counted = call(&chain, txid).called[&MemberIndex(1)].clone();
    assert_eq!(counted.unwrap().txids, [answer]);
    assert!(!call(&chain, txid).awaits(MemberIndex(2)));
    let offence = Offence {
        challenge: txid,
        verdict: Verdict::Absent,
        height: Height(108),
        until_height: Height(112),
        rejoin: None,
    };
    assert_eq!(chain.ledger.offences(MemberIndex(2)), [offence]);

    post_answer(&mut chain, txid, 2);
    chain.mine(1);
    assert_eq!(unanswered(&chain, txid), [2]);
}

#[test]
fn an_answered_roll_call_shields_its_member_until_its_last_block_is_over() {
    let mut chain = Chain::of(calling_committee(3));
    let first = post_call(&mut chain, &[0]);
    post_answer(&mut chain, first, 0);
    for _ in 103..=108 {
        let again = mine_call(&mut chain, &[0]);
        assert_eq!(chain.ledger.roll_call(again), None);
    }
    assert_eq!(call(&chain, first).ended, Some(Height(108)));
    assert_eq!(chain.ledger.open_roll_calls().len(), 0);
    assert_eq!(chain.ledger.open_roll_call_of(MemberIndex(0)), None);

    let next = mine_call(&mut chain, &[0]);
    let open = chain.ledger.open_roll_call_of(MemberIndex(0));
    assert_eq!(open.map(|roll_call| roll_call.txid), Some(next));
    assert_eq!(chain.ledger.roll_calls().len(), 2);
}

#[test]
fn a_member_is_bound_only_by_one_output_that_has_the_whole_pay() {
    let mut chain = Chain::of(calling_committee(4));
    chain.mine_with_fees(9_001);
    let fee_height = chain.ledger.height();
    // The last two blocks paid 4.5 sat/vB, which is rounded up.
    let due = Amount::from_sat(2_500);
    assert_eq!(chain.ledger.roll_call_pay(fee_height), Some(due));
    let payments = vec![
        pay(0, 1),
        pay(0, 2_500),
        pay(1, 2_499),
        pay(2, 2_000),
        pay(2, 2_000),
        pay(9, 2_500),
    ];
    let record = Record::roll_call(chain.committee.id(), fee_height);
    let txid = chain.post_paying(&record, payments);
    chain.mine(1);
    assert_eq!(bound(&chain, txid), [0]);
    assert_eq!(call(&chain, txid).pay, due);
}

#[test]
fn only_the_members_own_signature_over_this_roll_call_counts() {
    let mut chain = Chain::of(calling_committee(3));
    let txid = post_call(&mut chain, &[0]);
    chain.mine(1);
    let member = MemberIndex(0);
    let ours = chain.committee.id();
    // Anyone can grind a txid whose first four bytes are those of another.
    let mut twin = txid.to_byte_array();
    twin[31] ^= 1;
    let forgeries = [
        Record::roll_call_answer(ours, txid, member, &identity(1)),
        Record::roll_call_answer(committee(3).id(), txid, member, &identity(0)),
        answer_of(&chain, Txid::from_byte_array(twin), 0),
    ];
    for forgery in forgeries {
        chain.post(&forgery);
    }
    chain.mine(1);
    assert_eq!(unanswered(&chain, txid), [0]);
    post_answer(&mut chain, txid, 0);
    chain.mine(1);
    assert!(unanswered(&chain, txid).is_empty());
}

#[test]
fn an_answer_costs_a_signature_check_only_while_its_member_is_awaited() {
    let mut chain = Chain::of(calling_committee(3));
    let txid = mine_call(&mut chain, &[0, 1]);
    let roll_call = call(&chain, txid).clone();
    let posted = roll_call.record.clone();
    let mut roll_calls = RollCalls::new(&chain.committee);
    roll_calls.begin(roll_call);
    let is_checked = |roll_calls: &mut RollCalls, hint, member| {
        let mut checked = false;
        roll_calls.take_answer(hint, MemberIndex(member), posted.clone(), |_| {
            checked = true;
            true
        });
        checked
    };
    assert!(!is_checked(&mut roll_calls, [0; 4], 0));
    assert!(!is_checked(&mut roll_calls, hint(txid), 2));
    assert!(!is_checked(&mut roll_calls, hint(txid), u16::MAX));
    assert!(is_checked(&mut roll_calls, hint(txid), 0));
    assert!(!is_checked(&mut roll_calls, hint(txid), 0));
    roll_calls.end_block(Height(108));
    assert!(!is_checked(&mut roll_calls, hint(txid), 1));
}

#[test]
fn records_that_do_not_count_leave_no_trace_in_a_ledger() {
    let mut chain = Chain::of(calling_committee(3));
    chain.mine(5);
    let open = mine_call(&mut chain, &[0]);
    let ours = chain.committee.id();
    let tip = chain.ledger.height();
    let unfit = [
        Record::roll_call(committee(3).id(), tip),
        Record::roll_call(ours, tip.next()),
        Record::roll_call(ours, tip.minus(5u32)),
        Record::roll_call(ours, Height(u32::MAX)),
        answer_of(&chain, open, 1),
        answer_of(&chain, open, 200),
        answer_of(&chain, Txid::all_zeros(), 0),
    ];
    for record in unfit {
        chain.post_paying(&record, vec![pay(1, 100_000)]);
    }
    post_call(&mut chain, &[]);
    post_call(&mut chain, &[0]);
    let junk = chain.mempool.clone();
    chain.mine(1);
    assert_no_trace(&chain, &junk);
}

#[test]
fn a_committee_of_format_1_ignores_both_records_and_what_they_hide() {
    let mut chain = Chain::new(3);
    for carrier in [Carrier::Whole, Carrier::Pieces] {
        chain.carrier = carrier;
        let txid = post_call(&mut chain, &[0, 1, 2]);
        post_answer(&mut chain, txid, 0);
    }
    // Only a transaction's first frame is read, whether or not the format knows its record.
    let request = request(&chain.committee);
    let (challenge, mut outputs, _) = chain.ledger.draft_challenge(&request).unwrap();
    outputs.push(TxOut {
        value: Amount::ZERO,
        script_pubkey: Carrier::Whole.scripts(&challenge).remove(0),
    });
    chain.post_paying(&Record::roll_call(chain.committee.id(), START), outputs);
    let ignored = chain.mempool.clone();
    chain.mine(12);
    assert_no_trace(&chain, &ignored);

    assert_eq!(chain.ledger.roll_call_pay(START), None);
    let refused = chain.ledger.draft_roll_call(&[MemberIndex(0)]);
    assert_eq!(refused.unwrap_err().tag, Tag::NobodyToCall);
}

#[test]
fn a_draft_pays_only_those_whom_it_binds_and_counts_up_to_its_deadline() {
    let mut chain = Chain::of(calling_committee(4));
    miss_call(&mut chain, &[0]);
    mine_call(&mut chain, &[1]);
    let draft = |members: &[u16]| {
        let members: Vec<_> = members.iter().copied().map(MemberIndex).collect();
        chain.ledger.draft_roll_call(&members)
    };
    for nobody in [&[][..], &[0, 1, 9]] {
        assert_eq!(draft(nobody).unwrap_err().tag, Tag::NobodyToCall);
    }
    let (record, payments, deadline) = draft(&[3, 0, 1, 2, 3, 9]).unwrap();
    assert_eq!(payments, [pay(2, PAY_SAT), pay(3, PAY_SAT)]);

    chain.mine_to(deadline.minus(1u32));
    let in_time = chain.post_paying(&record, vec![pay(2, PAY_SAT)]);
    chain.mine(1);
    let late = chain.post_paying(&record, vec![pay(3, PAY_SAT)]);
    chain.mine(1);
    assert_eq!(bound(&chain, in_time), [2]);
    assert_eq!(chain.ledger.roll_call(late), None);
}

#[test]
fn a_roll_call_needs_no_quorum() {
    let mut chain = Chain::of(calling_committee(3));
    miss_call(&mut chain, &[1, 2]);
    assert!(chain.ledger.draft_roll_call(&[MemberIndex(0)]).is_ok());
    miss_call(&mut chain, &[0]);
    assert!(chain.roster().is_empty());
}

#[test]
fn from_a_committees_end_on_nobody_is_called_and_an_open_roll_call_runs_out() {
    let retired = Committee::clone(&calling_committee(3)).retired(Some(Height(104)));
    let mut chain = Chain::of(Arc::new(retired));
    let before = mine_call(&mut chain, &[0]);
    let refused = chain.ledger.draft_roll_call(&[MemberIndex(1)]);
    assert_eq!(refused.unwrap_err().tag, Tag::CommitteeRetired);
    let at_the_end = mine_call(&mut chain, &[1]);
    assert_eq!(chain.ledger.roll_call(at_the_end), None);
    chain.mine_to(call(&chain, before).end.next());
    assert_eq!(chain.roster(), [1, 2]);
}

#[test]
fn a_post_is_of_interest_for_the_longer_of_a_challenge_and_a_roll_call() {
    let interest_blocks = |roll_call_blocks| {
        let rules = RollCallRules {
            roll_call_blocks,
            ..roll_call_rules()
        };
        let committee = Committee::clone(&committee(2)).with_roll_calls(rules);
        Ledger::new(Arc::new(committee.unwrap())).interest_blocks()
    };
    // A challenge lasts 8 blocks, and two depths are 4 more.
    assert_eq!(interest_blocks(3), 12);
    assert_eq!(interest_blocks(100), 104);
}
