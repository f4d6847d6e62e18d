//! Offences in format 2: overlaps with challenges, rejoins, and expiry after 20 blocks.

use super::*;

fn offences(chain: &Chain, member: u16) -> Vec<Txid> {
    let offences = chain.ledger.offences(MemberIndex(member)).iter();
    offences.map(|offence| offence.challenge).collect()
}

fn backoff_blocks(chain: &Chain, member: u16) -> u32 {
    let offence = chain.ledger.suspension(MemberIndex(member)).unwrap();
    offence.until_height.since(offence.height)
}

fn rejoin_at_once(chain: &mut Chain, member: u16) {
    let offence = chain.ledger.suspension(MemberIndex(member)).unwrap();
    let txid = offence.challenge;
    chain.mine_to(offence.until_height.minus(1u32));
    chain.rejoin(member, txid);
}

#[test]
fn a_member_rejoins_by_naming_the_roll_call_and_can_be_called_from_the_next_block() {
    let mut chain = Chain::of(calling_committee(3));
    let missed = miss_call(&mut chain, &[2]);
    chain.mine(2);
    chain.rejoin(2, missed);
    assert_eq!(chain.roster(), [0, 1]);

    let committee = chain.committee.id();
    let rejoin = Record::rejoin(committee, MemberIndex(2), &identity(2), missed);
    chain.post(&rejoin);
    let same_block = mine_call(&mut chain, &[1, 2]);
    assert_eq!(chain.roster(), [0, 1, 2]);
    assert_eq!(bound(&chain, same_block), [1]);
    let next_block = mine_call(&mut chain, &[1, 2]);
    assert_eq!(bound(&chain, next_block), [2]);
}

#[test]
fn a_challenge_and_a_roll_call_that_overlap_are_one_outage_whichever_ends_first() {
    // The challenge ends 5 blocks after its own, as the roll call does.
    for lead_blocks in [0, 1, 4] {
        let mut chain = Chain::of(calling_committee(3));
        let roll_call = post_call(&mut chain, &[2]);
        chain.mine(lead_blocks);
        let challenge = chain.challenge();
        chain.mine(12);
        let first = if lead_blocks == 0 {
            challenge
        } else {
            roll_call
        };
        assert_eq!(offences(&chain, 2), [first], "{lead_blocks}");
    }

    let mut chain = Chain::of(calling_committee(3));
    let challenge = chain.challenge();
    chain.mine(4);
    let in_the_verdicts_block = mine_call(&mut chain, &[2]);
    assert_eq!(chain.get(challenge).ended, Some(chain.ledger.height()));
    rejoin_at_once(&mut chain, 2);
    chain.mine(1);
    assert!(call(&chain, in_the_verdicts_block).ended.is_some());
    assert_eq!(unanswered(&chain, in_the_verdicts_block), [2]);
    assert_eq!(offences(&chain, 2), [challenge]);
    assert_eq!(chain.roster(), [2]);
}

#[test]
fn answering_a_roll_call_does_not_answer_a_challenge_nor_the_other_way_round() {
    let mut chain = Chain::of(calling_committee(3));
    let roll_call = post_call(&mut chain, &[1, 2]);
    let challenge = chain.challenge();
    post_answer(&mut chain, roll_call, 2);
    chain.answer(challenge, &[0, 1], &[0, 1]);
    assert_eq!(chain.verdicts(challenge), ["signed", "signed", "absent"]);
    assert_eq!(offences(&chain, 1), [roll_call]);
    assert_eq!(offences(&chain, 2), [challenge]);
}

#[test]
fn an_offence_doubles_the_back_off_for_exactly_its_memory() {
    for (gap_blocks, expected) in [(19u32, 8), (20, 4)] {
        let mut chain = Chain::of(calling_committee(3));
        miss_call(&mut chain, &[2]);
        let first = &chain.ledger.offences(MemberIndex(2))[0];
        assert_eq!(first.expiry_height(&chain.committee), Some(Height(128)));
        let second = first.height.plus(gap_blocks);
        rejoin_at_once(&mut chain, 2);
        chain.mine_to(second.minus(6u32));
        miss_call(&mut chain, &[2]);
        assert_eq!(chain.ledger.height(), second);
        assert_eq!(backoff_blocks(&chain, 2), expected);
        assert_eq!(offences(&chain, 2).len(), 2);
    }
}

#[test]
fn offences_in_challenges_expire_too_but_never_in_format_1() {
    for (committee, expected) in [(calling_committee(3), 4), (committee(3), 8)] {
        let mut chain = Chain::of(committee);
        chain.round(&[0, 1]);
        rejoin_at_once(&mut chain, 2);
        chain.mine(20);
        chain.round(&[0, 1]);
        assert_eq!(backoff_blocks(&chain, 2), expected);
    }
}

#[test]
fn an_expired_offence_still_suspends_and_still_covers_what_overlapped_it() {
    let rules = RollCallRules {
        offence_memory_blocks: 1,
        ..roll_call_rules()
    };
    let committee = Committee::clone(&committee(3)).with_roll_calls(rules);
    let mut chain = Chain::of(Arc::new(committee.unwrap()));
    let roll_call = mine_call(&mut chain, &[2]);
    chain.mine(3);
    let challenge = chain.round(&[0, 1]);
    chain.mine(30);
    assert_eq!(chain.verdicts(challenge)[2], "absent");
    assert_eq!(offences(&chain, 2), [roll_call]);
    assert_eq!(chain.roster(), [0, 1]);
}
