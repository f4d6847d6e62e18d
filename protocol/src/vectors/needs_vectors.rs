//! The test vectors of BIPs 119, 327, 340 and 341, read from the folder that `COVENANT_VECTORS`
//! names.
//!
//! The product never tweaks a MuSig2 key, signs deterministically, or signs other than 32 bytes
//! with BIP-340, so the vectors for those do not apply. Each test counts the cases that it ran.

use std::path::Path;

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Amount, ScriptBuf, TapSighashType, Transaction, TxOut, consensus};
use musig2::SecNonce;
use serde_json::Value;

use super::plain;
use crate::musig::{self, KeySet};
use crate::*;

fn read(name: &str) -> String {
    let folder = std::env::var_os("COVENANT_VECTORS")
        .expect("this test needs the test vectors: set COVENANT_VECTORS to their folder");
    let path = Path::new(&folder).join(name);
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn read_json(name: &str) -> Value {
    serde_json::from_str(&read(name)).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    Vec::from_hex(value.as_str().unwrap()).unwrap()
}

fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(value: &Value) -> T {
    value.as_str().unwrap().parse().unwrap()
}

fn index(value: &Value) -> usize {
    value.as_u64().unwrap().try_into().unwrap()
}

/// Parses the entries of `from` at `indices`.
fn pick<T: std::str::FromStr<Err: std::fmt::Debug>>(from: &Value, indices: &Value) -> Vec<T> {
    list(indices)
        .iter()
        .map(|i| parse(&from[index(i)]))
        .collect()
}

/// Returns the cases that use no tweak, and checks that there are `expected` of them.
fn untweaked(cases: &Value, expected: usize) -> Vec<&Value> {
    let cases: Vec<_> = list(cases)
        .iter()
        .filter(|case| case["tweak_indices"].as_array().is_none_or(Vec::is_empty))
        .collect();
    assert_eq!(cases.len(), expected);
    cases
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_key_sort() {
    let vectors = read_json("bip-0327/key_sort_vectors.json");
    let keys = |name: &str| {
        list(&vectors[name])
            .iter()
            .map(parse)
            .collect::<Vec<MemberKey>>()
    };
    assert_eq!(musig::sorted(keys("pubkeys")), keys("sorted_pubkeys"));
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_key_agg() {
    let vectors = read_json("bip-0327/key_agg_vectors.json");
    let aggregate = |case: &Value| {
        KeySet::new(&pick(&vectors["pubkeys"], &case["key_indices"])).map(|set| set.key())
    };
    for case in untweaked(&vectors["valid_test_cases"], 4) {
        assert_eq!(aggregate(case), Some(parse(&case["expected"])));
    }
    for case in untweaked(&vectors["error_test_cases"], 3) {
        assert_eq!(aggregate(case), None);
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_nonce_gen() {
    let vectors = read_json("bip-0327/nonce_gen_vectors.json");
    let with_key: Vec<_> = list(&vectors["test_cases"])
        .iter()
        .filter(|case| !case["sk"].is_null())
        .collect();
    assert_eq!(with_key.len(), 3);
    for case in with_key {
        let message = bytes(&case["msg"]);
        let extra = bytes(&case["extra_in"]);
        let nonce = musig::nonce_builder(
            bytes(&case["rand_"]).try_into().unwrap(),
            parse(&case["sk"]),
        )
        .with_aggregated_pubkey(
            musig2::secp::Point::lift_x(bytes(&case["aggpk"]).try_into().unwrap()).unwrap(),
        )
        .with_message(&message)
        .with_extra_input(&extra)
        .build();
        assert_eq!(
            nonce.serialize().to_vec(),
            bytes(&case["expected_secnonce"])
        );
        assert_eq!(
            nonce.public_nonce().serialize().to_vec(),
            bytes(&case["expected_pubnonce"])
        );
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_nonce_agg() {
    let vectors = read_json("bip-0327/nonce_agg_vectors.json");
    let sum = |case: &Value| musig::sum_nonces(pick(&vectors["pnonces"], &case["pnonce_indices"]));
    for case in untweaked(&vectors["valid_test_cases"], 2) {
        assert_eq!(sum(case), Some(parse(&case["expected"])));
    }
    for case in untweaked(&vectors["error_test_cases"], 3) {
        assert_eq!(sum(case), None);
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_sign_and_verify() {
    let vectors = read_json("bip-0327/sign_verify_vectors.json");
    let message = |case: &Value| bytes(&vectors["msgs"][index(&case["msg_index"])]);
    let sign = |case: &Value| {
        let keys = KeySet::new(&pick(&vectors["pubkeys"], &case["key_indices"]))?;
        let sum = parse::<PublicNonce>(&vectors["aggnonces"][index(&case["aggnonce_index"])])
            .aggregate()?;
        let nonce_index = case.get("secnonce_index").map_or(0, index);
        let nonce = SecNonce::from_bytes(&bytes(&vectors["secnonces"][nonce_index])).ok()?;
        keys.sign(parse(&vectors["sk"]), nonce, &sum, plain(&message(case)))
    };
    let verify = |case: &Value, partial: &Value| {
        let keys = pick(&vectors["pubkeys"], &case["key_indices"]);
        let nonces = pick(&vectors["pnonces"], &case["nonce_indices"]);
        let sum = musig::sum_nonces(nonces.clone())?.aggregate()?;
        let signer = index(&case["signer_index"]);
        Some(KeySet::new(&keys)?.verifies(
            parse(partial),
            keys[signer],
            nonces[signer],
            &sum,
            plain(&message(case)),
        ))
    };
    for case in untweaked(&vectors["valid_test_cases"], 6) {
        assert_eq!(sign(case), Some(parse(&case["expected"])));
        assert_eq!(verify(case, &case["expected"]), Some(true));
    }
    for case in untweaked(&vectors["sign_error_test_cases"], 6) {
        assert_eq!(sign(case), None);
    }
    for case in untweaked(&vectors["verify_fail_test_cases"], 3) {
        assert_eq!(verify(case, &case["sig"]), Some(false));
    }
    for case in untweaked(&vectors["verify_error_test_cases"], 2) {
        assert_eq!(verify(case, &case["sig"]), None);
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip327_sig_agg() {
    let vectors = read_json("bip-0327/sig_agg_vectors.json");
    for case in untweaked(&vectors["valid_test_cases"], 2) {
        let keys = KeySet::new(&pick(&vectors["pubkeys"], &case["key_indices"])).unwrap();
        let sum = parse::<PublicNonce>(&case["aggnonce"]).aggregate().unwrap();
        let mut partials = pick(&vectors["psigs"], &case["psig_indices"]);
        assert_eq!(
            keys.combine(partials.clone(), &sum, plain(&bytes(&vectors["msg"]))),
            Some(musig::CommitteeSignature::Plain(parse(&case["expected"])))
        );
        partials[1] = parse(&vectors["psigs"][8]);
        assert_eq!(
            keys.combine(partials, &sum, plain(&bytes(&vectors["msg"]))),
            None,
            "a partial above the group order"
        );
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip340() {
    let csv = read("bip-0340/test-vectors.csv");
    let mut ran = 0;
    for line in csv.lines().skip(1) {
        let columns: Vec<_> = line.split(',').collect();
        let [
            number,
            secret,
            public,
            aux_rand,
            message,
            signature,
            verdict,
            ..,
        ] = columns[..]
        else {
            panic!("a short row: {line}");
        };
        if message.len() != 64 {
            continue;
        }
        let array = |hex| <[u8; 32]>::from_hex(hex).unwrap();
        let signature: Signature = signature.parse().unwrap();
        // A row without a secret key is for verification only.
        if !secret.is_empty() {
            let key = IdentityKey::from_bytes(&array(secret)).unwrap();
            assert_eq!(key.sign(array(message), &array(aux_rand)), signature);
        }
        let valid = public
            .parse::<PublicKey>()
            .is_ok_and(|key| key.verifies(array(message), &signature));
        assert_eq!(valid, verdict == "TRUE", "vector {number}");
        ran += 1;
    }
    assert_eq!(ran, 15);
}

/// Writes a script tree as part of a descriptor. Returns `None` unless every leaf is
/// `<key> OP_CHECKSIG`, since the vectors' other leaves are not miniscript.
fn descriptor_tree(tree: &Value) -> Option<String> {
    if let Some([left, right]) = tree.as_array().map(Vec::as_slice) {
        let left = descriptor_tree(left)?;
        let right = descriptor_tree(right)?;
        return Some(format!("{{{left},{right}}}"));
    }
    let script = tree["script"].as_str()?;
    let key = script.strip_prefix("20")?.strip_suffix("ac")?;
    Some(format!("pk({key})"))
}

#[test]
#[ignore = "needs the test vectors"]
fn bip341_outputs_and_control_blocks() {
    let vectors = read_json("bip-0341/wallet-test-vectors.json");
    let mut ran = 0;
    for case in list(&vectors["scriptPubKey"]) {
        let key = parse::<PublicKey>(&case["given"]["internalPubkey"]);
        let tree = &case["given"]["scriptTree"];
        let script = if tree.is_null() {
            key.wallet_script()
        } else {
            let Some(tree) = descriptor_tree(tree) else {
                continue;
            };
            let output = output::Output::parse(&format!("tr({key},{tree})")).unwrap();
            let controls: Vec<_> = output
                .leaves
                .iter()
                .map(|(_, control)| control.serialize())
                .collect();
            assert_eq!(
                controls,
                list(&case["expected"]["scriptPathControlBlocks"])
                    .iter()
                    .map(bytes)
                    .collect::<Vec<_>>()
            );
            output.script
        };
        assert_eq!(script.to_bytes(), bytes(&case["expected"]["scriptPubKey"]));
        ran += 1;
    }
    assert_eq!(ran, 5);
}

#[test]
#[ignore = "needs the test vectors"]
fn bip341_signature_hashes() {
    let vectors = read_json("bip-0341/wallet-test-vectors.json");
    let case = &vectors["keyPathSpending"][0];
    let tx: Transaction = consensus::deserialize(&bytes(&case["given"]["rawUnsignedTx"])).unwrap();
    let output = |utxo: &Value| TxOut {
        value: Amount::from_sat(utxo["amountSats"].as_u64().unwrap()),
        script_pubkey: ScriptBuf::from(bytes(&utxo["scriptPubKey"])),
    };
    let spent: Vec<_> = list(&case["given"]["utxosSpent"])
        .iter()
        .map(output)
        .collect();
    for input in untweaked(&case["inputSpending"], 7) {
        let kind = TapSighashType::from_consensus_u8(
            index(&input["given"]["hashType"]).try_into().unwrap(),
        )
        .unwrap();
        let hash =
            taproot::sighash(&tx, index(&input["given"]["txinIndex"]), &spent, None, kind).unwrap();
        assert_eq!(hash.to_lower_hex_string(), input["intermediary"]["sigHash"]);
    }
}

#[test]
#[ignore = "needs the test vectors"]
fn bip119_template_hashes() {
    let vectors = read_json("bip-0119/ctvhash.json");
    let cases: Vec<_> = list(&vectors)
        .iter()
        .filter(|case| case.is_object())
        .collect();
    assert_eq!(cases.len(), 100);
    for case in cases {
        let tx: Transaction = consensus::deserialize(&bytes(&case["hex_tx"])).unwrap();
        for (input, expected) in list(&case["spend_index"]).iter().zip(list(&case["result"])) {
            assert_eq!(
                ctv::template_hash(&tx, index(input).try_into().unwrap()).to_vec(),
                bytes(expected)
            );
        }
    }
}
