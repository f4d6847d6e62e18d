//! Ordinary mistakes get their cause named, and ordinary ways of saving a file make no difference.

use bitcoin::{Amount, Psbt, ScriptBuf};
use serde_json::json;

use crate::rig::*;

const WIF: &str = "cMahea7zqjxrtgAbB7LSGbcQUr1uX1ojuat9jZodMN87JcbXMTcA";

fn files(net: &Net) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = net
        .dir
        .path()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter_map(|path| Some((path.clone(), std::fs::read(path).ok()?)))
        .collect()
}

#[tokio::test]
async fn each_mistake_is_named_and_nothing_is_written_or_sent() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        options.policy.min_stake_sat = 1_000
    })
    .await;
    net.presign("old", "--lock-blocks 30").await;
    net.fund("old").await;
    let draft: Psbt = net.draft("a").await.to_base64().parse().unwrap();
    let spending = |script: ScriptBuf| {
        move |psbt: &mut Psbt| {
            psbt.inputs[0].witness_utxo.as_mut().unwrap().script_pubkey = script.clone()
        }
    };
    type Change<'a> = &'a dyn Fn(&mut Psbt);
    let drafts: [(&str, Change<'_>); 4] = [
        (
            "legacy",
            &spending(ScriptBuf::new_p2pkh(&bitcoin::hashes::Hash::hash(b""))),
        ),
        ("wrapped", &spending(ScriptBuf::new_p2a().to_p2sh())),
        ("bare", &|psbt| psbt.inputs[0].witness_utxo = None),
        ("twice", &|psbt| {
            psbt.unsigned_tx.output[1].value = Amount::from_sat(10_000_000)
        }),
    ];
    for (name, change) in drafts {
        let mut psbt = draft.clone();
        change(&mut psbt);
        std::fs::write(net.path(&format!("{name}.draft")), psbt.to_string()).unwrap();
    }
    let request = |from: &str, to: &str| {
        format!(
            "bond request {}",
            Net::flags("a", "--lock-blocks 30").replace(from, to)
        )
    };
    let cases = [
        (request("0.1btc", "0.1"), 2, "needs a unit"),
        (request("0.1btc", "0,1btc"), 2, "point for decimals"),
        (request("0.1btc", "0.100000001btc"), 2, "eight decimals"),
        (request("0.1btc", "2000sat"), 1, "[stake-below-fees]"),
        (request("0.1btc", "0.2btc"), 1, "no output that pays exactly 20000000 sat"),
        (request(VALIDATOR, WIF), 2, "private key"),
        (request(VALIDATOR, &format!("[d34db33f/0]{WIF}")), 2, "private key"),
        (request(VALIDATOR, &"05".repeat(32)), 2, "check that it is a public key"),
        (request("blocks 30", "blocks 65536"), 2, "end at 65535"),
        (request("blocks 30", "blocks 19"), 1, "[lock-too-short]"),
        (request("blocks 30", "until 50"), 1, "chain is already at"),
        (request("blocks 30", "until 1800000000"), 2, "as a time"),
        (request("a.json", "old.json"), 1, "holds another package"),
        (request("a.json", "validator.key"), 1, "never overwritten"),
        (request("a.json", "nowhere/a.json"), 1, "nowhere"),
        (request("a.funding", "a.json"), 2, "same file"),
        (request("a.draft", "legacy.draft"), 1, "is legacy, so signing would change the txid"),
        (request("a.draft", "wrapped.draft"), 1, "wrapped-segwit"),
        (request("a.draft", "bare.draft"), 1, "does not say what coin"),
        (request("a.draft", "twice.draft"), 1, "--stake-output"),
        (request("a.draft", "old.signed"), 1, "not a PSBT"),
        ("bond unbond old.json --key-file owner.key".into(), 1, "does not match the bond"),
        (format!("bond unbond old.json --key-file {}", "05".repeat(32)), 2, "put it in a file"),
        ("bond unbond old.json --psbt-out old.json".into(), 1, "holds something other"),
        (
            "bond withdraw old.json --key-file validator.key --to bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4"
                .into(),
            1,
            "another network",
        ),
        ("bond broadcast old.json old.signed".into(), 1, "covenant bond fund"),
        (
            "bond status old.json --bitcoin-rpc http://user:05050505@127.0.0.1:1".into(),
            1,
            "holds credentials",
        ),
        (
            format!(
                "bond template --ctv --network signet --validator {VALIDATOR} --amount 1btc --lock-blocks 9"
            ),
            1,
            "is on regtest, not signet",
        ),
    ];
    let before = files(&net);
    for (line, code, cause) in cases {
        let ran = net.run(&format!("{line} --json")).await.fails(code, cause);
        assert!(
            serde_json::from_str::<serde_json::Value>(&ran.out).unwrap()["error"]["tag"]
                .is_string()
        );
        assert!(
            ![WIF, "05050505"]
                .iter()
                .any(|secret| ran.err.contains(secret) || ran.out.contains(secret)),
            "{ran:?}"
        );
    }
    let bonds = net
        .json("coordinator status --config net/coordinator/coordinator.toml")
        .await["bonds"]
        .clone();
    assert_eq!(
        (net.rpc("getrawmempool", json!([])).await, bonds),
        (json!([]), json!({"signed": 1, "pending": 0, "refused": 0}))
    );
    net.run(&request("a.funding", "a.draft"))
        .await
        .fails(1, "holds something other");
    assert!(files(&net) == before);
    let chosen = net
        .json(&request("a.draft", "twice.draft --stake-output 1"))
        .await;
    assert!(chosen["bond"]["outpoint"].as_str().unwrap().ends_with(":1"));
}

#[tokio::test]
async fn a_package_reads_the_same_from_powershell_with_upper_case_hex_or_with_wrapped_base64() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    let expected = net.json("bond verify a.json").await;
    let text = std::fs::read_to_string(net.path("a.json")).unwrap();
    let is_hex = |word: &&str| word.len() >= 32 && word.chars().all(|c| c.is_ascii_hexdigit());
    let upper = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(is_hex)
        .fold(text.clone(), |text, hex| {
            text.replace(hex, &hex.to_uppercase())
        });
    let slash = net.read_json("a.json")["transactions"]["slash"]
        .as_str()
        .unwrap()
        .to_owned();
    let lines: Vec<_> = slash
        .as_bytes()
        .chunks(76)
        .map(|line| str::from_utf8(line).unwrap())
        .collect();
    let powershell = format!("\u{feff}\r\n{}", text.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let wrapped = ["\\n", "\r\n"].map(|gap| text.replace(&slash, &lines.join(gap)).into_bytes());
    for bytes in [powershell, upper.into_bytes()].into_iter().chain(wrapped) {
        std::fs::write(net.path("saved.json"), bytes).unwrap();
        assert_eq!(net.json("bond verify saved.json").await, expected);
    }
}
