//! Who signs which spend, and what counts as a spend of the bond.

use bitcoin::Witness;

use super::*;
use crate::testing::{self, delegation, order, owner, signed_by_wallet, validator};

/// `spend` as a wallet returns it that adds a signature and strips every other field.
fn signed_outside(spend: &Spend, key: &IdentityKey) -> Psbt {
    let input = &spend.psbt.inputs[0];
    let leaf = input.tap_key_origins[&key.public().0].0[0];
    let spent = [input.witness_utxo.clone().unwrap()];
    let signature = key
        .sign_leaf(&spend.psbt.unsigned_tx, 0, &spent, leaf)
        .unwrap();
    let mut psbt = Psbt::from_unsigned_tx(spend.psbt.unsigned_tx.clone()).unwrap();
    psbt.inputs[0]
        .tap_script_sigs
        .insert((key.public().0, leaf), signature);
    psbt
}

#[test]
fn the_validator_unbonds_its_own_bond_and_the_owner_a_delegation() {
    let cases = [
        (order(), validator(), owner(), "validator"),
        (delegation(), owner(), validator(), "owner"),
    ];
    for (order, right, wrong, needed) in cases {
        let spend = Spend::presigned(testing::signed(&order).bond(), TxKind::Unbond);
        assert!(matches!(
            spend.clone().sign(&wrong),
            Err(StakerError::WrongKey { role, .. }) if role == needed
        ));
        assert!(spend.sign(&right).is_ok());
    }
}

#[test]
fn a_signer_may_strip_the_committees_signature() {
    let package = testing::signed(&order());
    let spend = Spend::presigned(package.bond(), TxKind::Unbond);
    let completed = complete(package.bond(), signed_outside(&spend, &validator()).into());
    assert_eq!(completed.unwrap(), spend.sign(&validator()).unwrap());
}

#[test]
fn a_signature_that_leaves_the_outputs_open_is_refused() {
    let package = testing::signed(&order());
    let mut tx = Spend::presigned(package.bond(), TxKind::Unbond)
        .sign(&validator())
        .unwrap();
    let mut stack = tx.input[0].witness.to_vec();
    stack[0].push(TapSighashType::None as u8);
    tx.input[0].witness = Witness::from_slice(&stack);
    assert!(matches!(
        complete(package.bond(), tx.into()),
        Err(SignedError::PartialSighash)
    ));
}

#[test]
fn the_funding_and_a_strangers_transaction_are_no_spends_of_the_bond() {
    let package = testing::signed(&order());
    let bond = package.bond();
    let funding = signed_by_wallet(bond.contract().funding());
    let payment = signed_by_wallet(testing::draft().transaction());
    assert!(matches!(
        complete(bond, funding),
        Err(SignedError::FundingNotSpend)
    ));
    assert!(matches!(
        complete(bond, payment),
        Err(SignedError::ForeignSpend)
    ));
}

#[test]
fn a_delegations_slash_is_not_handed_to_a_wallet() {
    let package = testing::signed(&delegation());
    let for_wallet =
        |kind| Spend::presigned(package.bond(), kind).wallet_psbt(&KeyOrigins::default());
    assert!(for_wallet(TxKind::Slash).is_none());
    assert!(for_wallet(TxKind::Unbond).is_some());
}

#[test]
fn the_owners_signatures_are_taken_from_both_psbts_in_any_order() {
    let mut bond = testing::signed(&delegation()).bond().clone();
    let mut signed = Vec::new();
    for kind in SLASHES {
        signed.insert(
            0,
            signed_outside(&Spend::for_owner(&bond, kind), &owner()).into(),
        );
    }
    assert!(matches!(
        owner_signature(&bond, TxKind::Slash, &signed[..1]),
        Err(SignedError::SlashMissing(TxKind::Slash))
    ));
    let signatures = owner_signatures(&bond, &signed).unwrap();
    assert_eq!(bond.add_owner_signatures(signatures), Ok(()));
}

#[test]
fn a_renewal_is_a_funding_and_is_not_sent_as_a_withdrawal() {
    let package = testing::signed(&order());
    let mut renewal = package
        .bond()
        .contract()
        .transaction(TxKind::Unbond)
        .clone();
    renewal.input[0].sequence = bitcoin::Sequence::from_height(100);
    assert!(matches!(
        complete(package.bond(), renewal.into()),
        Err(SignedError::FundingNotSpend)
    ));
}
