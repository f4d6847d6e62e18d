//! Files and answers that are small, and would swell when they are parsed. Each command runs with
//! 100 MB of memory, and aborts if it asks for more.

use std::path::Path;

use bitcoin::consensus::serialize;
use bitcoin::hex::DisplayHex;
use bitcoin::{Amount, OutPoint, Psbt, ScriptBuf, Transaction, TxIn, TxOut};
use covenant_protocol::{IdentityKey, PublicKey};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::rig::*;

const MIB: usize = 1024 * 1024;
const COMMITTEE: &str = include_str!("stored-1/committee.toml");
const PACKAGE: &str = include_str!("stored-1/package.json");
const CONSUMER: &str = include_str!("../../consumer/gadget/src/config/consumer-1.toml");

/// A folder with a sound committee file and package, in which commands read the file `input`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("committee.toml", COMMITTEE);
        folder.write("package.json", PACKAGE);
        folder
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path().join(name), content).unwrap();
    }

    async fn run(&self, line: &str) -> Ran {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", "ulimit -d 97656 && exec \"$@\"", "sh", PROGRAM])
            .args(line.split_whitespace())
            .current_dir(self.path())
            .env_clear()
            .env("COVENANT_COMMITTEE", "committee.toml")
            // A thread's stack counts against the limit, so their number must not follow the cores.
            .env("TOKIO_WORKER_THREADS", "1")
            .stdout(std::process::Stdio::piped())
            .stderr(std::process::Stdio::piped());
        Ran::of(&mut command).await
    }

    async fn read(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        self.write("input", input);
        self.run(line).await
    }
}

/// About `bytes` of JSON that takes seventy times as much as a tree.
fn nested_lists(bytes: usize) -> String {
    let item = format!("{}0{},", "[".repeat(100), "]".repeat(100));
    format!("[{}0]", item.repeat(bytes / item.len() - 1))
}

fn public_key(number: u32) -> PublicKey {
    let mut secret = [1; 32];
    secret[..4].copy_from_slice(&number.to_be_bytes());
    IdentityKey::from_bytes(&secret).unwrap().public()
}

fn transaction(input: Vec<TxIn>, output: Vec<TxOut>) -> Transaction {
    Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input,
        output,
    }
}

/// A PSBT of one input and one output, whose output has this one field.
fn psbt_with_output_field(kind: u8, value: Vec<u8>) -> Vec<u8> {
    let tx = transaction(vec![TxIn::default()], vec![TxOut::NULL]);
    let mut bytes = Psbt::from_unsigned_tx(tx).unwrap().serialize();
    bytes.pop();
    [bytes, vec![1, kind], serialize(&value), vec![0]].concat()
}

/// A Taproot tree of empty scripts, with 32,768 at the greatest depth.
fn deep_tree() -> Vec<u8> {
    let depths = (1..=113).chain(std::iter::repeat_n(128, 1 << 15));
    depths.flat_map(|depth| [depth, 0xc0, 0]).collect()
}

#[tokio::test]
async fn toml_and_json_that_would_swell_are_refused() {
    let folder = Folder::new();
    let dotted = |number| format!("k{number}.{}a=1\n", "a.".repeat(70));
    let dotted: String = (0..13_000).map(dotted).collect();
    let show = "committee show input";
    let ran = folder.read(show, format!("format=1\n{dotted}")).await;
    ran.fails(1, "more tables and lists");
    let ran = folder.read(show, "\n".repeat(2 * MIB - 1) + "x").await;
    ran.fails(1, "more lines and values");

    let package = format!("{{\"format\":1,\"x\":{}}}", nested_lists(8 * MIB));
    let ran = folder.read("bond show input", package).await;
    ran.fails(1, "more values than");

    // An error would quote this string, with six bytes for each of its own.
    let proof = format!("{{\"format\":\"{}\"}}", "\x7f".repeat(33 * MIB));
    let verify = format!("finality verify input --consumer none --set-id {VALIDATOR}");
    folder.read(&verify, proof).await.fails(1, "a string in");
}

#[tokio::test]
async fn psbts_that_would_swell_are_refused_or_read() {
    let folder = Folder::new();
    let fund = "bond fund package.json input";
    let ran = folder.read(fund, nested_lists(7 * MIB)).await;
    ran.fails(1, "neither a PSBT nor a transaction");

    let mut tiny_fields = b"psbt\xff".to_vec();
    for number in 0..1_000_000u32 {
        tiny_fields.push(4);
        tiny_fields.extend(number.to_be_bytes());
        tiny_fields.push(0);
    }
    let ran = folder.read(fund, tiny_fields).await;
    ran.fails(1, "more or larger fields");

    // Once the PSBT is read, the command asks for a node.
    let tree = psbt_with_output_field(0x06, deep_tree());
    folder.read(fund, &tree).await.fails(2, "needs a Bitcoin");

    let mut package: Value = serde_json::from_str(PACKAGE).unwrap();
    let base64 = bitcoin::base64::prelude::BASE64_STANDARD;
    package["transactions"]["slash"] = bitcoin::base64::Engine::encode(&base64, tree).into();
    let ran = folder.read("bond show input", package.to_string()).await;
    ran.fails(1, "transactions.slash");
}

#[tokio::test]
async fn an_answer_that_would_swell_is_refused() {
    let answer = format!("{{\"package\":{{\"attempt\":{}}}}}", nested_lists(8 * MIB));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let router = axum::Router::new().fallback(async move || answer);
    tokio::spawn(axum::serve(listener, router).into_future());
    let fetch = format!("bond fetch --id {VALIDATOR} --out a.json --coordinator {address}");
    Folder::new().run(&fetch).await.fails(1, "more values than");
}

#[tokio::test]
async fn the_largest_real_files_are_read() {
    let folder = Folder::new();
    let mut committee = COMMITTEE.to_owned();
    for number in 4..=1_000 {
        let key = public_key(number);
        committee += &format!(
            "\n[[member]]\nname = \"m{number}\"\nidentity = \"{key}\"\ntransport_key = \"{key}\"\n"
        );
    }
    let ran = folder.read("committee show input", committee).await;
    ran.prints("m1000");

    // Its members did not sign this, which is found only after all of it is parsed.
    let mut package: Value = serde_json::from_str(PACKAGE).unwrap();
    package["members"] = json!(vec![&package["members"][0]; 1_000]);
    let ran = folder.read("bond show input", format!("{package:#}")).await;
    ran.fails(1, "[committee-key-mismatch]");

    let mut consumer = CONSUMER.to_owned();
    for number in 1..9_500 {
        let txid = [2u8; 32].to_lower_hex_string();
        consumer += &format!("\n[[validator]]\nname = \"v{number}\"\nkey = \"{VALIDATOR}\"\n");
        consumer +=
            &format!("\n[[timestamps.bond]]\noutpoint = \"{txid}:{number}\"\nfunded = 100\n");
    }
    let init = "watchtower init --dir w --consumer input --bitcoin-rpc 127.0.0.1:1";
    folder.read(init, consumer).await.ok();

    // Each of 300 coins comes with a previous transaction of 100 kB.
    let payout = TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: ScriptBuf::new_p2a(),
    };
    let padding = TxOut {
        script_pubkey: vec![0; 100_000].into(),
        ..TxOut::NULL
    };
    let previous = transaction(vec![TxIn::default()], vec![payout.clone(), padding]);
    let input = TxIn {
        previous_output: OutPoint::new(previous.compute_txid(), 0),
        ..TxIn::default()
    };
    let mut psbt = Psbt::from_unsigned_tx(transaction(vec![input; 300], vec![payout])).unwrap();
    for input in &mut psbt.inputs {
        input.non_witness_utxo = Some(previous.clone());
    }
    let fund = "bond fund package.json input";
    let ran = folder.read(fund, psbt.serialize()).await;
    ran.fails(2, "needs a Bitcoin");
}
