use bitcoin::hashes::Hash;
use bitcoin::{Psbt, ScriptBuf, Txid};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

type Field = (&'static [u8], &'static [u8]);

fn fields(pairs: &[Field]) -> Fields {
    let owned = pairs
        .iter()
        .map(|(key, value)| (key.to_vec(), value.to_vec()));
    Fields(owned.collect())
}

/// A PSBT of version 2 with signatures and unknown fields. Its two inputs also have `locks`.
///
/// The field types are spelt as in the BIPs, so that they check the constants.
fn sample(locks: [&[Field]; 2]) -> Vec<u8> {
    let global = fields(&[
        (&[0x02], &[2, 0, 0, 0]),
        (&[0x03], &[9, 0, 0, 0]),
        (&[0x04], &[2]),
        (&[0x05], &[2]),
        (&[0x06], &[3]),
        (&[0xfb], &[2, 0, 0, 0]),
        (&[0xf0, 1], b"global"),
    ]);
    let input: &[Field] = &[
        (&[0x0e], &[7; 32]),
        (&[0x0f], &[1, 0, 0, 0]),
        (&[0x13], &[5; 64]),
        (&[0xf0], b"input"),
    ];
    let output = fields(&[
        (&[0x03], &[100, 0, 0, 0, 0, 0, 0, 0]),
        (&[0x04], &[0x51]),
        (&[0xf0], b"output"),
    ]);
    let mut bytes = MAGIC.to_vec();
    global.write(&mut bytes);
    for lock in locks {
        fields(&[input, lock].concat()).write(&mut bytes);
    }
    output.write(&mut bytes);
    output.write(&mut bytes);
    bytes
}

#[test]
fn a_redirect_keeps_the_version_and_unknown_fields_and_drops_what_described_the_placeholder() {
    let version_2 = RawPsbt::parse(&sample([&[], &[]])).unwrap();
    let converted = version_2.clone().into_version_0().unwrap();
    let version_0 = RawPsbt::parse(&converted.serialize()).unwrap();
    for (mut psbt, version) in [(version_2, Version::Two), (version_0, Version::Zero)] {
        psbt.redirect(1, &ScriptBuf::new_p2a());
        let again = RawPsbt::parse(&psbt.to_bytes()).unwrap();
        assert_eq!(again.version, version);
        assert_eq!(again.global.raw(GLOBAL_MODIFIABLE), None);

        let read = again.into_version_0().unwrap();
        let coin = OutPoint::new(Txid::from_byte_array([7; 32]), 1);
        assert_eq!(read.unsigned_tx.input[0].previous_output, coin);
        assert_eq!(read.unsigned_tx.output[1].value, Amount::from_sat(100));
        assert_eq!(
            read.unsigned_tx.output[1].script_pubkey,
            ScriptBuf::new_p2a()
        );
        assert_eq!(read.unknown.len(), 1);
        assert_eq!(read.inputs[1].unknown.len(), 1);
        assert_eq!(read.outputs[0].unknown.len(), 1);
        assert_eq!(read.outputs[1], Default::default());
        assert_eq!(read.inputs[0].tap_key_sig, None);
    }
}

#[test]
fn the_lock_time_of_version_2_follows_bip_370() {
    let low: Field = (&[0x12], &[20, 0, 0, 0]);
    let high: Field = (&[0x12], &[30, 0, 0, 0]);
    let time: Field = (&[0x11], &[0, 0, 0, 0x40]);
    let lock_of = |first: &[Field], second: &[Field]| {
        let psbt = RawPsbt::parse(&sample([first, second]));
        psbt.map(|psbt| psbt.tx.lock_time.to_consensus_u32())
    };
    assert_eq!(lock_of(&[], &[]), Ok(9));
    assert_eq!(lock_of(&[low], &[]), Ok(20));
    assert_eq!(lock_of(&[low, time], &[high, time]), Ok(30));
    assert_eq!(lock_of(&[low, time], &[time]), Ok(0x4000_0000));
    assert_eq!(lock_of(&[low], &[time]), Err(PsbtError::MixedLocks));
}

#[test]
fn every_way_of_saving_a_psbt_reads_the_same() {
    let bytes = sample([&[], &[]]);
    let base64 = String::from_utf8(Encoding::Base64.encode(&bytes)).unwrap();
    let hex = String::from_utf8(Encoding::Hex.encode(&bytes)).unwrap();
    let lines: Vec<_> = base64.as_bytes().chunks(64).collect();
    let wrapped = String::from_utf8(lines.join(&b"\r\n"[..])).unwrap();
    let utf16 = format!("\u{feff}{wrapped}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let forms = [
        wrapped.into_bytes(),
        format!("\n{}\n", hex.to_uppercase()).into_bytes(),
        format!("{base64:?}").into_bytes(),
        format!("{{\"psbt\": {base64:?}, \"fee\": 1}}").into_bytes(),
        format!("{{\"psbt\": null, \"hex\": {hex:?}}}").into_bytes(),
        format!("\"\\u0063{}\\n\"", &base64[1..]).into_bytes(),
        utf16,
        bytes.clone(),
    ];
    for saved in forms {
        assert_eq!(Encoding::decode(saved).1, bytes);
    }
}

#[test]
fn a_cut_or_damaged_psbt_never_panics() {
    let bytes = sample([&[], &[]]);
    for length in 0..bytes.len() {
        assert!(RawPsbt::parse(&bytes[..length]).is_err());
    }
    let config = ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    proptest!(config, |(at: prop::sample::Index, byte: u8)| {
        let mut damaged = bytes.clone();
        *at.get_mut(&mut damaged) = byte;
        if let Ok(psbt) = RawPsbt::parse(&damaged) {
            prop_assert_eq!(psbt.to_bytes(), damaged);
            _ = psbt.spent(0);
            _ = psbt.into_version_0();
        }
    });
}

/// A PSBT of version 0 whose inputs each spend the last output of `previous`.
fn spending(previous: &Transaction, inputs: usize) -> Psbt {
    let vout = u32::try_from(previous.output.len() - 1).unwrap();
    let input = TxIn {
        previous_output: OutPoint::new(previous.compute_txid(), vout),
        ..TxIn::default()
    };
    let tx = Transaction {
        input: vec![input; inputs],
        output: vec![TxOut::NULL],
        ..previous.clone()
    };
    Psbt::from_unsigned_tx(tx).unwrap()
}

fn paying(script_bytes: usize) -> Transaction {
    let large = TxOut {
        value: Amount::ZERO,
        script_pubkey: vec![0; script_bytes].into(),
    };
    let small = TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: ScriptBuf::new_p2a(),
    };
    Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn::default()],
        output: vec![large, small],
    }
}

#[test]
fn large_previous_transactions_give_way_to_the_outputs_that_are_spent() {
    let previous = paying(90_000);
    for (inputs, are_kept) in [(2, true), (60, false)] {
        let mut psbt = spending(&previous, inputs);
        for input in &mut psbt.inputs {
            input.non_witness_utxo = Some(previous.clone());
        }
        let signed = Signed::from_bytes(psbt.serialize()).unwrap();
        let read = signed.psbt().unwrap();
        assert_eq!(read.inputs[1].non_witness_utxo.is_some(), are_kept);
        assert_eq!(read.spend_utxo(1).unwrap(), &previous.output[1]);
    }
}

#[test]
fn the_largest_draft_reads_with_every_input_signed_by_a_large_multisig() {
    let mut psbt = spending(&paying(0), 975);
    for input in &mut psbt.inputs {
        input.witness_script = Some(vec![0; 8 * 34 + 3].into());
        // Eight origins and four signatures take as much.
        for number in 0..12 {
            let key = bitcoin::psbt::raw::Key {
                type_value: 0xf0,
                key: vec![number; 33],
            };
            input.unknown.insert(key, vec![0; 72]);
        }
    }
    assert!(Signed::from_bytes(psbt.serialize()).is_ok());
}

#[test]
fn a_psbt_that_would_swell_in_memory_is_refused() {
    let with_input = |input: Fields| {
        let mut psbt = RawPsbt::parse(&spending(&paying(0), 1).serialize()).unwrap();
        psbt.inputs[0] = input;
        Signed::from_bytes(psbt.to_bytes()).map(|_| ())
    };
    let tiny = |number: u32| ([&[0xf0], &number.to_be_bytes()[..]].concat(), Vec::new());
    let many_fields = Fields((0..60_000).map(tiny).collect());
    let long_script = Fields(vec![(vec![0x05], vec![0; 1_000_000])]);
    assert_eq!(with_input(many_fields), Err(PsbtError::TooManyFields));
    assert_eq!(with_input(long_script), Err(PsbtError::TooManyFields));

    let beyond_any_block = serialize(&paying(4_000_000));
    let previous = Fields(vec![(vec![0x00], beyond_any_block.clone())]);
    assert_eq!(with_input(previous), Err(PsbtError::DamagedField));
    assert!(Signed::from_bytes(beyond_any_block).is_err());
}

#[test]
fn an_empty_final_witness_does_not_hide_the_signature_beside_it() {
    let mut psbt = crate::testing::draft_psbt();
    let signed = crate::testing::signed_by_wallet(&psbt.unsigned_tx);
    let signature = &signed.transaction().input[0].witness[0];
    let input = &mut psbt.inputs[0];
    input.tap_key_sig = bitcoin::taproot::Signature::from_slice(signature).ok();
    input.final_script_witness = Some(bitcoin::Witness::new());
    input.final_script_sig = Some(bitcoin::ScriptBuf::new());
    assert_eq!(Signed::from(psbt).finish().unwrap(), *signed.transaction());
}
