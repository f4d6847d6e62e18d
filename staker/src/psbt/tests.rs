use bitcoin::hashes::Hash;
use bitcoin::{ScriptBuf, Txid};
use proptest::prelude::*;

use super::*;

fn fields(pairs: &[(&[u8], &[u8])]) -> Fields {
    Fields(
        pairs
            .iter()
            .map(|(key, value)| (key.to_vec(), value.to_vec()))
            .collect(),
    )
}

/// Version 2, with a signature, derivation data and unknown fields.
fn sample(locks: [&[(&[u8], &[u8])]; 2]) -> Vec<u8> {
    let global = fields(&[
        (&[0x02], &[2, 0, 0, 0]),
        (&[0x03], &[9, 0, 0, 0]),
        (&[0x04], &[2]),
        (&[0x05], &[2]),
        (&[0x06], &[3]),
        (&[0xfb], &[2, 0, 0, 0]),
        (&[0xf0, 1], b"global"),
    ]);
    let input = |lock: &[(&[u8], &[u8])]| {
        let fixed: [(&[u8], &[u8]); 4] = [
            (&[0x0e], &[7; 32]),
            (&[0x0f], &[1, 0, 0, 0]),
            (&[0x13], &[5; 64]),
            (&[0xf0], b"input"),
        ];
        fields(&[&fixed[..], lock].concat())
    };
    let output = fields(&[
        (&[0x03], &[100, 0, 0, 0, 0, 0, 0, 0]),
        (&[0x04], &[0x51]),
        (&[0xf0], b"output"),
    ]);
    let tx = Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![],
        output: vec![],
    };
    RawPsbt {
        version_2: true,
        global,
        inputs: locks.map(input).to_vec(),
        outputs: vec![output; 2],
        tx,
    }
    .to_bytes()
}

#[test]
fn a_redirect_keeps_the_version_and_unknown_fields_and_drops_what_described_the_placeholder() {
    let version_2 = RawPsbt::parse(&sample([&[], &[]])).unwrap();
    let version_0 = RawPsbt::parse(&version_2.to_version_0().unwrap().serialize()).unwrap();
    for mut psbt in [version_2, version_0] {
        psbt.redirect(1, &ScriptBuf::new_p2a());
        let again = RawPsbt::parse(&psbt.to_bytes()).unwrap();
        assert_eq!(
            (again.version_2, again.global.raw(GLOBAL_MODIFIABLE)),
            (psbt.version_2, None)
        );
        let read = again.to_version_0().unwrap();
        assert_eq!(
            read.unsigned_tx.input[0].previous_output,
            OutPoint::new(Txid::from_byte_array([7; 32]), 1)
        );
        assert_eq!(
            read.unsigned_tx.output[1],
            TxOut {
                value: Amount::from_sat(100),
                script_pubkey: ScriptBuf::new_p2a()
            }
        );
        assert_eq!(
            [
                read.unknown.len(),
                read.inputs[1].unknown.len(),
                read.outputs[0].unknown.len()
            ],
            [1; 3]
        );
        assert_eq!(
            (&read.outputs[1], read.inputs[0].tap_key_sig),
            (&Default::default(), None)
        );
    }
}

#[test]
fn the_lock_time_of_version_2_follows_bip_370() {
    let (low, high, time): (&[u8], &[u8], &[u8]) =
        (&[20, 0, 0, 0], &[30, 0, 0, 0], &[0, 0, 0, 0x40]);
    let lock =
        |locks| RawPsbt::parse(&sample(locks)).map(|psbt| psbt.tx.lock_time.to_consensus_u32());
    let at_low = (&[0x12u8][..], low);
    let at_high = (&[0x12u8][..], high);
    let at_time = (&[0x11u8][..], time);
    let both_low = [at_low, at_time];
    let both_high = [at_high, at_time];
    let only_low = [at_low];
    let only_time = [at_time];
    assert_eq!(lock([&[], &[]]), Ok(9));
    assert_eq!(lock([&only_low, &[]]), Ok(20));
    assert_eq!(lock([&both_low, &both_high]), Ok(30));
    assert_eq!(lock([&both_low, &only_time]), Ok(0x4000_0000));
    assert!(lock([&only_low, &only_time]).is_err());
}

#[test]
fn every_way_of_saving_a_psbt_reads_the_same() {
    let bytes = sample([&[], &[]]);
    let text = |encoding: Encoding| String::from_utf8(encoding.encode(&bytes)).unwrap();
    let base64 = text(Encoding::Base64);
    let hex = text(Encoding::Hex);
    let wrapped = base64
        .as_bytes()
        .chunks(64)
        .map(|line| str::from_utf8(line).unwrap())
        .collect::<Vec<_>>()
        .join("\r\n");
    let utf16 = format!("\u{feff}{wrapped}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let texts = [
        wrapped,
        format!("\n{}\n", hex.to_uppercase()),
        format!("{base64:?}"),
        format!("{{\"psbt\": {base64:?}, \"fee\": 1}}"),
    ];
    for saved in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16, bytes.clone()])
    {
        assert_eq!(Encoding::decode(&saved).1, bytes);
    }
}

#[test]
fn a_cut_or_damaged_psbt_never_panics() {
    let bytes = sample([&[], &[]]);
    assert!((0..bytes.len()).all(|len| RawPsbt::parse(&bytes[..len]).is_err()));
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest!(ProptestConfig { cases: 2_000, rng_seed, failure_persistence: None, ..Default::default() }, |(at: prop::sample::Index, byte: u8)| {
        let mut damaged = bytes.clone();
        *at.get_mut(&mut damaged) = byte;
        if let Ok(psbt) = RawPsbt::parse(&damaged) {
            prop_assert_eq!(psbt.to_bytes(), damaged);
            _ = (psbt.to_version_0(), psbt.spent(0));
        }
    });
}
