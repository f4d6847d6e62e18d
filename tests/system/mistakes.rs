//! Ordinary mistakes get their cause named, and ordinary ways of saving a file make no difference.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Psbt, PubkeyHash, ScriptBuf};
use serde_json::{Value, json};

use crate::rig::*;

/// A private key, in the form in which wallets export one.
const WIF: &str = "cMahea7zqjxrtgAbB7LSGbcQUr1uX1ojuat9jZodMN87JcbXMTcA";

/// The start of another secret that some mistakes put on the command line.
const HEX_SECRET_START: &str = "05050505";

const FAILURE: i32 = 1;
const USAGE: i32 = 2;

/// A command line, its exit code, and the cause that it must name.
type Mistake = (String, i32, &'static str);

/// Reads the files in the staker's folder.
fn files(net: &Net) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in net.dir.path().read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_file() {
            files.insert(path.clone(), std::fs::read(path).unwrap());
        }
    }
    files
}

/// Saves three flawed variants of a good draft.
fn write_flawed_drafts(net: &Net, draft: &Psbt) {
    let write = |name: &str, change: &dyn Fn(&mut Psbt)| {
        let mut psbt = draft.clone();
        change(&mut psbt);
        net.write_file(name, psbt.to_string());
    };
    let spend = |psbt: &mut Psbt, script| {
        psbt.inputs[0].witness_utxo.as_mut().unwrap().script_pubkey = script
    };
    write("legacy.draft", &|psbt| {
        spend(psbt, ScriptBuf::new_p2pkh(&PubkeyHash::hash(b"")))
    });
    write("wrapped.draft", &|psbt| {
        spend(psbt, ScriptBuf::new_p2a().to_p2sh())
    });
    write("bare.draft", &|psbt| psbt.inputs[0].witness_utxo = None);
}

/// Saves a draft that is sound, but for paying the stake's amount twice.
async fn write_ambiguous_draft(net: &mut Net) {
    let stake = Amount::from_sat(10_000_000);
    let draft = net.faucet().draft(stake * 2).await.unwrap();
    net.mine(1).await;
    let mut psbt: Psbt = draft.to_base64().parse().unwrap();
    for output in &mut psbt.unsigned_tx.output {
        output.value = stake;
    }
    net.write_file("twice.draft", psbt.to_string());
}

/// Returns a good `bond request` with one part replaced.
fn request_with(old: &str, new: &str) -> String {
    let line = Net::request_line("a");
    assert!(line.contains(old));
    line.replace(old, new)
}

fn mistakes_in_a_request() -> Vec<Mistake> {
    let wif_with_origin = format!("[d34db33f/0]{WIF}");
    let hex_secret = "05".repeat(32);
    #[rustfmt::skip]
    let changes = [
        ("0.1btc", "0.1", USAGE, "needs a unit"),
        ("0.1btc", "0,1btc", USAGE, "point for decimals"),
        ("0.1btc", "0.100000001btc", USAGE, "eight decimals"),
        ("0.1btc", "2000sat", FAILURE, "[stake-below-fees]"),
        ("0.1btc", "0.2btc", FAILURE, "no output that pays exactly 20000000 sat"),
        (VALIDATOR, WIF, USAGE, "private key"),
        (VALIDATOR, &wif_with_origin, USAGE, "private key"),
        (VALIDATOR, &hex_secret, USAGE, "check that it is a public key"),
        ("blocks 30", "blocks 65536", USAGE, "end at 65535"),
        ("blocks 30", "blocks 19", FAILURE, "[lock-too-short]"),
        ("blocks 30", "until 50", FAILURE, "chain is already at"),
        ("blocks 30", "until 1800000000", USAGE, "as a time"),
        ("a.json", "old.json", FAILURE, "holds another package"),
        ("a.json", "validator.key", FAILURE, "never overwritten"),
        ("a.json", "nowhere/a.json", FAILURE, "nowhere"),
        ("a.funding", "a.json", USAGE, "same file"),
        ("a.draft", "legacy.draft", FAILURE, "is legacy, so signing would change the txid"),
        ("a.draft", "wrapped.draft", FAILURE, "wrapped-segwit"),
        ("a.draft", "bare.draft", FAILURE, "does not say what coin"),
        ("a.draft", "twice.draft", FAILURE, "--stake-output"),
        ("a.draft", "old.signed", FAILURE, "not a PSBT"),
    ];
    changes
        .map(|(old, new, code, cause)| (request_with(old, new), code, cause))
        .into()
}

fn mistakes_with_a_funded_bond() -> Vec<Mistake> {
    let secret_as_path = format!("unbond old.json --key-file {}", "05".repeat(32));
    let to_mainnet = "withdraw old.json --key-file validator.key --to bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
    let password_in_url = "status old.json --bitcoin-rpc http://user:05050505@127.0.0.1:1";
    let for_signet = format!(
        "template --ctv --network signet --validator {VALIDATOR} --amount 1btc --lock-blocks 9"
    );
    #[rustfmt::skip]
    let commands = [
        ("unbond old.json --key-file owner.key", FAILURE, "does not match the bond"),
        (&secret_as_path, USAGE, "put it in a file"),
        ("unbond old.json --psbt-out old.json", FAILURE, "holds something other"),
        (to_mainnet, FAILURE, "another network"),
        ("broadcast old.json old.signed", FAILURE, "covenant bond fund"),
        (password_in_url, FAILURE, "holds credentials"),
        (&for_signet, FAILURE, "is on regtest, not signet"),
    ];
    commands
        .map(|(line, code, cause)| (format!("bond {line}"), code, cause))
        .into()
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
    write_flawed_drafts(&net, &draft);
    write_ambiguous_draft(&mut net).await;
    let before = files(&net);

    for (line, code, cause) in [mistakes_in_a_request(), mistakes_with_a_funded_bond()].concat() {
        let ran = net.run(&format!("{line} --json")).await.fails(code, cause);
        let printed: Value = serde_json::from_str(&ran.out).unwrap();
        assert!(printed["error"]["tag"].is_string(), "{ran:?}");
        for secret in [WIF, HEX_SECRET_START] {
            assert!(
                !ran.err.contains(secret) && !ran.out.contains(secret),
                "{ran:?}"
            );
        }
    }
    assert!(net.mempool().await.is_empty());
    let bonds = &net.status_json("coordinator").await["bonds"];
    assert_eq!(*bonds, json!({"signed": 1, "pending": 0, "refused": 0}));
    // This mistake shows only once the bond is signed, so it comes after the count.
    net.run(&request_with("a.funding", "a.draft"))
        .await
        .fails(FAILURE, "holds something other");
    assert!(files(&net) == before);

    let chosen = net
        .json(&request_with("a.draft", "twice.draft --stake-output 1"))
        .await;
    assert!(chosen["bond"]["outpoint"].as_str().unwrap().ends_with(":1"));
}

/// Returns the text as Windows PowerShell saves it: in UTF-16, with a byte order mark and CRLF.
fn as_powershell_saves(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}\r\n{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn with_upper_case_hex(text: &str) -> Vec<u8> {
    let mut changed = text.to_owned();
    for word in text.split(|c: char| !c.is_ascii_alphanumeric()) {
        if word.len() >= 32 && word.chars().all(|c| c.is_ascii_hexdigit()) {
            changed = changed.replace(word, &word.to_uppercase());
        }
    }
    changed.into_bytes()
}

/// Returns the text with `line_break` after every 76 characters of `base64`, as mail programs wrap
/// it.
fn with_wrapped(text: &str, base64: &str, line_break: &str) -> Vec<u8> {
    let lines: Vec<_> = base64
        .as_bytes()
        .chunks(76)
        .map(|line| str::from_utf8(line).unwrap())
        .collect();
    text.replace(base64, &lines.join(line_break)).into_bytes()
}

#[tokio::test]
async fn a_package_reads_the_same_from_powershell_with_upper_case_hex_or_with_wrapped_base64() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    let expected = net.json("bond verify a.json").await;
    let text = net.read_text("a.json");
    let package = net.read_json("a.json");
    let slash = package["transactions"]["slash"].as_str().unwrap();
    for saved in [
        as_powershell_saves(&text),
        with_upper_case_hex(&text),
        with_wrapped(&text, slash, "\\n"),
        with_wrapped(&text, slash, "\r\n"),
    ] {
        assert_ne!(saved, text.as_bytes());
        net.write_file("saved.json", saved);
        assert_eq!(net.json("bond verify saved.json").await, expected);
    }
}
