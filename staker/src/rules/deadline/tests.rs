use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use covenant_protocol::{AttemptId, BlockRef};

use super::*;
use crate::testing;

fn retired(end: u32) -> Committee {
    Committee::clone(&testing::committee()).retired(Some(Height(end)))
}

/// An order that unbonds in 10 blocks.
fn locked(lock: Lock) -> Order {
    Order {
        lock,
        ..testing::order()
    }
}

fn at(height: u32, cause: DeadlineCause) -> Deadline {
    Deadline {
        height: Height(height),
        cause,
    }
}

/// A package of an off-chain attempt that names the roster of block 500.
fn naming_a_roster() -> Package {
    let mut package = testing::signed(&testing::order()).bond().package().clone();
    let roster = BlockRef {
        height: Height(500),
        hash: BlockHash::all_zeros(),
    };
    package.attempt = Attempt::OffChain {
        id: AttemptId([1; 16]),
        as_of: Some(roster),
    };
    package
}

#[test]
fn the_deadlines_own_block_can_hold_the_funding_and_the_next_cannot() {
    let deadline = at(200, DeadlineCause::CommitteeEnd);
    assert_eq!(deadline.check_funding(Height(199)), Ok(()));
    let refusal = deadline.check_funding(Height(200)).unwrap_err();
    assert_eq!(refusal.tag, Tag::CommitteeRetired);
}

#[test]
fn only_the_last_twelve_blocks_are_warned_of() {
    let deadline = at(200, DeadlineCause::RosterAge);
    let warns = [187, 188, 199, 200].map(|tip| deadline.warning(Height(tip)).is_some());
    assert_eq!(warns, [false, true, true, false]);
}

#[test]
fn a_lock_to_a_height_must_have_the_unbonding_delay_left_when_it_is_funded() {
    let package = testing::signed(&locked(Lock::Until(Height(150))));
    let deadline = Deadline::of_verified(&package).unwrap();
    assert_eq!(deadline, at(140, DeadlineCause::LockEnd));
    let refusal = deadline.check_funding(Height(140)).unwrap_err();
    assert_eq!(refusal.tag, Tag::LockTooShort);
    let relative = testing::signed(&testing::order());
    assert_eq!(Deadline::of_verified(&relative), None);
}

#[test]
fn a_roster_ages_only_for_a_package_that_lacks_a_member() {
    let committee = testing::committee();
    let mut package = naming_a_roster();
    assert_eq!(Deadline::offline(&package, Some(&committee), None), None);
    package.members.pop();
    assert_eq!(
        Deadline::offline(&package, Some(&committee), None),
        Some(at(788, DeadlineCause::RosterAge))
    );
}

#[test]
fn of_a_committees_end_a_rosters_age_and_a_note_the_earliest_holds() {
    let mut package = naming_a_roster();
    package.members.pop();
    let deadline =
        |end, noted| Deadline::offline(&package, Some(&retired(end)), Some(Height(noted))).unwrap();
    assert_eq!(deadline(787, 900), at(787, DeadlineCause::CommitteeEnd));
    assert_eq!(deadline(789, 900), at(788, DeadlineCause::RosterAge));
    assert_eq!(deadline(789, 788), at(788, DeadlineCause::RosterAge));
    assert_eq!(deadline(789, 600), at(600, DeadlineCause::Noted));
}

#[test]
fn an_order_is_refused_if_no_block_is_left_for_its_funding() {
    let refusal = |order: &Order, tip| {
        let deadline = Deadline::of_order(order, &retired(200)).unwrap();
        deadline.check_request(Height(tip)).err().map(|it| it.tag)
    };
    let relative = testing::order();
    assert_eq!(refusal(&relative, 199), None);
    assert_eq!(refusal(&relative, 200), Some(Tag::CommitteeRetired));
    let slow_to_unbond = Order {
        unbonding_blocks: Some(30),
        ..locked(Lock::Until(Height(150)))
    };
    assert_eq!(refusal(&slow_to_unbond, 119), None);
    assert_eq!(refusal(&slow_to_unbond, 120), Some(Tag::LockTooShort));
}

#[test]
fn a_challenge_that_cannot_end_before_the_deadline_is_not_posted() {
    let committee = retired(1_000);
    let package = testing::signed(&testing::order());
    let request = package.bond().contract().request();
    let rules = &committee.terms().fallback;
    // Besides the waits, the challenge, the signatures and the funding take a block each.
    let needed = u32::from(rules.commit_blocks) + rules.settling_blocks() + 3;
    let last_tip = Height(1_000 - needed);
    assert_eq!(check_challenge(request, &committee, last_tip), Ok(()));
    assert!(check_challenge(request, &committee, last_tip.next()).is_err());
}

#[test]
fn a_relative_lock_that_does_not_outlast_the_unbonding_delay_is_warned_of() {
    let committee = testing::committee();
    let warns = |blocks| lock_warning(&locked(Lock::Blocks(blocks)), &committee).is_some();
    assert!(warns(10));
    assert!(!warns(11));
}
