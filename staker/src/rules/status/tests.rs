use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash};
use covenant_protocol::BlockRef;

use super::memory::BondMemory;
use super::search::{BlockContents, Goal, Limits, Search};
use super::*;
use crate::Order;
use crate::testing::{self, delegation, order, outpoint};

const CONFIRMED: Height = Height(1_000);

fn contract_of(order: &Order) -> Contract {
    testing::signed(order).bond().contract().clone()
}

fn txid(contract: &Contract, kind: TxKind) -> Txid {
    contract.transaction(kind).compute_txid()
}

/// The status when the stake has been in `stage` for `confirmations` blocks.
fn held(contract: &Contract, stage: Stage, confirmations: u32, waiting: Option<TxKind>) -> Status {
    let observation = Observation::Held {
        coin: StageCoin::expected(contract, stage)[0],
        confirmed_at: CONFIRMED,
        spender: waiting.map(|kind| txid(contract, kind)),
    };
    Status::read(contract, CONFIRMED.plus(confirmations - 1), observation)
}

fn ending_in(contract: &Contract, transactions: &[Transaction]) -> Option<Ending> {
    let block = BlockRef {
        height: CONFIRMED,
        hash: BlockHash::all_zeros(),
    };
    let limits = Limits {
        floor: Height(0),
        ceiling: CONFIRMED,
        committee_start: CONFIRMED,
    };
    let goal = Goal::End { gone: Vec::new() };
    let mut search = Search::new(contract, goal, limits, block, BondMemory::of(contract));
    search.see_block(&BlockContents::new(block, transactions));
    search.ending().unwrap()
}

fn ended_in(contract: &Contract, block: &[Transaction]) -> Status {
    let ending = ending_in(contract, block).unwrap();
    Status::read(contract, CONFIRMED, Observation::Ended(ending))
}

fn slashed_by(contract: &Contract, kind: TxKind) -> Status {
    ended_in(contract, &[contract.transaction(kind).clone()])
}

/// `tx` with another txid, and the same coins.
fn altered(tx: &Transaction) -> Transaction {
    let mut tx = tx.clone();
    tx.output[0].value -= Amount::ONE_SAT;
    tx
}

#[test]
fn the_stake_is_withdrawable_once_it_has_as_many_confirmations_as_its_lock_has_blocks() {
    let contract = contract_of(&order());
    assert_eq!(held(&contract, Stage::Bond, 99, None).state, Place::Bonded);
    assert_eq!(
        held(&contract, Stage::Bond, 100, None).state,
        Place::Withdrawable
    );
    assert_eq!(
        held(&contract, Stage::Unbonding, 9, None).state,
        Place::Unbonding
    );
    assert_eq!(
        held(&contract, Stage::Unbonding, 10, None).state,
        Place::Withdrawable
    );
}

#[test]
fn only_a_rival_of_the_funding_is_about_to_void_it() {
    let contract = contract_of(&order());
    let waiting = |spender| {
        let observation = Observation::NotFunded {
            spenders: vec![spender],
        };
        Status::read(&contract, CONFIRMED, observation).waiting
    };
    assert_eq!(waiting(outpoint(9).txid), Some(Step::Void));
    assert_eq!(waiting(contract.funding().compute_txid()), None);
}

#[test]
fn a_bond_ends_with_the_last_transaction_that_concerns_it() {
    let contract = contract_of(&order());
    let funding = contract.funding().clone();
    let unbond = contract.transaction(TxKind::Unbond).clone();
    let slash = contract.transaction(TxKind::SlashUnbonding).clone();
    let withdrawal = altered(&slash);

    let slashed = ended_in(&contract, &[funding.clone(), unbond.clone(), slash.clone()]);
    assert_eq!(slashed.state, Place::Slashed);
    assert_eq!(slashed.txid, Some(slash.compute_txid()));
    assert!(slashed.was_funded());
    assert_eq!(
        ended_in(&contract, &[unbond, withdrawal]).state,
        Place::Withdrawn
    );

    let voided = ended_in(&contract, &[altered(&funding)]);
    assert_eq!(voided.state, Place::Voided);
    assert!(!voided.was_funded());

    let mut unrelated = funding;
    unrelated.input[0].previous_output = outpoint(9);
    assert_eq!(ending_in(&contract, &[unrelated]), None);
}

#[test]
fn a_slashed_bond_is_paid_out_only_once_a_refund_has_been_taken() {
    let delegated = contract_of(&delegation());
    let with_refund = held(&delegated, Stage::Refund, 500, None);
    assert_eq!(with_refund.state, Place::Slashed);
    assert!(!with_refund.is_paid_out(&delegated));
    assert!(slashed_by(&delegated, TxKind::Slash).is_paid_out(&delegated));

    let own = contract_of(&order());
    assert!(!slashed_by(&own, TxKind::Slash).is_paid_out(&own));
}

#[test]
fn the_slash_follows_the_stake_and_an_unbond_that_waits() {
    let contract = contract_of(&order());
    let cases = [
        (held(&contract, Stage::Bond, 1, None), TxKind::Slash),
        (
            held(&contract, Stage::Bond, 1, Some(TxKind::Slash)),
            TxKind::Slash,
        ),
        (
            held(&contract, Stage::Bond, 1, Some(TxKind::Unbond)),
            TxKind::SlashUnbonding,
        ),
        (
            held(&contract, Stage::Unbonding, 1, None),
            TxKind::SlashUnbonding,
        ),
        (slashed_by(&contract, TxKind::Slash), TxKind::Slash),
        (
            slashed_by(&contract, TxKind::SlashUnbonding),
            TxKind::SlashUnbonding,
        ),
    ];
    for (status, slash) in cases {
        assert_eq!(status.next_slash(&contract), slash, "{status:?}");
    }
}

#[test]
fn a_bump_is_advised_only_for_a_presigned_transaction_that_lacks_nothing_but_fee() {
    let contract = contract_of(&order());
    let unbond = txid(&contract, TxKind::Unbond);
    let bonded = held(&contract, Stage::Bond, 1, None);
    assert_eq!(bonded.remedy(&contract, unbond, true), Some(Remedy::Bump));
    assert_eq!(
        bonded.remedy(&contract, unbond, false),
        Some(Remedy::SeeStatus(bonded))
    );
    assert_eq!(
        bonded.remedy(&contract, outpoint(9).txid, true),
        Some(Remedy::SeeStatus(bonded))
    );

    let unconfirmed = Status::read(&contract, CONFIRMED, Observation::FundingInMempool);
    assert_eq!(
        unconfirmed.remedy(&contract, unbond, true),
        Some(Remedy::AwaitParent)
    );
    let leaving = held(&contract, Stage::Bond, 1, Some(TxKind::Unbond));
    let follower = txid(&contract, TxKind::SlashUnbonding);
    assert_eq!(
        leaving.remedy(&contract, follower, true),
        Some(Remedy::AwaitParent)
    );

    let unbonding = held(&contract, Stage::Unbonding, 1, None);
    assert_eq!(unbonding.remedy(&contract, unbond, false), None);
}
