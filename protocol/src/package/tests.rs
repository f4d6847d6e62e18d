use bitcoin::{Amount, Psbt, Witness, consensus};
use miniscript::psbt::PsbtExt;

use crate::taproot::SECP;
use crate::testing::*;
use crate::*;

fn package() -> Package {
    let committee = committee(3);
    sign_among(&committee, &request(&committee), &[0, 1, 2], None)
}

fn refusal(change: impl FnOnce(&mut Package)) -> Tag {
    let mut package = package();
    change(&mut package);
    package.verify(&committee(3), None).unwrap_err().tag
}

fn edit(text: &mut String, change: impl FnOnce(&mut Psbt)) {
    let mut psbt = text.parse().unwrap();
    change(&mut psbt);
    *text = psbt.to_string();
}

#[test]
fn format_1_is_pinned() {
    let stored: Package = serde_json::from_str(include_str!("format-1.json")).unwrap();
    assert_eq!(
        stored.verify(&committee(3), None).unwrap().bond().package(),
        &package()
    );
}

#[test]
fn cores_interpreter_accepts_each_transaction_with_the_validators_signature_only() {
    let bond = package().open().unwrap();
    for (kind, vsize) in TxKind::ALL.into_iter().zip([141, 174, 141]) {
        let mut psbt = bond.psbt(kind);
        assert!(psbt.clone().finalize(&SECP).is_err());
        let spent = [psbt.inputs[0].witness_utxo.clone().unwrap()];
        let leaf = bond.contract().covenant_leaf(kind);
        let sign = |signer: u8| {
            key(signer)
                .sign_leaf(&psbt.unsigned_tx, 0, &spent, leaf)
                .unwrap()
        };
        let by_validator = sign(100);
        let by_owner = sign(101);
        psbt.inputs[0]
            .tap_script_sigs
            .insert((key(100).public().0, leaf), by_validator);
        let mut tx = psbt.finalize(&SECP).unwrap().extract_tx().unwrap();
        assert_eq!(
            (tx.version.0, tx.vsize(), tx.input[0].witness.size()),
            (3, vsize, 266)
        );
        assert_eq!(
            spent[0].value - tx.output[0].value - tx.output[1].value,
            Amount::from_sat(1_000)
        );

        let script = spent[0].script_pubkey.as_bytes();
        let value = spent[0].value.to_sat();
        let script_pubkey_len = script.len().try_into().unwrap();
        let utxo = [bitcoinconsensus::Utxo {
            script_pubkey: script.as_ptr(),
            script_pubkey_len,
            value: value as i64,
        }];
        let run = |tx: &_| {
            bitcoinconsensus::verify(script, value, &consensus::serialize(tx), Some(&utxo), 0)
        };
        assert_eq!(run(&tx), Ok(()));
        let mut stack = tx.input[0].witness.to_vec();
        stack[0] = by_owner.to_vec();
        tx.input[0].witness = Witness::from_slice(&stack);
        assert!(run(&tx).is_err());
    }
}

#[test]
fn a_package_with_a_member_dropped_is_refused() {
    assert_eq!(
        refusal(|package| _ = package.members.pop()),
        Tag::MemberMissing
    );
    let committee = committee(3);
    assert_eq!(
        refusal(|package| *package = sign_among(&committee, &package.request, &[0, 1], None)),
        Tag::MemberMissing
    );
    assert_eq!(
        refusal(|package| package.members[2] = package.members[0].clone()),
        Tag::MemberUnknown
    );
    assert_eq!(
        refusal(|package| package.members[2].identity = key(9).public()),
        Tag::MemberUnknown
    );
}

#[test]
fn a_package_with_a_key_swapped_is_refused() {
    assert_eq!(
        refusal(|package| package.members[0].key = package.members[1].key),
        Tag::AttestationInvalid
    );
    assert_eq!(
        refusal(|package| package.committee_key = key(9).public()),
        Tag::CommitteeKeyMismatch
    );
    let other_attempt = Attempt::OffChain {
        id: AttemptId([2; 16]),
        as_of: None,
    };
    assert_eq!(
        refusal(|package| package.attempt = other_attempt),
        Tag::AttestationInvalid
    );
}

#[test]
fn a_package_with_an_output_or_amount_changed_is_refused() {
    let theft = key(9).public().wallet_script();
    let redirect = |psbt: &mut Psbt| psbt.unsigned_tx.output[0].script_pubkey = theft.clone();
    assert_eq!(
        refusal(|package| edit(&mut package.transactions.slash, redirect)),
        Tag::TransactionMismatch
    );
    assert_eq!(
        refusal(|package| edit(&mut package.transactions.slash_unbonding, redirect)),
        Tag::TransactionMismatch
    );
    let shrink = |psbt: &mut Psbt| psbt.unsigned_tx.output[0].value -= Amount::ONE_SAT;
    assert_eq!(
        refusal(|package| edit(&mut package.transactions.unbond, shrink)),
        Tag::TransactionMismatch
    );
    assert_eq!(
        refusal(|package| package.bond.amount_sat += 1),
        Tag::ContractMismatch
    );
    assert_eq!(
        refusal(|package| package.bond.outpoint.vout = 0),
        Tag::ContractMismatch
    );
    assert_eq!(
        refusal(|package| package.bond.address = package.unbonding.address.clone()),
        Tag::ContractMismatch
    );
    assert_eq!(
        refusal(|package| package.request.unbonding_blocks += 1),
        Tag::RequestMismatch
    );
}

#[test]
fn a_package_with_a_spendable_internal_key_is_refused() {
    let tag = refusal(|package| {
        let (text, _checksum) = package.bond.descriptor.split_once('#').unwrap();
        let text = text.replace(&output::NUMS.to_string(), &key(9).public().to_string());
        let descriptor: miniscript::Descriptor<bitcoin::XOnlyPublicKey> = text.parse().unwrap();
        package.bond.address = descriptor.address(package.network).unwrap().to_string();
        package.bond.descriptor = descriptor.to_string();
    });
    assert_eq!(tag, Tag::ContractMismatch);
}

#[test]
fn a_package_without_a_valid_signature_or_of_a_later_format_is_refused() {
    let strip = |psbt: &mut Psbt| psbt.inputs[0].tap_script_sigs.clear();
    assert_eq!(
        refusal(|package| edit(&mut package.transactions.slash, strip)),
        Tag::SignatureInvalid
    );
    let of_slash = package().open().unwrap().psbt(TxKind::Slash).inputs[0]
        .tap_script_sigs
        .clone();
    let misplace = |psbt: &mut Psbt| psbt.inputs[0].tap_script_sigs = of_slash;
    assert_eq!(
        refusal(|package| edit(&mut package.transactions.unbond, misplace)),
        Tag::SignatureInvalid
    );
    assert_eq!(refusal(|package| package.format = 2), Tag::FormatUnknown);
    assert_eq!(
        package().verify(&committee(2), None).unwrap_err().tag,
        Tag::WrongCommittee
    );
}

#[test]
fn a_valid_package_with_the_coordinator_as_owner_is_not_the_one_sent() {
    let committee = committee(3);
    let sent = request(&committee);
    let stolen = sign_among(
        &committee,
        &Request {
            owner: key(9).public(),
            ..sent.clone()
        },
        &[0, 1, 2],
        None,
    );
    assert!(stolen.verify(&committee, None).is_ok());
    assert_eq!(
        stolen.check_answers(&sent).unwrap_err().tag,
        Tag::RequestMismatch
    );
    assert_eq!(package().check_answers(&sent), Ok(()));
}
