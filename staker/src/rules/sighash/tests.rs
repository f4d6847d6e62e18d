use bitcoin::hex::FromHex;
use bitcoin::opcodes::all::{OP_DROP, OP_EQUALVERIFY, OP_HASH160, OP_SHA256};
use bitcoin::secp256k1::{Message, SecretKey};
use bitcoin::{Amount, EcdsaSighashType, Psbt, ScriptBuf, TapLeafHash, TxIn, taproot};
use covenant_protocol::taproot::SECP;

use super::*;
use crate::testing::{draft_psbt, wallet_key};

const PARTIAL: [u8; 5] = [0x02, 0x03, 0x81, 0x82, 0x83];

fn secret() -> SecretKey {
    SecretKey::from_slice(&[9; 32]).unwrap()
}

fn public() -> bitcoin::PublicKey {
    secret().public_key(&SECP).into()
}

fn ecdsa(sighash: u8) -> Vec<u8> {
    let signature = SECP.sign_ecdsa(&Message::from_digest([1; 32]), &secret());
    [&signature.serialize_der()[..], &[sighash]].concat()
}

fn schnorr(sighash: u8) -> Vec<u8> {
    // Its last byte would read as SIGHASH_NONE, if it were taken for the type.
    let mut signature = vec![0x02; 64];
    if sighash != 0 {
        signature.push(sighash);
    }
    signature
}

/// A control block of 65 bytes, which ends as a signature with `SIGHASH_NONE` does.
fn control() -> Vec<u8> {
    [&[0xc1][..], &[0x02; 64]].concat()
}

fn annex() -> Vec<u8> {
    [&[0x50][..], &[0x02; 64]].concat()
}

fn multisig() -> Vec<u8> {
    let key = public();
    let script = Script::builder().push_int(2).push_key(&key).push_key(&key);
    let script = script.push_int(2).push_opcode(OP_CHECKMULTISIG);
    script.into_bytes()
}

fn leaf() -> Vec<u8> {
    let script = Script::builder().push_x_only_key(&wallet_key().public().0);
    script.push_opcode(OP_CHECKSIG).into_bytes()
}

/// `script`, behind a demand for `preimage`.
fn hash_locked(preimage: &[u8], script: &[u8]) -> Vec<u8> {
    let lock = Script::builder()
        .push_opcode(OP_SHA256)
        .push_slice(sha256::Hash::hash(preimage).to_byte_array())
        .push_opcode(OP_EQUALVERIFY);
    [lock.as_bytes(), script].concat()
}

/// A witness of every kind, in which one signature has this type.
fn witnesses(sighash: u8) -> Vec<Vec<Vec<u8>>> {
    let key_hash = Script::builder()
        .push_opcode(OP_HASH160)
        .push_slice(public().pubkey_hash())
        .push_opcode(OP_CHECKSIG);
    vec![
        vec![ecdsa(sighash), public().to_bytes()],
        vec![vec![], ecdsa(sighash), ecdsa(1), multisig()],
        vec![vec![], ecdsa(1), ecdsa(sighash), multisig()],
        vec![ecdsa(sighash), public().to_bytes(), key_hash.into_bytes()],
        vec![schnorr(sighash)],
        vec![schnorr(sighash), annex()],
        vec![schnorr(sighash), leaf(), control()],
        vec![schnorr(0), vec![], schnorr(sighash), leaf(), control()],
        vec![schnorr(sighash), leaf(), control(), annex()],
    ]
}

/// A transaction whose first input is signed well, and whose second has `witness`.
fn with_second(witness: &[Vec<u8>]) -> Transaction {
    let mut tx = draft_psbt().unsigned_tx;
    tx.input[0].witness = Witness::from_slice(&[schnorr(0)]);
    tx.input.push(TxIn {
        witness: Witness::from_slice(witness),
        ..TxIn::default()
    });
    tx
}

fn verdict(witness: &[Vec<u8>]) -> Result<(), CoverageError> {
    check_finished(&with_second(witness), &[None, None])
}

fn partial(input: usize, byte: u8) -> Result<(), CoverageError> {
    let sighash = Sighash(byte.into());
    Err(CoverageError::Partial { input, sighash })
}

#[test]
fn signatures_over_the_whole_transaction_pass_in_every_kind_of_witness() {
    for witness in witnesses(1) {
        assert_eq!(verdict(&witness), Ok(()), "{witness:?}");
    }
}

#[test]
fn one_partial_signature_is_found_in_every_kind_of_witness() {
    for byte in PARTIAL {
        for witness in witnesses(byte) {
            assert_eq!(verdict(&witness), partial(1, byte), "{witness:?}");
            let whole = with_second(&witness).into();
            assert_eq!(check_signatures(&whole), partial(1, byte));

            let mut finalised = draft_psbt();
            finalised.inputs[0].final_script_witness = Some(Witness::from_slice(&witness));
            assert_eq!(check_signatures(&finalised.into()), partial(0, byte));
        }
    }
}

#[test]
fn a_partial_signature_is_found_before_the_psbt_is_finalised() {
    let by_ecdsa = bitcoin::ecdsa::Signature::from_slice(&ecdsa(0x82)).unwrap();
    assert_eq!(
        by_ecdsa.sighash_type,
        EcdsaSighashType::NonePlusAnyoneCanPay
    );
    let by_schnorr = taproot::Signature::from_slice(&schnorr(0x82)).unwrap();
    let place = (wallet_key().public().0, TapLeafHash::all_zeros());

    let mut psbts: [Psbt; 3] = std::array::from_fn(|_| draft_psbt());
    psbts[0].inputs[0].partial_sigs.insert(public(), by_ecdsa);
    psbts[1].inputs[0].tap_key_sig = Some(by_schnorr);
    psbts[2].inputs[0].tap_script_sigs.insert(place, by_schnorr);
    for psbt in psbts {
        assert_eq!(check_signatures(&psbt.into()), partial(0, 0x82));
    }
    assert_eq!(check_signatures(&draft_psbt().into()), Ok(()));
}

#[test]
fn a_preimage_with_a_signatures_shape_is_neither_refused_nor_counted() {
    let preimage = schnorr(2);
    let script = hash_locked(&preimage, &leaf());
    let signed = [schnorr(0), preimage.clone(), script.clone(), control()];
    assert_eq!(verdict(&signed), Ok(()));
    let weak = [schnorr(3), preimage, script, control()];
    assert_eq!(verdict(&weak), partial(1, 3));

    let preimage = ecdsa(2);
    let script = hash_locked(&preimage, &multisig());
    assert_eq!(verdict(&[ecdsa(1), preimage, script]), Ok(()));

    let preimage = schnorr(0);
    let script = hash_locked(&preimage, &leaf());
    let unsigned = [vec![], preimage, script, control()];
    assert_eq!(verdict(&unsigned), Err(CoverageError::Keyless { input: 1 }));
}

#[test]
fn the_32_bytes_that_fail_a_hash_lock_are_no_signature_even_in_der() {
    let hex = format!("301d020c{}020d{}02", "11".repeat(12), "22".repeat(13));
    let filler = Vec::from_hex(&hex).unwrap();
    assert_eq!(filler.len(), 32);
    assert!(ecdsa::Signature::from_der(&filler[..31]).is_ok());
    assert_eq!(verdict(&[ecdsa(1), filler, multisig()]), Ok(()));
}

#[test]
fn an_input_that_anyone_can_spend_is_refused() {
    let op_true = vec![0x51];
    let drops = vec![OP_DROP.to_u8(), 0x51];
    let keyless = [
        vec![],
        vec![op_true.clone()],
        vec![op_true, control()],
        vec![ecdsa(1), drops.clone()],
        vec![schnorr(0), drops, control()],
        vec![vec![], vec![], vec![], multisig()],
    ];
    for witness in keyless {
        let refusal = Err(CoverageError::Keyless { input: 1 });
        assert_eq!(verdict(&witness), refusal, "{witness:?}");
    }
}

#[test]
fn a_lone_script_of_64_bytes_is_told_from_a_signature_by_its_coin() {
    let script = ScriptBuf::from_bytes([&[62][..], &[7; 62], &[0x51]].concat());
    let coin = TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: script.to_p2wsh(),
    };
    let tx = with_second(&[script.into_bytes()]);
    assert_eq!(
        check_finished(&tx, &[None, Some(coin)]),
        Err(CoverageError::Keyless { input: 1 })
    );
}

#[test]
fn a_refusal_names_the_type_and_says_to_keep_the_file_private() {
    let refusal = partial(1, 0x83).unwrap_err().to_string();
    assert!(refusal.starts_with("input 1 is signed with SIGHASH_SINGLE|SIGHASH_ANYONECANPAY,"));
    assert!(refusal.contains("Do not share or send the signed file"));
    assert_eq!(Sighash(0x41).to_string(), "sighash type 0x41");
}
