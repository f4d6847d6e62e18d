//! Members 1 and 2 and the coordinator against member 0.

use super::*;
use crate::wire::{Answer, Commit, Query, Sign};

fn assert_unharmed(chain: &mut Chain) {
    chain.mine(12);
    assert!(chain.ledger.offences(MemberIndex(0)).is_empty());
    for height in (START.0..=chain.ledger.confirmed_height().0)
        .step_by(3)
        .map(Height)
    {
        assert_eq!(
            chain.verify(&chain.off_chain(&[1, 2], height), None),
            Err(Tag::MemberMissing)
        );
    }
}

fn void_tag(chain: &mut Chain, record: &Record, stipends: Vec<TxOut>) -> Tag {
    let txid = chain.post_paying(record, stipends);
    chain.mine(1);
    match &chain.get(txid).state {
        ChallengeState::Void(refusal) => refusal.tag,
        other => panic!("not void: {other:?}"),
    }
}

#[test]
fn forged_and_replayed_records_in_its_name_count_against_nobody() {
    let mut chain = Chain::new(3);
    let earlier = chain.round(&[0, 1, 2]);
    let old = chain.get(earlier).parts[&MemberIndex(0)].clone();
    let txid = chain.challenge();
    // The coordinator picks the id of an off-chain attempt, so it may copy the challenge's.
    let attempt = AttemptId(txid.to_byte_array()[..16].try_into().unwrap());
    let query = Query::Commit(Box::new(Commit {
        attempt,
        as_of: None,
        request: request(&chain.committee),
    }));
    let Answer::Committed(off_chain) = TestSigner::new(&chain.committee, 0).ask(&query) else {
        panic!()
    };
    let forged = chain.share(txid, 1).entry().commitment;
    for commitment in [old.commitment.unwrap().value, *off_chain, forged] {
        chain.post(&Record::commitment(txid, MemberIndex(0), commitment));
    }
    let shares = [0, 1, 2].map(|member| (member, chain.commit(txid, member)));
    chain.mine_to(chain.get(txid).sign_start);
    chain.post(&Record::partials(
        txid,
        MemberIndex(0),
        old.partials.unwrap().value,
    ));
    for (member, share) in shares {
        chain.sign(txid, member, share);
    }
    chain.mine(1);
    assert_eq!(chain.verdicts(txid), ["signed"; 3]);
    assert_unharmed(&mut chain);
}

#[test]
fn conflicting_and_copied_commitments_harm_only_their_posters() {
    let mut chain = Chain::new(3);
    let txid = chain.challenge();
    let honest = chain.share(txid, 0);
    let Commitment { key, .. } = honest.entry().commitment;
    let nonces = chain.share(txid, 2).entry().commitment.nonces;
    let attestation = identity(2).sign(chain.get(txid).context().digest(key, &nonces), &[0; 32]);
    chain.post(&Record::commitment(
        txid,
        MemberIndex(2),
        Commitment {
            key,
            nonces,
            attestation,
        },
    ));
    let _first = chain.commit(txid, 1);
    let second = chain.commit(txid, 1);
    chain.post(&Record::commitment(
        txid,
        MemberIndex(0),
        honest.entry().commitment,
    ));
    chain.mine_to(chain.get(txid).sign_start);
    assert_eq!(
        second
            .sign(chain.get(txid), MemberIndex(1))
            .unwrap_err()
            .tag,
        Tag::OwnKeyMissing
    );
    chain.sign(txid, 0, honest);
    chain.mine_to(chain.get(txid).sign_end);
    assert_eq!(chain.verdicts(txid), ["signed", "refused", "refused"]);
    assert_unharmed(&mut chain);
}

#[test]
fn staying_away_so_that_too_few_commit_is_no_offence_of_the_one_who_came() {
    let mut chain = Chain::new(3);
    let txid = chain.challenge();
    chain.answer(txid, &[0], &[]);
    assert_eq!(chain.verdicts(txid), ["committed", "absent", "absent"]);
    assert_unharmed(&mut chain);
}

#[test]
fn underpaying_stale_and_off_policy_challenges_are_void() {
    let mut chain = Chain::new(3);
    let good = request(&chain.committee);
    let (record, stipends, _) = chain.ledger.draft_challenge(&good).unwrap();
    let mut short = stipends.clone();
    short[0].value -= Amount::ONE_SAT;
    let split = [&short[..], &short[..1]].concat();
    for outputs in [short, split, stipends[1..].to_vec()] {
        assert_eq!(void_tag(&mut chain, &record, outputs), Tag::StipendTooLow);
    }
    let outside = Record::challenge(
        Request {
            fee_sat: 1,
            ..good.clone()
        },
        chain.ledger.height(),
    );
    assert_eq!(
        void_tag(&mut chain, &outside, stipends.clone()),
        Tag::FeeTooLow
    );
    assert_eq!(
        void_tag(&mut chain, &record, stipends.clone()),
        Tag::FeeBlockInvalid,
        "six blocks old"
    );
    let own_block = Record::challenge(good, chain.ledger.height().next());
    assert_eq!(
        void_tag(&mut chain, &own_block, stipends),
        Tag::FeeBlockInvalid
    );
    assert_unharmed(&mut chain);
}

#[test]
fn a_flood_obliges_a_member_to_max_open_challenges_only() {
    let mut chain = Chain::new(3);
    let (record, stipends, _) = chain
        .ledger
        .draft_challenge(&request(&chain.committee))
        .unwrap();
    for _ in 0..9 {
        chain.post_paying(&record, stipends.clone());
    }
    assert_eq!(
        void_tag(&mut chain, &record, stipends),
        Tag::TooManyChallenges
    );
    let open: Vec<_> = chain
        .ledger
        .open_challenges()
        .map(|challenge| challenge.txid)
        .collect();
    assert_eq!(open.len(), 2);
    for txid in open {
        chain.commit(txid, 0);
    }
    assert_unharmed(&mut chain);
}

#[test]
fn a_package_that_names_a_challenge_cannot_leave_out_who_answered_it() {
    let mut chain = Chain::new(3);
    let txid = chain.round(&[0, 1, 2]);
    // The two colluders sign among themselves under the challenge's name.
    let context = chain.get(txid).context();
    let request = request(&chain.committee);
    let shares = [1, 2].map(|member| {
        let seed = chain.vault.fill(|seed| {
            seed[0] = member;
            Ok(())
        });
        let share = share::Share::new(seed.unwrap(), context);
        (share.commitment(&identity(member.into())), share)
    });
    let commitments = shares.each_ref().map(|(commitment, _)| *commitment);
    let session = session::Session::from_commitments(&request, &commitments).unwrap();
    let signatures = session
        .combine(&shares.map(|(_, share)| share.sign(&session).unwrap()))
        .unwrap();
    let members = chain.committee.members()[1..].iter().zip(&commitments);
    let package = Package::assemble(&session.contract, context.attempt, members, &signatures);
    assert_eq!(chain.verify(&package, None), Err(Tag::MemberMissing));
}

#[test]
fn round_2_over_the_wire_finds_no_on_chain_secret() {
    let mut chain = Chain::new(3);
    let txid = chain.challenge();
    let commitments = [0, 1, 2].map(|member| chain.commit(txid, member).entry().commitment);
    let attempt = AttemptId(txid.to_byte_array()[..16].try_into().unwrap());
    let sign = Sign {
        attempt,
        keys: commitments.map(|c| c.key).to_vec(),
        nonces: commitments[1].nonces,
    };
    let answer = TestSigner::new(&chain.committee, 0).ask(&Query::Sign(Box::new(sign)));
    assert!(matches!(
        answer,
        Answer::Refused(Refusal {
            tag: Tag::AttemptUnknown,
            ..
        })
    ));
}
