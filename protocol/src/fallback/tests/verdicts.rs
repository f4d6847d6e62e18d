use super::*;

#[test]
fn an_absent_member_is_suspended_and_the_rest_make_a_package_with_either_carrier() {
    for carrier in [Carrier::Whole, Carrier::Pieces] {
        let mut chain = Chain {
            carrier,
            ..Chain::new(3)
        };
        let txid = chain.round(&[0, 2]);
        assert_eq!(chain.verdicts(txid), ["signed", "absent", "signed"]);
        assert_eq!(chain.roster(), [0, 2]);
        let package = chain.get(txid).package(&chain.committee).unwrap();
        assert_eq!(chain.verify(&package, None), Ok(Some(Height(103 + 30))));
        assert_eq!(
            package.verify(&chain.committee, None).unwrap_err().tag,
            Tag::NeedsNode
        );
    }
}

#[test]
fn a_challenge_that_all_answer_makes_a_package_that_verifies_offline() {
    let mut chain = Chain::new(3);
    let txid = chain.round(&[0, 1, 2]);
    assert!(
        chain
            .get(txid)
            .package(&chain.committee)
            .unwrap()
            .verify(&chain.committee, None)
            .is_ok()
    );
}

#[test]
fn absent_refusing_and_wrongly_signing_members_are_exactly_those_suspended() {
    let mut chain = Chain::new(5);
    let txid = chain.challenge();
    let [first, second, _refuses, cheats] = [0, 1, 3, 4].map(|member| chain.commit(txid, member));
    chain.mine_to(chain.get(txid).sign_start);
    chain.sign(txid, 0, first);
    chain.sign(txid, 1, second);
    let mut wrong = chain.partials(txid, 4, cheats);
    wrong.0[2].0[31] ^= 1;
    chain.post(&Record::partials(txid, MemberIndex(4), wrong));
    chain.mine_to(chain.get(txid).sign_end);
    assert_eq!(
        chain.verdicts(txid),
        ["signed", "signed", "absent", "refused", "refused"]
    );
    assert_eq!(
        (chain.roster(), chain.get(txid).package(&chain.committee)),
        (vec![0, 1], None)
    );
}

#[test]
fn a_record_in_the_windows_last_block_counts_and_one_block_later_does_not() {
    let mut chain = Chain::new(4);
    let txid = chain.challenge();
    let Challenge {
        commit_end,
        sign_start,
        sign_end,
        ..
    } = *chain.get(txid);
    assert_eq!(
        [commit_end, sign_start, sign_end],
        [107, 108, 111].map(Height)
    );
    chain.mine_to(Height(106));
    let [first, second, third] = [0, 1, 2].map(|member| chain.commit(txid, member));
    chain.mine(1);
    chain.commit(txid, 3);
    chain.mine_to(Height(110));
    chain.sign(txid, 0, first);
    chain.sign(txid, 1, second);
    let late = chain.partials(txid, 2, third);
    chain.mine(1);
    chain.post(&Record::partials(txid, MemberIndex(2), late));
    chain.mine(1);
    assert_eq!(
        chain.verdicts(txid),
        ["signed", "signed", "refused", "absent"]
    );
}

#[test]
fn a_member_signs_only_once_the_commitments_are_deep() {
    let mut chain = Chain::new(2);
    let txid = chain.challenge();
    let [early, _] = [0, 1].map(|member| chain.commit(txid, member));
    chain.mine_to(chain.get(txid).commit_end);
    assert_eq!(
        early.sign(chain.get(txid), MemberIndex(0)).unwrap_err().tag,
        Tag::RosterUnconfirmed
    );
}

#[test]
fn partials_that_a_reorganisation_moves_one_block_earlier_still_count() {
    let mut chain = Chain::new(2);
    let txid = chain.round(&[0, 1]);
    let last = chain.blocks.pop().unwrap();
    let mut ledger = Ledger::new(chain.committee.clone());
    chain.blocks.last_mut().unwrap().transactions = last.transactions;
    for block in &chain.blocks {
        ledger.apply(block);
    }
    chain.ledger = ledger;
    assert_eq!(chain.verdicts(txid), ["signed", "signed"]);
}

#[test]
fn a_rejoin_counts_only_after_a_back_off_that_doubles_up_to_its_cap() {
    let mut chain = Chain::new(3);
    let mut earlier = Txid::all_zeros();
    for backoff in [4, 8, 10, 10] {
        let txid = chain.round(&[0, 1]);
        let until = chain
            .ledger
            .suspension(MemberIndex(2))
            .unwrap()
            .until_height;
        assert_eq!(until.since(chain.ledger.height()), backoff);
        chain.mine_to(until.minus(2u32));
        chain.rejoin(2, txid);
        assert_eq!(chain.roster(), [0, 1], "one block early");
        if backoff > 4 {
            chain.post(&Record::rejoin(
                chain.committee.id(),
                MemberIndex(2),
                &identity(0),
                txid,
            ));
            chain.post(&Record::rejoin(
                committee(2).id(),
                MemberIndex(2),
                &identity(2),
                txid,
            ));
            chain.rejoin(2, earlier);
            assert_eq!(
                chain.roster(),
                [0, 1],
                "forged, for another committee, or for an earlier offence"
            );
        }
        chain.rejoin(2, txid);
        assert_eq!(chain.roster(), [0, 1, 2]);
        earlier = txid;
    }
}

#[test]
fn overlapping_challenges_are_one_offence() {
    let mut chain = Chain::new(3);
    let first = chain.challenge();
    let second = chain.challenge();
    let shares = [0, 1].map(|member| (member, chain.commit(second, member)));
    chain.answer(first, &[0, 1], &[0, 1]);
    for (member, share) in shares {
        chain.sign(second, member, share);
    }
    chain.mine(1);
    assert_eq!(chain.verdicts(second), ["signed", "signed", "absent"]);
    assert_eq!(chain.ledger.offences(MemberIndex(2)).len(), 1);
}

#[test]
fn a_package_counts_only_if_funded_soon_after_its_roster() {
    let mut chain = Chain::new(3);
    let txid = chain.round(&[0, 1]);
    let suspended = chain.ledger.height();
    let package = chain.off_chain(&[0, 1], suspended);
    assert_eq!(chain.verify(&package, None), Err(Tag::RosterUnconfirmed));
    chain.mine(4);
    chain.rejoin(2, txid);
    let fund_by = suspended.plus(30u32);
    chain.mine_to(fund_by.minus(1u32));
    assert_eq!(chain.verify(&package, None), Ok(Some(fund_by)));
    chain.mine(1);
    assert_eq!(chain.verify(&package, None), Err(Tag::RosterTooOld));
    chain.mine(1);
    assert_eq!(chain.verify(&package, Some(fund_by)), Ok(Some(fund_by)));
    assert_eq!(
        chain.verify(&package, Some(fund_by.next())),
        Err(Tag::RosterTooOld)
    );
    assert_eq!(
        chain.verify(&package, Some(suspended)),
        Err(Tag::RosterTooOld)
    );
    let on_chain = chain.get(txid).package(&chain.committee).unwrap();
    assert_eq!(chain.verify(&on_chain, None), Err(Tag::RosterTooOld));
}

#[test]
fn below_min_members_no_challenge_is_valid_until_a_rejoin() {
    let mut chain = Chain::new(3);
    let txid = chain.challenge();
    chain.answer(txid, &[1], &[]);
    assert_eq!(
        chain
            .ledger
            .draft_challenge(&request(&chain.committee))
            .unwrap_err()
            .tag,
        Tag::TooFewMembers
    );
    chain.mine(4);
    chain.rejoin(0, txid);
    let txid = chain.round(&[0, 1]);
    assert_eq!(chain.verdicts(txid), ["signed", "signed", "-"]);
}

#[test]
fn the_stipend_follows_the_fees_that_coinbases_show_down_to_the_floor() {
    let mut chain = Chain::new(2);
    chain.mine_with_fees(30_000);
    chain.mine_with_fees(10_001);
    let stipend = |height| chain.ledger.stipend(Height(height)).map(Amount::to_sat);
    assert_eq!(
        [99, 102, 103, 104, 105].map(stipend),
        [
            None,
            Some(2 * 1_400),
            Some(15 * 1_400),
            Some(21 * 1_400),
            None
        ]
    );

    let mut block = bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin);
    block.txdata[0].output[0].value = Amount::from_sat(312_500_000 + 777);
    assert_eq!(
        BlockDigest::new(block, Height(840_000), bitcoin::Network::Bitcoin, |_| false)
            .fees
            .to_sat(),
        777
    );
}

#[test]
fn a_share_signs_only_with_its_own_commitment_posted_and_the_sign_window_open() {
    let mut chain = Chain::new(3);
    let txid = chain.challenge();
    let posted = chain.commit(txid, 0);
    let unposted = chain.share(txid, 0);
    chain.mine(1);
    let tag = |share: ChainShare| share.sign(chain.get(txid), MemberIndex(0)).unwrap_err().tag;
    assert_eq!(
        (tag(posted), tag(unposted)),
        (Tag::RosterUnconfirmed, Tag::OwnKeyMissing)
    );
}

#[test]
fn a_challenge_in_the_block_of_a_verdict_is_part_of_the_same_outage() {
    let mut chain = Chain::new(3);
    let first = chain.challenge();
    let [a, b] = [0, 1].map(|member| chain.commit(first, member));
    chain.mine_to(chain.get(first).sign_start);
    chain.sign(first, 0, a);
    chain.sign(first, 1, b);
    let second = chain.challenge();
    assert_eq!(chain.get(first).ended, Some(chain.ledger.height()));
    chain.answer(second, &[0, 1], &[0, 1]);
    assert_eq!(
        [first, second].map(|txid| chain.verdicts(txid)[2]),
        ["absent"; 2]
    );
    assert_eq!(chain.ledger.offences(MemberIndex(2)).len(), 1);
}
