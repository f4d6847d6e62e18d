//! Every state in which a signer returns a spend of a bond.

use bitcoin::key::Keypair;
use bitcoin::{Amount, FeeRate, Network, psbt};
use covenant_protocol::taproot::sighash;
use covenant_protocol::{Bond, Height, Stage, TxKind};

use super::*;
use crate::rules::spend::{SLASHES, complete, owner_signatures};
use crate::testing::{self, delegation, order, outpoint, owner, validator};
use crate::{BondCoin, KeyOrigins, Spend};

/// The secrets of `testing`'s keys, for signing in ways that the project's own key type does not.
const VALIDATOR: [u8; 32] = [100; 32];
const OWNER: [u8; 32] = [101; 32];

fn pair(secret: [u8; 32]) -> Keypair {
    Keypair::from_seckey_slice(&SECP, &secret).unwrap()
}

fn leaf_of(input: &psbt::Input) -> TapLeafHash {
    let (script, version) = input.tap_scripts.values().next().unwrap();
    TapLeafHash::from_script(script, *version)
}

fn sign(
    psbt: &Psbt,
    index: usize,
    pair: &Keypair,
    leaf: Option<TapLeafHash>,
    sighash_type: TapSighashType,
) -> Signature {
    let inputs = psbt.inputs.iter();
    let coins: Vec<_> = inputs
        .map(|input| input.witness_utxo.clone().unwrap())
        .collect();
    let digest = sighash(&psbt.unsigned_tx, index, &coins, leaf, sighash_type).unwrap();
    Signature {
        signature: SECP.sign_schnorr_no_aux_rand(&Message::from_digest(digest), pair),
        sighash_type,
    }
}

fn sign_leaves(psbt: &Psbt, secret: [u8; 32], sighash_type: TapSighashType) -> Vec<Signature> {
    let mut signatures = Vec::new();
    for (index, input) in psbt.inputs.iter().enumerate() {
        let leaf = Some(leaf_of(input));
        signatures.push(sign(psbt, index, &pair(secret), leaf, sighash_type));
    }
    signatures
}

/// What a signer makes of an input and of its signature by this key.
type Habit = fn(&psbt::Input, XOnlyPublicKey, Signature) -> psbt::Input;

fn keeping_all(input: &psbt::Input, key: XOnlyPublicKey, signature: Signature) -> psbt::Input {
    let mut signed = input.clone();
    signed
        .tap_script_sigs
        .insert((key, leaf_of(input)), signature);
    signed
}

fn trimming(input: &psbt::Input, key: XOnlyPublicKey, signature: Signature) -> psbt::Input {
    psbt::Input {
        tap_script_sigs: [((key, leaf_of(input)), signature)].into(),
        ..psbt::Input::default()
    }
}

fn finalised(input: &psbt::Input, mut items: Vec<Vec<u8>>) -> psbt::Input {
    let (control, (script, _)) = input.tap_scripts.first_key_value().unwrap();
    items.extend([script.to_bytes(), control.serialize()]);
    psbt::Input {
        final_script_witness: Some(Witness::from_slice(&items)),
        ..psbt::Input::default()
    }
}

fn finalising_alone(input: &psbt::Input, _: XOnlyPublicKey, signature: Signature) -> psbt::Input {
    finalised(input, vec![signature.to_vec()])
}

fn finalising_backwards(input: &psbt::Input, _: XOnlyPublicKey, own: Signature) -> psbt::Input {
    let signatures = input.tap_script_sigs.values().chain([&own]);
    finalised(
        input,
        signatures.map(|signature| signature.to_vec()).collect(),
    )
}

fn finalising_without_leaf(_: &psbt::Input, _: XOnlyPublicKey, own: Signature) -> psbt::Input {
    psbt::Input {
        final_script_witness: Some(Witness::from_slice(&[own.to_vec()])),
        ..psbt::Input::default()
    }
}

const HABITS: [Habit; 5] = [
    keeping_all,
    trimming,
    finalising_alone,
    finalising_backwards,
    finalising_without_leaf,
];

/// `ours` with one of `signatures` for each input: as each habit leaves it, and as a transaction.
fn returned(ours: &Psbt, secret: [u8; 32], signatures: &[Signature]) -> Vec<Signed> {
    let key = pair(secret).x_only_public_key().0;
    let with_habit = |habit: Habit| {
        let mut psbt = ours.clone();
        for (input, &signature) in psbt.inputs.iter_mut().zip(signatures) {
            *input = habit(input, key, signature);
        }
        psbt
    };
    let mut states: Vec<_> = HABITS.map(with_habit).map(Signed::from).into();
    states.push(
        with_habit(finalising_alone)
            .extract_tx_unchecked_fee_rate()
            .into(),
    );
    states
}

fn signed_plainly(ours: &Psbt, secret: [u8; 32]) -> Vec<Signed> {
    returned(
        ours,
        secret,
        &sign_leaves(ours, secret, TapSighashType::Default),
    )
}

/// Takes the stake, and then any `strays`.
fn withdrawal(bond: &Bond, strays: u8) -> Spend {
    let contract = bond.contract();
    let stake = BondCoin {
        stage: Stage::Bond,
        outpoint: contract.outpoint(Stage::Bond),
        value: contract.amount(Stage::Bond),
        free_at: Height(0),
    };
    let mut coins = vec![stake];
    coins.extend((0..strays).map(|number| BondCoin {
        stage: Stage::Unbonding,
        outpoint: outpoint(number),
        value: Amount::from_sat(70_000),
        ..stake
    }));
    let to = testing::wallet_key()
        .public()
        .wallet_address(Network::Regtest);
    let rate = FeeRate::from_sat_per_vb_u32(2);
    Spend::withdrawal(bond, &coins, Height(300), &to, rate).unwrap()
}

#[test]
fn every_state_of_a_spend_gives_the_witness_that_miniscript_builds() {
    let own = testing::signed(&order()).bond().clone();
    let delegated = testing::signed(&delegation()).bond().clone();
    let spends = [
        (
            &own,
            Spend::presigned(&own, TxKind::Unbond),
            VALIDATOR,
            validator(),
        ),
        (
            &own,
            Spend::presigned(&own, TxKind::SlashUnbonding),
            VALIDATOR,
            validator(),
        ),
        (&own, withdrawal(&own, 0), OWNER, owner()),
        (
            &delegated,
            Spend::presigned(&delegated, TxKind::Unbond),
            OWNER,
            owner(),
        ),
    ];
    for (bond, spend, secret, key) in spends {
        let states = signed_plainly(spend.psbt(), secret);
        let expected = spend.sign(&key).unwrap();
        for (state, signed) in states.into_iter().enumerate() {
            assert_eq!(complete(bond, signed).unwrap(), expected, "state {state}");
        }
    }
}

#[test]
fn a_withdrawal_of_stray_coins_is_finished_once_the_real_coins_are_known() {
    let package = testing::signed(&order());
    let spend = withdrawal(package.bond(), 2);
    let expected = spend.clone().sign(&owner()).unwrap();
    let states = signed_plainly(spend.psbt(), OWNER);
    assert!(matches!(
        complete(package.bond(), states[1].clone()),
        Err(SignedError::UnknownCoin(coin)) if coin == outpoint(0)
    ));
    for mut signed in states {
        for (index, input) in spend.psbt().inputs.iter().enumerate() {
            signed.set_spent(index, input.witness_utxo.clone().unwrap());
        }
        assert_eq!(complete(package.bond(), signed).unwrap(), expected);
    }
    assert_eq!(
        complete(package.bond(), expected.clone().into()).unwrap(),
        expected
    );
}

#[test]
fn a_signature_for_a_misstated_amount_is_refused() {
    let package = testing::signed(&order());
    let mut psbt = withdrawal(package.bond(), 0).psbt().clone();
    psbt.inputs[0].witness_utxo.as_mut().unwrap().value -= Amount::ONE_SAT;
    for signed in signed_plainly(&psbt, OWNER) {
        assert!(matches!(
            complete(package.bond(), signed),
            Err(SignedError::Signature { fault, .. })
                if fault == SignatureFault::Invalid(owner().public())
        ));
    }
}

#[test]
fn a_withdrawal_is_taken_only_with_a_sighash_that_covers_all_of_it() {
    use TapSighashType::*;
    let package = testing::signed(&order());
    let spend = withdrawal(package.bond(), 0);
    for sighash_type in [
        All,
        None,
        Single,
        AllPlusAnyoneCanPay,
        NonePlusAnyoneCanPay,
        SinglePlusAnyoneCanPay,
    ] {
        let signatures = sign_leaves(spend.psbt(), OWNER, sighash_type);
        for signed in returned(spend.psbt(), OWNER, &signatures) {
            let outcome = complete(package.bond(), signed);
            match sighash_type {
                All => assert!(outcome.is_ok()),
                _ => assert!(matches!(outcome, Err(SignedError::PartialSighash))),
            }
        }
    }
}

#[test]
fn a_key_path_a_tweaked_key_and_another_key_are_each_named() {
    let package = testing::signed(&order());
    let ours = package.bond().psbt(TxKind::Unbond);
    let leaf = Some(leaf_of(&ours.inputs[0]));
    let tweaked = |root| pair(VALIDATOR).tap_tweak(&SECP, root).to_keypair();
    let root = ours.inputs[0].tap_merkle_root;
    let mistakes = [
        (tweaked(root), None, SignatureFault::KeyPath),
        (tweaked(None), None, SignatureFault::KeyPath),
        (pair(VALIDATOR), None, SignatureFault::KeyPath),
        (tweaked(root), leaf, SignatureFault::TweakedKey),
        (tweaked(None), leaf, SignatureFault::TweakedKey),
        (
            pair(OWNER),
            leaf,
            SignatureFault::Invalid(validator().public()),
        ),
    ];
    for (pair, leaf, named) in mistakes {
        let signature = sign(&ours, 0, &pair, leaf, TapSighashType::Default);
        let mut as_key_path = ours.clone();
        as_key_path.inputs[0].tap_key_sig = Some(signature);
        let mut states = returned(&ours, VALIDATOR, &[signature]);
        states.push(as_key_path.into());
        for signed in states {
            assert!(matches!(
                complete(package.bond(), signed),
                Err(SignedError::Signature { input: 0, fault }) if fault == named
            ));
        }
    }
}

#[test]
fn the_committees_signature_alone_is_no_signature_of_the_staker() {
    let package = testing::signed(&order());
    let ours = package.bond().psbt(TxKind::Unbond);
    let committee = ours.inputs[0].tap_script_sigs.values().next().unwrap();
    let mut finalised_unsigned = ours.clone();
    finalised_unsigned.inputs[0] = finalised(&ours.inputs[0], vec![committee.to_vec()]);
    for psbt in [ours, finalised_unsigned] {
        assert!(matches!(
            complete(package.bond(), psbt.into()),
            Err(SignedError::Unsigned { input: 0 })
        ));
    }
}

#[test]
fn the_owners_signatures_are_taken_from_every_state_in_either_order() {
    let mut bond = testing::signed(&delegation()).bond().clone();
    let [slashes, unbondings] =
        SLASHES.map(|kind| signed_plainly(Spend::for_owner(&bond, kind).psbt(), OWNER));
    for (slash, unbonding) in slashes.into_iter().zip(unbondings) {
        let signatures = owner_signatures(&bond, &[unbonding, slash]).unwrap();
        // From the second round on, the bond holds these very signatures already.
        assert_eq!(bond.add_owner_signatures(signatures), Ok(()));
    }
}

#[test]
fn a_delegations_slash_is_taken_whole_but_not_with_the_owners_signature_alone() {
    let mut bond = testing::signed(&delegation()).bond().clone();
    let presigned = signed_plainly(Spend::for_owner(&bond, TxKind::Slash).psbt(), OWNER);
    bond.presign(&owner()).unwrap();
    for signed in presigned {
        assert!(matches!(
            complete(&bond, signed),
            Err(SignedError::EncryptedSlash)
        ));
    }
    let slash = Spend::presigned(&bond, TxKind::Slash)
        .sign(&validator())
        .unwrap();
    assert_eq!(complete(&bond, slash.clone().into()).unwrap(), slash);
}

#[test]
fn a_transaction_that_the_signer_has_changed_is_refused() {
    let package = testing::signed(&order());
    let spend = withdrawal(package.bond(), 0);
    let mut changed = spend.psbt().clone();
    changed.unsigned_tx.output[0].value -= Amount::ONE_SAT;
    assert!(matches!(
        finish(spend.psbt(), &signed_plainly(&changed, OWNER)[0]),
        Err(SignedError::OtherTransaction { .. })
    ));
}

/// OKX's library tweaks its key if there is a Merkle root. If there is no internal key, it puts its
/// own there.
#[test]
fn an_exported_psbt_has_one_leaf_and_the_internal_key_but_no_merkle_root() {
    let own = testing::signed(&order()).bond().clone();
    let delegated = testing::signed(&delegation()).bond().clone();
    let spends = [
        Spend::presigned(&own, TxKind::Unbond),
        Spend::presigned(&own, TxKind::Slash),
        Spend::presigned(&delegated, TxKind::Unbond),
        Spend::for_owner(&delegated, TxKind::Slash),
        withdrawal(&own, 2),
    ];
    for spend in spends {
        let exported = spend.wallet_psbt(&KeyOrigins::default()).unwrap();
        for (input, stored) in exported.inputs.iter().zip(&spend.psbt().inputs) {
            assert!(stored.tap_merkle_root.is_some());
            assert_eq!(input.tap_merkle_root, None);
            assert!(input.tap_internal_key.is_some());
            assert_eq!(input.tap_scripts.len(), 1);
        }
    }
}
