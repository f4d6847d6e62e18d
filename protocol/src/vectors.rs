//! Outside judges of the cryptography: the BIPs' vectors, and libsecp256k1's own MuSig2.
//!
//! The product never tweaks a MuSig2 key, signs deterministically, or signs other than 32 bytes with
//! BIP-340, so the vectors for those do not apply. Each test counts the cases that it ran.

use std::io::Write;

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Amount, ScriptBuf, TapSighashType, Transaction, TxOut, consensus};
use musig2::SecNonce;
use musig2::secp::Scalar;
use proptest::prelude::*;
use serde_json::Value;

use crate::musig::{self, KeySet};
use crate::testing::seeded;
use crate::*;

fn read(path: &str) -> Option<String> {
    let Some(folder) = std::env::var_os("COVENANT_VECTORS") else {
        // Straight to the stream, since the harness hides `eprintln!` in a test that passes.
        std::io::stderr()
            .write_all(format!("skipped {path}: COVENANT_VECTORS is not set\n").as_bytes())
            .unwrap();
        return None;
    };
    Some(std::fs::read_to_string(std::path::Path::new(&folder).join(path)).unwrap())
}

fn json(path: &str) -> Option<Value> {
    read(path).map(|text| serde_json::from_str(&text).unwrap())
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

fn pick<T: std::str::FromStr<Err: std::fmt::Debug>>(from: &Value, indices: &Value) -> Vec<T> {
    list(indices)
        .iter()
        .map(|i| parse(&from[index(i)]))
        .collect()
}

fn untweaked(cases: &Value, expected: usize) -> Vec<&Value> {
    let cases: Vec<_> = list(cases)
        .iter()
        .filter(|case| case["tweak_indices"].as_array().is_none_or(Vec::is_empty))
        .collect();
    assert_eq!(cases.len(), expected);
    cases
}

fn plain(message: &[u8]) -> musig::Target<'_> {
    musig::Target {
        message,
        adaptor: None,
    }
}

#[test]
fn bip327_key_sort() {
    let Some(v) = json("bip-0327/key_sort_vectors.json") else {
        return;
    };
    let keys = |name: &str| list(&v[name]).iter().map(parse).collect::<Vec<MemberKey>>();
    assert_eq!(musig::sorted(keys("pubkeys")), keys("sorted_pubkeys"));
}

#[test]
fn bip327_key_agg() {
    let Some(v) = json("bip-0327/key_agg_vectors.json") else {
        return;
    };
    let aggregate =
        |case: &Value| KeySet::new(&pick(&v["pubkeys"], &case["key_indices"])).map(|set| set.key());
    for case in untweaked(&v["valid_test_cases"], 4) {
        assert_eq!(aggregate(case), Some(parse(&case["expected"])));
    }
    for case in untweaked(&v["error_test_cases"], 3) {
        assert_eq!(aggregate(case), None);
    }
}

#[test]
fn bip327_nonce_gen() {
    let Some(v) = json("bip-0327/nonce_gen_vectors.json") else {
        return;
    };
    let with_key: Vec<_> = list(&v["test_cases"])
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
fn bip327_nonce_agg() {
    let Some(v) = json("bip-0327/nonce_agg_vectors.json") else {
        return;
    };
    let sum = |case: &Value| musig::sum_nonces(pick(&v["pnonces"], &case["pnonce_indices"]));
    for case in untweaked(&v["valid_test_cases"], 2) {
        assert_eq!(sum(case), Some(parse(&case["expected"])));
    }
    for case in untweaked(&v["error_test_cases"], 3) {
        assert_eq!(sum(case), None);
    }
}

#[test]
fn bip327_sign_and_verify() {
    let Some(v) = json("bip-0327/sign_verify_vectors.json") else {
        return;
    };
    let message = |case: &Value| bytes(&v["msgs"][index(&case["msg_index"])]);
    let sign = |case: &Value| {
        let keys = KeySet::new(&pick(&v["pubkeys"], &case["key_indices"]))?;
        let sum =
            parse::<PublicNonce>(&v["aggnonces"][index(&case["aggnonce_index"])]).aggregate()?;
        let nonce = SecNonce::from_bytes(&bytes(
            &v["secnonces"][case.get("secnonce_index").map_or(0, index)],
        ))
        .ok()?;
        keys.sign(parse(&v["sk"]), nonce, &sum, plain(&message(case)))
    };
    let verify = |case: &Value, partial: &Value| {
        let keys = pick(&v["pubkeys"], &case["key_indices"]);
        let nonces = pick(&v["pnonces"], &case["nonce_indices"]);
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
    for case in untweaked(&v["valid_test_cases"], 6) {
        assert_eq!(sign(case), Some(parse(&case["expected"])));
        assert_eq!(verify(case, &case["expected"]), Some(true));
    }
    untweaked(&v["sign_error_test_cases"], 6)
        .iter()
        .for_each(|case| assert_eq!(sign(case), None));
    untweaked(&v["verify_fail_test_cases"], 3)
        .iter()
        .for_each(|case| assert_eq!(verify(case, &case["sig"]), Some(false)));
    untweaked(&v["verify_error_test_cases"], 2)
        .iter()
        .for_each(|case| assert_eq!(verify(case, &case["sig"]), None));
}

#[test]
fn bip327_sig_agg() {
    let Some(v) = json("bip-0327/sig_agg_vectors.json") else {
        return;
    };
    for case in untweaked(&v["valid_test_cases"], 2) {
        let keys = KeySet::new(&pick(&v["pubkeys"], &case["key_indices"])).unwrap();
        let sum = parse::<PublicNonce>(&case["aggnonce"]).aggregate().unwrap();
        let mut partials = pick(&v["psigs"], &case["psig_indices"]);
        assert_eq!(
            keys.combine(partials.clone(), &sum, plain(&bytes(&v["msg"]))),
            Some(musig::CommitteeSignature::Plain(parse(&case["expected"])))
        );
        partials[1] = parse(&v["psigs"][8]);
        assert_eq!(
            keys.combine(partials, &sum, plain(&bytes(&v["msg"]))),
            None,
            "a partial above the group order"
        );
    }
}

#[test]
fn bip340() {
    let Some(csv) = read("bip-0340/test-vectors.csv") else {
        return;
    };
    let rows = csv
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect::<Vec<_>>());
    let rows: Vec<_> = rows.filter(|row| row[4].len() == 64).collect();
    assert_eq!(rows.len(), 15);
    for row in rows {
        let array = |column: usize| <[u8; 32]>::from_hex(row[column]).unwrap();
        let signature: Signature = row[5].parse().unwrap();
        if !row[1].is_empty() {
            assert_eq!(
                IdentityKey::from_bytes(&array(1))
                    .unwrap()
                    .sign(array(4), &array(3)),
                signature
            );
        }
        let valid = row[2]
            .parse::<PublicKey>()
            .is_ok_and(|key| key.verifies(array(4), &signature));
        assert_eq!(valid, row[6] == "TRUE", "vector {}", row[0]);
    }
}

/// The tree as a descriptor, if every leaf is `<key> OP_CHECKSIG`; the others are not miniscript.
fn descriptor_tree(tree: &Value) -> Option<String> {
    if let Some([left, right]) = tree.as_array().map(Vec::as_slice) {
        return Some(format!(
            "{{{},{}}}",
            descriptor_tree(left)?,
            descriptor_tree(right)?
        ));
    }
    Some(format!(
        "pk({})",
        tree["script"]
            .as_str()?
            .strip_prefix("20")?
            .strip_suffix("ac")?
    ))
}

#[test]
fn bip341_outputs_and_control_blocks() {
    let Some(v) = json("bip-0341/wallet-test-vectors.json") else {
        return;
    };
    let mut ran = 0;
    for case in list(&v["scriptPubKey"]) {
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
fn bip341_signature_hashes() {
    let Some(v) = json("bip-0341/wallet-test-vectors.json") else {
        return;
    };
    let case = &v["keyPathSpending"][0];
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
fn every_step_agrees_with_libsecp256k1s_musig() {
    use secp256k1::musig as native;
    proptest!(seeded(24), |(secrets in prop::collection::vec(any::<[[u8; 32]; 2]>(), 1..12), message: [u8; 32])| {
        let ours = secrets.iter().map(|[key, rand]| {
            let key = Scalar::from_slice(key).unwrap();
            (key, musig::nonce_builder(*rand, key).build())
        });
        let ours: Vec<_> = ours.collect();
        let keys = musig::sorted(ours.iter().map(|(key, _)| MemberKey(key.base_point_mul().serialize())));
        let keys = KeySet::new(&keys).unwrap();
        let sum = musig::sum_nonces(ours.iter().map(|(_, nonce)| PublicNonce(nonce.public_nonce().serialize()))).unwrap();
        let sign = |(key, nonce)| keys.sign(key, nonce, &sum.aggregate().unwrap(), plain(&message)).unwrap();
        let partials: Vec<_> = ours.into_iter().map(sign).collect();
        let signature = keys.combine(partials.clone(), &sum.aggregate().unwrap(), plain(&message)).unwrap();

        let pairs = secrets.iter().map(|[key, _]| secp256k1::SecretKey::from_secret_bytes(*key).unwrap().keypair());
        let pairs: Vec<_> = pairs.collect();
        let public: Vec<_> = pairs.iter().map(|pair| pair.public_key()).collect();
        let mut sorted: Vec<_> = public.iter().collect();
        secp256k1::sort_pubkeys(&mut sorted);
        let cache = native::KeyAggCache::new(&sorted);
        let (secret_nonces, nonces): (Vec<_>, Vec<_>) = pairs.iter().zip(&secrets).map(|(pair, [_, rand])| {
            let rand = native::SessionSecretRand::assume_uniformly_random(*rand);
            native::new_nonce_pair(rand, None, Some(pair.secret_key()), pair.public_key(), None, None)
        }).unzip();
        let native_sum = native::AggregatedNonce::new(&nonces.iter().collect::<Vec<_>>());
        let session = native::Session::new(&cache, native_sum, &message);
        let theirs = secret_nonces.into_iter().zip(&pairs).map(|(nonce, pair)| session.partial_sign(nonce, pair, &cache));
        let theirs: Vec<_> = theirs.collect();

        prop_assert_eq!(keys.key().to_string(), cache.agg_pk().to_string());
        prop_assert_eq!(sum.0, native_sum.serialize());
        prop_assert_eq!(partials, theirs.iter().map(|partial| PartialSignature(partial.serialize())).collect::<Vec<_>>());
        let native_signature = session.partial_sig_agg(&theirs.iter().collect::<Vec<_>>()).assume_valid();
        prop_assert_eq!(signature, musig::CommitteeSignature::Plain(native_signature.to_string().parse().unwrap()));
    });
}

#[test]
fn bip119_template_hashes() {
    let Some(v) = json("bip-0119/ctvhash.json") else {
        return;
    };
    let cases: Vec<_> = list(&v).iter().filter(|case| case.is_object()).collect();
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
