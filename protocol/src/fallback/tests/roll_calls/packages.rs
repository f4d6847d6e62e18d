//! Packages of a committee in which some members are suspended.

use super::*;

fn exclusions(chain: &Chain, package: &Package) -> Vec<Exclusion> {
    let evidence = Evidence {
        ledger: &chain.ledger,
        funded: None,
        spent: false,
    };
    let verified = package.verify(&chain.committee, Some(&evidence));
    verified.unwrap().exclusions().to_vec()
}

fn absent(name: &str, by: ExcludedBy, txid: Txid, height: u32) -> Exclusion {
    Exclusion {
        name: name.parse().unwrap(),
        by,
        txid,
        verdict: Verdict::Absent,
        height: Height(height),
    }
}

#[test]
fn a_package_may_lack_a_member_once_its_missed_roll_call_is_deep() {
    let mut chain = Chain::of(calling_committee(3));
    let txid = miss_call(&mut chain, &[2]);
    let end = chain.ledger.height();
    let package = chain.off_chain(&[0, 1], end);
    assert_eq!(chain.verify(&package, None), Err(Tag::RosterUnconfirmed));
    chain.mine(1);
    assert_eq!(chain.verify(&package, None), Ok(Some(end.plus(30u32))));
    assert_eq!(
        exclusions(&chain, &package),
        [absent("m2", ExcludedBy::RollCall, txid, 108)]
    );

    let while_open = chain.off_chain(&[0, 1], end.minus(1u32));
    assert_eq!(chain.verify(&while_open, None), Err(Tag::MemberMissing));
    let without_another = chain.off_chain(&[0, 2], end);
    assert_eq!(
        chain.verify(&without_another, None),
        Err(Tag::MemberMissing)
    );
}

#[test]
fn a_challenges_package_names_what_excluded_each_missing_member() {
    let mut chain = Chain::of(calling_committee(5));
    let earlier = chain.round(&[0, 1, 2, 3]);
    let roll_call = miss_call(&mut chain, &[3]);
    let challenge = chain.round(&[0, 1]);
    let package = chain.get(challenge).package(&chain.committee).unwrap();
    // A later rejoin changes nothing in what the package rests on.
    chain.rejoin(3, roll_call);
    let expected = [
        absent("m2", ExcludedBy::Challenge, challenge, 122),
        absent("m3", ExcludedBy::RollCall, roll_call, 115),
        absent("m4", ExcludedBy::Challenge, earlier, 109),
    ];
    assert_eq!(exclusions(&chain, &package), expected);
}

#[test]
fn suspended_signers_count_towards_min_members_in_either_format() {
    for committee in [committee(4), calling_committee(4)] {
        let mut chain = Chain::of(committee);
        let challenge = chain.challenge();
        chain.answer(challenge, &[0], &[]);
        let verdict = chain.ledger.height();
        chain.mine(1);
        assert_eq!(chain.roster(), [0]);

        let verify = |signers: &[u16]| chain.verify(&chain.off_chain(signers, verdict), None);
        let fund_by = Some(verdict.plus(30u32));
        assert_eq!(verify(&[0, 3]), Ok(fund_by));
        assert_eq!(verify(&[0, 1, 3]), Ok(fund_by));
        // They never stand in for a member of the roster.
        assert_eq!(verify(&[1, 2, 3]), Err(Tag::MemberMissing));
    }
}

#[test]
fn a_package_with_every_member_needs_no_node_whatever_block_it_names() {
    let mut chain = Chain::of(calling_committee(3));
    miss_call(&mut chain, &[1, 2]);
    let package = chain.off_chain(&[0, 1, 2], chain.ledger.height());
    let verified = package.verify(&chain.committee, None).unwrap();
    assert_eq!(verified.fund_by(), None);
    assert_eq!(verified.exclusions(), []);
    // The block is not confirmed, and the funding comes long after it.
    assert_eq!(chain.verify(&package, Some(Height(9_000))), Ok(None));
}

#[test]
fn a_ledger_of_format_2_excuses_nobody_in_the_committee_of_format_1_with_the_same_members() {
    let mut chain = Chain::of(calling_committee(3));
    miss_call(&mut chain, &[2]);
    chain.mine(1);
    chain.committee = committee(3);
    let package = chain.off_chain(&[0, 1], chain.ledger.confirmed_height());
    assert_eq!(chain.verify(&package, None), Err(Tag::WrongCommittee));
}
