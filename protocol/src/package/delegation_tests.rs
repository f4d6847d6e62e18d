use std::sync::Arc;

use bitcoin::{Amount, Psbt, Transaction, TxOut, Witness, consensus};
use miniscript::psbt::PsbtExt;
use proptest::prelude::*;

use crate::taproot::SECP;
use crate::testing::*;
use crate::*;

fn offering(basis_points: u16) -> Arc<Committee> {
    let mut terms = terms();
    terms.policy.bond_kinds.push(BondKind::Delegated);
    terms.policy.slash_rate = SlashRate::from_basis_points(basis_points);
    Arc::new(Committee::new(terms, members(3), coordinators()).unwrap())
}

fn delegation(committee: &Committee) -> Request {
    Request {
        kind: BondKind::Delegated,
        slash_rate: committee.terms().policy.slash_rate,
        ..request(committee)
    }
}

fn presigned(committee: &Arc<Committee>, request: &Request) -> Bond {
    let mut bond = sign_among(committee, request, &[0, 1, 2], None)
        .open()
        .unwrap();
    bond.presign(&key(101)).unwrap();
    bond
}

/// Adds `signer`'s signature, and returns the transaction if Bitcoin Core's interpreter takes it.
fn finish(mut psbt: Psbt, signer: &IdentityKey) -> Option<Transaction> {
    let input = &mut psbt.inputs[0];
    let spent = [input.witness_utxo.clone()?];
    let leaf = input.tap_key_origins.values().next()?.0[0];
    input.tap_script_sigs.insert(
        (signer.public().0, leaf),
        signer.sign_leaf(&psbt.unsigned_tx, 0, &spent, leaf)?,
    );
    let tx = psbt.finalize(&SECP).ok()?.extract_tx().ok()?;
    let script = spent[0].script_pubkey.as_bytes();
    let value = spent[0].value.to_sat();
    let utxo = [bitcoinconsensus::Utxo {
        script_pubkey: script.as_ptr(),
        script_pubkey_len: 34,
        value: value as i64,
    }];
    bitcoinconsensus::verify(script, value, &consensus::serialize(&tx), Some(&utxo), 0)
        .ok()
        .map(|()| tx)
}

#[test]
fn a_delegation_in_format_1_is_pinned() {
    let committee = offering(1_000);
    let bond = presigned(&committee, &delegation(&committee));
    let stored: Package = serde_json::from_str(include_str!("delegation-1.json")).unwrap();
    assert_eq!(
        stored.verify(&committee, None).unwrap().bond().package(),
        bond.package()
    );
}

#[test]
fn the_owner_unbonds_and_only_the_validator_slashes_and_only_once_the_owner_has_signed() {
    let committee = offering(1_000);
    let validator = key(100);
    let owner = key(101);
    let mut bond = sign_among(&committee, &delegation(&committee), &[0, 1, 2], None)
        .open()
        .unwrap();
    assert_eq!(
        bond.decrypted_psbt(TxKind::Slash, &validator)
            .unwrap_err()
            .tag,
        Tag::OwnerUnsigned
    );
    assert_eq!(
        bond.presign(&validator).unwrap_err().tag,
        Tag::SignatureInvalid
    );
    bond.presign(&owner).unwrap();

    assert_eq!(
        finish(bond.psbt(TxKind::Unbond), &owner).unwrap().vsize(),
        182
    );
    assert_eq!(finish(bond.psbt(TxKind::Unbond), &validator), None);
    for (kind, vsize, refund) in [
        (TxKind::Slash, 217, 44_998_760),
        (TxKind::SlashUnbonding, 209, 44_997_520),
    ] {
        assert_eq!(
            finish(bond.psbt(kind), &validator),
            None,
            "signing without decrypting"
        );
        assert_eq!(
            bond.decrypted_psbt(kind, &owner).unwrap_err().tag,
            Tag::SignatureInvalid
        );
        let tx = finish(bond.decrypted_psbt(kind, &validator).unwrap(), &validator).unwrap();
        let values: Vec<_> = tx
            .output
            .iter()
            .map(|output| output.value.to_sat())
            .collect();
        assert_eq!((tx.vsize(), values), (vsize, vec![5_000_000, 240, refund]));
        assert_eq!(
            tx.output[2].script_pubkey,
            bond.contract().address(Stage::Refund).script_pubkey()
        );
    }
}

#[test]
fn a_refund_that_would_be_dust_is_burned_too() {
    for (points, outputs, burn) in [(9_999, 3, 49_995_000), (10_000, 2, 49_998_760)] {
        let committee = offering(points);
        let bond = presigned(&committee, &delegation(&committee));
        let contract = bond.contract();
        assert_eq!(
            (
                contract.transaction(TxKind::Slash).output.len(),
                contract.burn().to_sat()
            ),
            (outputs, burn)
        );
    }
    let committee = offering(9_999);
    let bond = presigned(
        &committee,
        &Request {
            fee_sat: 4_431,
            ..delegation(&committee)
        },
    );
    assert_eq!(
        (
            bond.contract().refund(TxKind::Slash),
            bond.contract().burn()
        ),
        (None, Amount::from_sat(49_995_329))
    );
}

#[test]
fn a_delegation_outside_the_policy_or_with_a_wrong_signature_is_refused() {
    let offered = offering(1_000);
    let good = delegation(&offered);
    let tag = |request| offered.check(&request).unwrap_err().tag;
    assert_eq!(
        tag(Request {
            slash_rate: SlashRate::from_basis_points(999),
            ..good.clone()
        }),
        Tag::SlashRateMismatch
    );
    assert_eq!(
        tag(Request {
            slash_rate: None,
            ..good.clone()
        }),
        Tag::SlashRateMismatch
    );
    assert_eq!(
        tag(Request {
            kind: BondKind::Validator,
            ..good.clone()
        }),
        Tag::SlashRateMismatch
    );
    assert_eq!(
        tag(Request {
            owner: good.validator,
            ..good.clone()
        }),
        Tag::OwnerIsValidator
    );
    let plain = committee(3);
    assert_eq!(
        plain
            .check(&Request {
                committee: plain.id(),
                ..good.clone()
            })
            .unwrap_err()
            .tag,
        Tag::KindNotOffered
    );
    assert_ne!(offered.id(), offering(1_001).id());

    let tampered = |change: fn(&mut Option<Delegation>)| {
        let mut package = presigned(&offered, &good).package().clone();
        change(&mut package.delegation);
        package.verify(&offered, None).unwrap_err().tag
    };
    assert_eq!(tampered(|part| *part = None), Tag::ContractMismatch);
    assert_eq!(
        tampered(|part| part.as_mut().unwrap().refund_address.push('q')),
        Tag::ContractMismatch
    );
    assert_eq!(
        tampered(|part| part.as_mut().unwrap().committee_signatures.slash.0[64] ^= 1),
        Tag::SignatureInvalid
    );
    assert_eq!(
        tampered(|part| part
            .as_mut()
            .unwrap()
            .owner_signatures
            .as_mut()
            .unwrap()
            .slash_unbonding
            .0[63] ^= 1),
        Tag::SignatureInvalid
    );
}

/// Each case has another validator key, and so other member keys and nonces.
#[test]
fn a_slash_reveals_the_key_that_spends_the_bond_for_both_parities_of_key_and_nonce() {
    let committee = offering(1_000);
    let seen = std::cell::RefCell::new(std::collections::BTreeSet::new());
    let cases =
        proptest::test_runner::TestRunner::new(seeded(24)).run(&any::<[u8; 32]>(), |secret| {
            let validator = IdentityKey::from_bytes(&secret).unwrap();
            let bond = presigned(
                &committee,
                &Request {
                    validator: validator.public(),
                    ..delegation(&committee)
                },
            );
            let tx = finish(
                bond.decrypted_psbt(TxKind::Slash, &validator).unwrap(),
                &validator,
            )
            .unwrap();
            let revealed = bond.revealed_key(&tx).unwrap();
            prop_assert!(
                finish(
                    bond.decrypted_psbt(TxKind::SlashUnbonding, &revealed)
                        .unwrap(),
                    &revealed
                )
                .is_some()
            );

            use bitcoin::secp256k1::{Parity, PublicKey as Point};
            let encrypted = bond
                .package()
                .delegation
                .as_ref()
                .unwrap()
                .committee_signatures
                .slash;
            let nonce = Point::from_slice(&encrypted.0[..33]).unwrap();
            let nonce = nonce
                .combine(&validator.public().0.public_key(Parity::Even))
                .unwrap();
            seen.borrow_mut().insert((
                validator.keypair().x_only_public_key().1,
                nonce.x_only_public_key().1,
            ));
            Ok(())
        });
    assert_eq!((cases, seen.borrow().len()), (Ok(()), 4));
}

#[test]
fn an_unexpected_witness_reveals_nothing_and_does_not_panic() {
    let committee = offering(1_000);
    let bond = presigned(&committee, &delegation(&committee));
    let mut tx = finish(
        bond.decrypted_psbt(TxKind::Slash, &key(100)).unwrap(),
        &key(100),
    )
    .unwrap();
    let by_others = tx.input[0].witness.to_vec()[..2].to_vec();
    for stack in [
        vec![],
        vec![vec![]],
        vec![vec![0; 64]],
        vec![vec![0xff; 64], vec![1; 65]],
        by_others,
    ] {
        tx.input[0].witness = Witness::from_slice(&stack);
        assert!(bond.revealed_key(&tx).is_none());
    }
}

#[test]
fn the_owner_withdraws_from_every_stage_and_each_such_spend_looks_like_a_bonds() {
    let committee = offering(1_000);
    let bond = presigned(&committee, &delegation(&committee));
    let contract = bond.contract();
    assert_eq!(
        contract.stages(),
        [Stage::Bond, Stage::Unbonding, Stage::Refund]
    );
    assert_eq!(
        contract.refund(TxKind::Slash),
        Some((
            contract.outpoint(Stage::Refund),
            Amount::from_sat(44_998_760)
        ))
    );
    assert_eq!(
        TxKind::ALL.map(|kind| kind.to_string()),
        ["slash", "unbond", "slash_unbonding"]
    );
    for (&stage, blocks) in contract.stages().iter().zip([100, 10, 10]) {
        // The last block before the one that can hold it.
        assert_eq!(
            contract.lock(stage).free_at(Height(1_000)),
            Height(999 + u32::from(blocks))
        );
        let mut tx = transaction(
            contract.outpoint(stage),
            vec![TxOut {
                value: contract.amount(stage) - Amount::from_sat(500),
                script_pubkey: key(1).public().wallet_script(),
            }],
        );
        tx.input[0].sequence = bitcoin::Sequence::from_height(blocks);
        let mut psbt = Psbt::from_unsigned_tx(tx).unwrap();
        psbt.inputs[0] = contract.withdrawal_input(stage, contract.amount(stage));
        let input = finish(psbt, &key(101)).unwrap().input.remove(0);
        assert!(may_spend_bond(&input));
        // Another opcode after the key, and another internal key.
        for (item, byte) in [(1, 33), (2, 1)] {
            let mut stack = input.witness.to_vec();
            stack[item][byte] ^= 1;
            assert!(!may_spend_bond(&bitcoin::TxIn {
                witness: Witness::from_slice(&stack),
                ..input.clone()
            }));
        }
    }
}

#[test]
fn a_template_has_the_amounts_and_the_tree_of_a_committees_bond() {
    let plain = committee(3);
    let Request {
        network,
        validator,
        owner,
        amount_sat,
        lock,
        unbonding_blocks,
        fee_sat,
        ..
    } = request(&plain);
    let template = ctv::TemplateTerms {
        network,
        validator,
        owner,
        amount_sat,
        lock,
        unbonding_blocks,
        fee_sat,
    }
    .template()
    .unwrap();
    let leaves = [&template.bond, &template.unbonding]
        .into_iter()
        .flat_map(|output| &output.leaves);
    let paid = |hex: &String| {
        consensus::encode::deserialize_hex::<Transaction>(hex)
            .unwrap()
            .output[0]
            .value
            .to_sat()
    };
    let found: Vec<_> = leaves
        .map(|leaf| {
            (
                leaf.name,
                leaf.control_block.len() / 64 - 1,
                leaf.transaction.as_ref().map(paid),
            )
        })
        .collect();
    let once = Some(49_998_760);
    let twice = Some(49_997_520);
    assert_eq!(
        found,
        [
            ("withdraw", 1, None),
            ("slash", 2, once),
            ("unbond", 2, once),
            ("withdraw", 1, None),
            ("slash_unbonding", 1, twice)
        ]
    );
    assert_eq!(Some(template.unbonding.amount_sat), once);
}

#[test]
fn a_wallets_inputs_are_signed_and_others_left_alone() {
    let spent = [key(1), key(2)].map(|key| TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: key.public().wallet_script(),
    });
    let mut tx = request(&committee(2)).funding;
    tx.input.push(Default::default());
    let tx = key(1).sign_wallet_inputs(tx, &spent).unwrap();
    let utxos = spent.each_ref().map(|coin| bitcoinconsensus::Utxo {
        script_pubkey: coin.script_pubkey.as_bytes().as_ptr(),
        script_pubkey_len: 34,
        value: 100_000_000,
    });
    bitcoinconsensus::verify(
        spent[0].script_pubkey.as_bytes(),
        100_000_000,
        &consensus::serialize(&tx),
        Some(&utxos),
        0,
    )
    .unwrap();
    assert!(tx.input[1].witness.is_empty());
}

#[test]
fn an_encrypted_signature_whose_nonce_cancels_the_adaptor_is_refused() {
    use musig2::secp::{MaybeScalar, Point, Scalar};
    // With R + T at infinity, whose x counts as zero, s = e·d ± r passes the equation and can never
    // be decrypted.
    let even = |key: IdentityKey| {
        let secret = Scalar::from_slice(&*key.secret_bytes()).unwrap();
        secret.negate_if(secret.base_point_mul().parity())
    };
    let d = even(key(1));
    let r = -even(key(2));
    let signer: Point = d.base_point_mul();
    let e: MaybeScalar = musig2::compute_challenge_hash_tweak(&[0; 32], &signer, [5; 32]);
    let forged =
        [r, -r].map(|term| musig2::AdaptorSignature::new(r.base_point_mul(), e * d + term));
    assert!(forged.iter().any(|forged| {
        musig2::adaptor::verify_single(signer, forged, [5; 32], (-r).base_point_mul()).is_ok()
    }));
    assert!(
        forged
            .iter()
            .all(|forged| !EncryptedSignature(forged.serialize()).verifies(
                key(1).public(),
                &[5; 32],
                key(2).public()
            ))
    );
}

#[test]
fn a_verified_package_takes_the_owners_signatures_only_in_their_places() {
    let committee = offering(1_000);
    let signed = presigned(&committee, &delegation(&committee))
        .package()
        .clone();
    let mut unsigned = signed.clone();
    let signatures = unsigned
        .delegation
        .as_mut()
        .unwrap()
        .owner_signatures
        .take()
        .unwrap();
    let mut verified = unsigned.verify(&committee, None).unwrap();
    let swapped = SlashSignatures {
        slash: signatures.slash_unbonding,
        slash_unbonding: signatures.slash,
    };
    assert_eq!(
        verified.add_owner_signatures(swapped).unwrap_err().tag,
        Tag::SignatureInvalid
    );
    assert_eq!(verified.bond().package(), &unsigned);
    verified.add_owner_signatures(signatures).unwrap();
    assert_eq!(verified.bond().package(), &signed);
}
