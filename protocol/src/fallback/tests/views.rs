//! What the daemons and auditors read from a ledger.

use bitcoin::Network;

use super::*;

#[test]
fn a_challenge_says_what_it_waits_for_until_its_verdict_is_deep() {
    let mut chain = Chain::new(2);
    let txid = chain.challenge();
    let mut seen = Vec::new();
    let _shares = [0, 1].map(|member| chain.commit(txid, member));
    while let Some(status) = chain
        .get(txid)
        .status(&chain.committee, chain.ledger.height())
    {
        seen.push((
            chain.get(txid).state.as_str(),
            status.window,
            status.until_height.0,
            status.height.0,
        ));
        assert_eq!(
            chain.ledger.open_challenges().len(),
            usize::from(status.window != Window::Verdict)
        );
        chain.mine(1);
    }
    seen.dedup_by_key(|seen| seen.0);
    let expected = [
        ("commit", Window::Commit, 107, 103),
        ("confirming", Window::Confirming, 108, 107),
        ("sign", Window::Sign, 111, 108),
        ("failed", Window::Verdict, 112, 111),
    ];
    assert_eq!(
        (seen, chain.ledger.height()),
        (expected.into(), Height(112))
    );
}

#[test]
fn a_verdict_changes_the_signing_roster_and_settles_its_package_only_once_it_is_deep() {
    let mut chain = Chain::new(3);
    let txid = chain.round(&[0, 1]);
    let settled = |chain: &Chain, wanted| {
        chain
            .ledger
            .settled_packages(move |_| wanted)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (chain.ledger.signing_roster(), settled(&chain, true)),
        ((chain.committee.indices().collect(), None), vec![])
    );
    assert_eq!(
        chain
            .ledger
            .suspension(MemberIndex(2))
            .map(|offence| offence.challenge),
        Some(txid)
    );
    let verdict = chain.ledger.block(chain.ledger.height());
    chain.mine(1);
    assert_eq!(
        chain.ledger.signing_roster(),
        (vec![MemberIndex(0), MemberIndex(1)], verdict)
    );
    assert_eq!(
        (settled(&chain, true), settled(&chain, false)),
        (
            Vec::from_iter(chain.get(txid).package(&chain.committee)),
            vec![]
        )
    );

    let mut chain = Chain::new(2);
    let txid = chain.round(&[0, 1]);
    chain.mine_to(chain.get(txid).record.height.plus(29u32));
    assert_eq!(settled(&chain, true).len(), 1);
    chain.mine(1);
    assert_eq!(settled(&chain, true), []);
}

#[test]
fn a_retired_committees_bond_counts_only_if_it_is_or_can_be_funded_by_the_end() {
    let mut chain = Chain::new(2);
    let package = sign_among(&chain.committee, &request(&chain.committee), &[0, 1], None);
    let end = Height(103);
    chain.committee = Arc::new(Committee::clone(&chain.committee).retired(Some(end)));
    assert_eq!(
        [None, Some(end), Some(end.next())].map(|funded| chain.verify(&package, funded)),
        [Ok(Some(end)), Ok(Some(end)), Err(Tag::CommitteeRetired)]
    );
    assert_eq!(
        [Height(102), end].map(|tip| chain.committee.check_serving(Some(tip)).is_ok()),
        [true, false]
    );
    chain.mine(1);
    assert_eq!(chain.verify(&package, None), Err(Tag::CommitteeRetired));
    assert!(
        package
            .verify(
                &chain.committee,
                Some(&Evidence {
                    ledger: &chain.ledger,
                    funded: None,
                    spent: true
                })
            )
            .is_ok()
    );
    assert_eq!(
        package.verify(&chain.committee, None).unwrap_err().tag,
        Tag::NeedsNode
    );
}

#[test]
fn a_ledger_is_a_fold_that_can_begin_again() {
    let mut chain = Chain::new(3);
    chain.round(&[0, 1]);
    let mut again = chain.ledger.restarted();
    assert_eq!(
        (again.height(), again.start_height(), again.owner()),
        (Height(99), START, chain.committee.id().to_string())
    );
    for block in &chain.blocks {
        again.take_block(block);
    }
    assert_eq!(
        (
            again.roster_at(again.height()).len(),
            again.interest_blocks()
        ),
        (2, 4 + 1 + 3 + 2 * 2)
    );
    assert!(!again.wants(&chain.blocks[3].transactions[0]));
}

#[test]
fn a_digest_has_the_fees_beyond_the_subsidy_and_the_transactions_that_concern_us() {
    let mut block = bitcoin::constants::genesis_block(Network::Regtest);
    let record = Record::consumer(vec![1]);
    let carrier = Chain::new(2)
        .carry(Carrier::Whole.scripts(&record), vec![])
        .remove(0);
    let coin = |vout| OutPoint::new(Txid::all_zeros(), vout);
    block.txdata[0].output.push(carrier.output[0].clone());
    block.txdata.extend([
        transaction(coin(1), vec![]),
        carrier.clone(),
        transaction(coin(2), vec![]),
    ]);
    let digest = |network, height| {
        BlockDigest::new(block.clone(), Height(height), network, |tx| {
            tx.input[0].previous_output == coin(2)
        })
    };
    assert_eq!(digest(Network::Regtest, 1).transactions, block.txdata[2..]);
    let fees = [
        (Network::Regtest, 149),
        (Network::Regtest, 150),
        (Network::Bitcoin, 209_999),
        (Network::Bitcoin, 420_000),
    ]
    .map(|(network, height)| digest(network, height).fees.to_btc());
    assert_eq!(fees, [0.0, 25.0, 0.0, 37.5]);
    assert_eq!(
        (record.consumer_payload(), record.request()),
        (Some(&[1][..]), None)
    );
    let request = request(&committee(2));
    assert_eq!(
        Record::challenge(request.clone(), START).request(),
        Some(&request)
    );
}

#[test]
fn only_its_own_complete_challenge_is_a_packages_roster_and_a_void_one_waits_for_nothing() {
    let mut chain = Chain::new(3);
    let complete = chain.round(&[0, 1, 2]);
    let mut package = chain.get(complete).package(&chain.committee).unwrap();
    assert!(chain.ledger.roster_of(&package).is_ok());
    assert!(
        chain
            .ledger
            .roster_of(&Package {
                id: RequestId([0; 32]),
                ..package.clone()
            })
            .is_err()
    );
    package.attempt = Attempt::OnChain {
        challenge: chain.challenge(),
    };
    assert_eq!(
        chain.ledger.roster_of(&package).unwrap_err().tag,
        Tag::RosterUnconfirmed
    );

    let unpaid = chain.post(&chain.ledger.draft_challenge(&package.request).unwrap().0);
    chain.mine(1);
    assert_eq!(
        (
            chain.get(unpaid).state.as_str(),
            chain
                .get(unpaid)
                .status(&chain.committee, chain.ledger.height())
        ),
        ("void", None)
    );
}

#[test]
fn a_verified_package_names_the_members_that_it_lacks() {
    let mut chain = Chain::new(3);
    let txid = chain.round(&[0, 2]);
    chain.mine(2);
    let package = chain.get(txid).package(&chain.committee).unwrap();
    let evidence = Evidence {
        ledger: &chain.ledger,
        funded: None,
        spent: false,
    };
    assert_eq!(
        package
            .verify(&chain.committee, Some(&evidence))
            .unwrap()
            .excluded(),
        chain.committee.names([MemberIndex(1)])
    );
}

#[test]
fn a_challenge_lasts_both_windows_and_the_wait_between_and_is_of_interest_for_two_depths_more() {
    let mut terms = terms();
    terms.fallback = Rules {
        commit_blocks: 36,
        sign_blocks: 24,
        confirmations: 6,
        max_fee_age: 36,
        ..terms.fallback
    };
    terms.policy.max_roster_age = 288;
    assert_eq!(terms.fallback.length_blocks(), 65);
    let committee = Committee::new(terms, members(3), coordinators()).unwrap();
    assert_eq!(Ledger::new(Arc::new(committee)).interest_blocks(), 77);
}

#[test]
fn a_ledger_lists_neither_another_committees_challenge_nor_a_consumers_record() {
    let mut chain = Chain::new(3);
    let record = Record::consumer(vec![7, 8]);
    assert_eq!(record.encode(), [5, 7, 8]);
    assert_eq!(
        Record::decode(&[5, 7, 8]).unwrap().consumer_payload(),
        Some(&[7, 8][..])
    );
    let foreign = Record::challenge(request(&committee(2)), START);
    assert_eq!(foreign.consumer_payload(), None);
    let txids = [chain.post(&record), chain.post(&foreign)];
    chain.mine(1);
    assert!(
        txids
            .iter()
            .all(|&txid| chain.ledger.challenge(txid).is_none())
    );
}
