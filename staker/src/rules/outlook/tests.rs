use bitcoin::Sequence;
use covenant_protocol::{Lock, Tag};

use super::*;
use crate::Order;
use crate::rules::deadline::DeadlineCause;
use crate::rules::status::{Observation, Step};
use crate::testing;

const DEADLINE: Deadline = Deadline {
    height: Height(200),
    cause: DeadlineCause::CommitteeEnd,
};

fn bond(order: &Order) -> Bond {
    testing::signed(order).bond().clone()
}

fn status(bond: &Bond, state: Place, tip: u32) -> Status {
    let mut status = Status::read(bond.contract(), Height(tip), Observation::FundingInMempool);
    status.state = state;
    status
}

/// A valid package with [`DEADLINE`], on a node that is level.
fn findings() -> Findings {
    Findings {
        deadline: Some(DEADLINE),
        review: Review::Passed,
        likely_tip: Height(0),
    }
}

fn prospect(bond: &Bond, status: &Status) -> Prospect {
    Outlook::judge(bond, status, findings()).prospect
}

#[test]
fn a_funding_that_is_in_no_block_is_late_once_the_deadlines_block_is_mined() {
    let bond = bond(&testing::order());
    let at = |state, tip| prospect(&bond, &status(&bond, state, tip));
    assert_eq!(at(Place::Unfunded, 199), Prospect::Fundable);
    assert_eq!(at(Place::Unfunded, 200), Prospect::Expired);
    assert_eq!(at(Place::InMempool, 199), Prospect::Waiting);
    assert_eq!(at(Place::InMempool, 200), Prospect::WaitingLate);
}

#[test]
fn a_delegation_without_its_owners_signatures_is_told_without_a_committee_file() {
    let bond = bond(&testing::delegation());
    for state in [Place::Unfunded, Place::InMempool, Place::Bonded] {
        let outlook = Outlook::unchecked(&bond, &status(&bond, state, 150));
        assert_eq!(outlook.prospect, Prospect::NeedsPresigning);
    }
}

#[test]
fn a_bond_is_judged_by_the_block_of_its_funding_however_long_ago_that_was() {
    let bond = bond(&testing::order());
    let funded_in = |height| {
        let mut status = status(&bond, Place::Bonded, 250);
        status.since_height = Some(Height(height));
        prospect(&bond, &status)
    };
    assert_eq!(funded_in(200), Prospect::InTime);
    assert_eq!(funded_in(201), Prospect::Late);
}

#[test]
fn without_the_committees_file_nothing_is_fundable_and_a_lock_still_expires() {
    let bond = bond(&Order {
        lock: Lock::Until(Height(150)),
        ..testing::order()
    });
    let at = |tip| Outlook::unchecked(&bond, &status(&bond, Place::Unfunded, tip)).prospect;
    assert_eq!(at(139), Prospect::Unknown(Doubt::NoCommittee));
    assert_eq!(at(140), Prospect::Expired);
}

#[test]
fn a_bond_whose_coin_is_contested_or_missing_is_not_fundable() {
    let bond = bond(&testing::order());
    let mut contested = status(&bond, Place::Unfunded, 150);
    contested.waiting = Some(Step::Void);
    assert_eq!(prospect(&bond, &contested), Prospect::Contested);

    let coin = testing::outpoint(7);
    let mut orphaned = status(&bond, Place::Unfunded, 150);
    orphaned.missing_coin = Some(coin);
    let doubt = Doubt::MissingCoin(coin);
    assert_eq!(prospect(&bond, &orphaned), Prospect::Unknown(doubt));
}

#[test]
fn a_package_that_does_not_verify_is_invalid_wherever_it_is() {
    let bond = bond(&testing::order());
    let refusal = Refusal::new(Tag::MemberMissing, "m2 did not sign");
    for state in [Place::Unfunded, Place::InMempool, Place::Bonded] {
        let findings = Findings {
            review: Review::Failed(refusal.clone()),
            ..findings()
        };
        let outlook = Outlook::judge(&bond, &status(&bond, state, 150), findings);
        assert_eq!(outlook.prospect, Prospect::Invalid(refusal.clone()));
    }
}

#[test]
fn a_delegation_needs_its_owners_signatures_unless_it_is_too_late_for_them() {
    let mut bond = bond(&testing::delegation());
    let in_time = status(&bond, Place::Unfunded, 150);
    let too_late = status(&bond, Place::Unfunded, 200);
    assert_eq!(prospect(&bond, &in_time), Prospect::NeedsPresigning);
    assert_eq!(prospect(&bond, &too_late), Prospect::Expired);
    bond.presign(&testing::owner()).unwrap();
    assert_eq!(prospect(&bond, &in_time), Prospect::Fundable);
}

#[test]
fn a_node_that_may_have_missed_the_deadline_cannot_tell() {
    let bond = bond(&testing::order());
    let chain_at = |height| {
        let findings = Findings {
            likely_tip: Height(height),
            ..findings()
        };
        Outlook::judge(&bond, &status(&bond, Place::Unfunded, 196), findings).prospect
    };
    assert_eq!(chain_at(199), Prospect::Fundable);
    assert_eq!(chain_at(200), Prospect::Unknown(Doubt::NodeBehind));
}

#[test]
fn headers_and_a_stale_tip_show_that_the_chain_is_further() {
    let tip = Height(100);
    assert_eq!(likely_tip(tip, Height(104), None), Height(104));
    assert_eq!(likely_tip(tip, tip, Some(2 * 3_600)), tip);
    assert_eq!(likely_tip(tip, tip, Some(24 * 3_600)), Height(244));
    assert_eq!(likely_tip(tip, tip, Some(u64::MAX)), Height(u32::MAX));
}

#[test]
fn a_fundings_lock_time_binds_only_if_an_input_enables_it() {
    let mut tx = testing::draft().transaction().clone();
    tx.lock_time = LockTime::from_consensus(300);
    assert_eq!(lock_height(&tx), None);
    tx.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    assert_eq!(lock_height(&tx), Some(Height(300)));
}
