//! The files that people hand over: packages, committee files and cards, and PSBTs.

use bitcoin::hex::DisplayHex;
use bitcoin::{Amount, Psbt, TxOut, Witness};
use covenant_config::{Card, read_committee, render_committee};
use covenant_protocol::{Bond, Lock, Stage, TxKind};
use covenant_staker::{Draft, Order, PackageFile, Signed, Spend, owner_signatures};

use crate::fixtures::{
    BONDS, CALLING_COMMITTEE, COMMITTEE, COMMITTEE_FILE, KEY, PACKAGE_FILES, as_file,
};

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

/// Without its members' keys, no edit makes a package of another bond.
pub(crate) fn package(data: &[u8]) -> bool {
    let Ok(file) = as_file(data, PackageFile::read) else {
        return false;
    };
    if let Ok(bond) = file.package.open() {
        let transactions = &bond.package().transactions;
        assert!(
            BONDS
                .iter()
                .any(|known| known.package().transactions == *transactions)
        );
        assert!(
            !file
                .key_origins
                .descriptor(bond.contract(), Stage::Bond)
                .is_empty()
        );
        // This parses the old bond's leaf, if the file has one.
        _ = file.finish_renewal(bond.contract().funding().clone().into());
    }
    if let Err(refusal) = file.package.verify(&COMMITTEE, None) {
        assert!(
            !refusal.to_string().contains(char::is_control),
            "a file's text breaks a log line"
        );
    }
    true
}

pub(crate) fn packages() -> Vec<Vec<u8>> {
    PACKAGE_FILES
        .into_iter()
        .map(Vec::from)
        .chain([utf16(PACKAGE_FILES[0]), with_renewed_leaf(PACKAGE_FILES[0])])
        .collect()
}

/// `package` with what a renewed bond's file keeps of the old bond.
fn with_renewed_leaf(package: &str) -> Vec<u8> {
    const RENEWED: &str = include_str!("../../staker/src/rules/renewal/renewed-package-1.json");
    let parse = |text| serde_json::from_str::<serde_json::Value>(text).expect("a fixture");
    let mut file = parse(package);
    file["renews"] = parse(RENEWED)["renews"].take();
    file.to_string().into_bytes()
}

/// What is read can be written, and reads the same again.
pub(crate) fn committee(data: &[u8]) -> bool {
    let Ok(committee) = as_file(data, read_committee) else {
        return as_file(data, Card::read).is_ok();
    };
    assert_eq!(
        as_file(render_committee(&committee).as_bytes(), read_committee)
            .ok()
            .as_ref(),
        Some(&committee)
    );
    if let Some(rules) = committee.roll_call_rules() {
        assert!(rules.roll_call_blocks >= committee.terms().fallback.sign_blocks);
        assert!(rules.roll_call_vbytes >= 400);
    }
    _ = committee.admit(&BONDS[0].package().request, committee.end_height());
    true
}

pub(crate) fn committees() -> Vec<Vec<u8>> {
    let cards = [
        Card::Member(COMMITTEE.members()[0].clone()),
        Card::Coordinator(COMMITTEE.coordinators()[0].clone()),
    ];
    let retired = render_committee(
        &(**COMMITTEE)
            .clone()
            .retired(Some(covenant_protocol::Height(500))),
    );
    cards
        .map(|card| card.render().into())
        .into_iter()
        .chain([COMMITTEE_FILE.into(), utf16(&retired)])
        .chain([render_committee(&CALLING_COMMITTEE).into()])
        .collect()
}

/// As a draft, and as what a wallet has signed.
pub(crate) fn psbt(data: &[u8]) -> bool {
    let draft = Draft::parse(data);
    if let Ok(draft) = &draft {
        assert_eq!(
            Draft::parse(draft.to_base64().as_bytes())
                .expect("its own output")
                .transaction(),
            draft.transaction()
        );
        let amount = draft
            .transaction()
            .output
            .first()
            .map_or(Amount::ZERO, |output| output.value);
        // Both may refuse the draft, and neither may panic.
        _ = draft.fee();
        _ = Order::new(KEY.public(), amount, Lock::Blocks(30)).request(&COMMITTEE, draft);
    }
    let Ok(signed) = as_file(data, Signed::read) else {
        return draft.is_ok();
    };
    _ = owner_signatures(&BONDS[1], std::slice::from_ref(&signed));
    for bond in BONDS.iter() {
        if let Ok(tx) = Spend::complete(bond, signed.clone()) {
            assert!(tx.input.iter().all(|input| !input.witness.is_empty()));
            // A pre-signed transaction gets the package's leaf, whatever the signer put there.
            if let Some(kind) = bond.contract().kind_of(tx.compute_txid()) {
                let ours = bond.psbt(kind).inputs.remove(0).tap_scripts;
                let control = ours.keys().next().expect("one leaf").serialize();
                assert_eq!(tx.input[0].witness.last(), Some(&control[..]));
            }
        }
    }
    true
}

/// An unbond and a withdrawal of `bond`, each signed, wrongly finalised, and as a transaction.
fn signed_spends(bond: &Bond) -> Vec<Vec<u8>> {
    let contract = bond.contract();
    let mut withdrawal = bond.psbt(TxKind::Unbond);
    withdrawal.unsigned_tx.output.truncate(1);
    withdrawal.inputs[0] = contract.withdrawal_input(Stage::Bond, contract.amount(Stage::Bond));
    withdrawal.outputs.truncate(1);
    let mut examples = Vec::new();
    for mut psbt in [bond.psbt(TxKind::Unbond), withdrawal] {
        let input = &mut psbt.inputs[0];
        let (leaves, _) = input.tap_key_origins.values().next().expect("one key");
        let leaf = leaves[0];
        let signature = KEY
            .sign_leaf(&psbt.unsigned_tx, 0, input.witness_utxo.as_slice(), leaf)
            .expect("one coin");
        input
            .tap_script_sigs
            .insert((KEY.public().0, leaf), signature);
        examples.push(psbt.serialize());
        psbt.inputs[0].final_script_witness = Some(Witness::from_slice(&[signature.to_vec()]));
        examples.push(psbt.serialize());
        examples.push(bitcoin::consensus::serialize(
            &psbt.extract_tx_unchecked_fee_rate(),
        ));
    }
    examples
}

pub(crate) fn psbts() -> Vec<Vec<u8>> {
    let mut draft =
        Psbt::from_unsigned_tx(BONDS[0].package().request.funding.clone()).expect("it is unsigned");
    draft.inputs[0].witness_utxo = Some(TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: KEY.public().wallet_script(),
    });
    let fields = |pairs: &[(u8, &[u8])]| {
        let pair = |&(key, value): &(u8, &[u8])| {
            [&[1, key, u8::try_from(value.len()).expect("short")], value].concat()
        };
        pairs.iter().flat_map(pair).chain([0]).collect::<Vec<_>>()
    };
    let two = [2, 0, 0, 0];
    let spent =
        bitcoin::consensus::serialize(draft.inputs[0].witness_utxo.as_ref().expect("it is set"));
    let version_2 = [
        b"psbt\xff".to_vec(),
        fields(&[(0x02, &two), (0x04, &[1]), (0x05, &[1]), (0xfb, &two)]),
        fields(&[(0x01, &spent), (0x0e, &[7; 32]), (0x0f, &two), (0x12, &two)]),
        fields(&[(0x03, &500_000u64.to_le_bytes()), (0x04, &[0x51])]),
    ];
    let texts = [
        draft.to_string().into(),
        utf16(&draft.serialize().to_upper_hex_string()),
        format!("{{\"psbt\": \"{draft}\"}}").into(),
    ];
    let presigned = BONDS
        .iter()
        .flat_map(|bond| TxKind::ALL.map(|kind| bond.psbt(kind).serialize()));
    presigned
        .chain(BONDS.iter().flat_map(signed_spends))
        .chain(texts)
        .chain([
            draft.serialize(),
            version_2.concat(),
            bitcoin::consensus::serialize(&draft.unsigned_tx),
        ])
        .collect()
}
