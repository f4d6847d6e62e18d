//! `bond list`, on a folder as a staker keeps it.

use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::{Net, Proxy, Ran, Reply, VALIDATOR, run_in};

const PACKAGE: &str = include_str!("../stored-1/package.json");

/// The value of `key` in each row of a list.
fn column(list: &Value, key: &str) -> Value {
    let rows = list["bonds"].as_array().unwrap();
    rows.iter().map(|row| row[key].clone()).collect()
}

/// The JSON of a list that is not whole.
fn incomplete(ran: Ran, cause: &str) -> Value {
    serde_json::from_str(&ran.fails(1, cause).out).unwrap()
}

#[tokio::test]
async fn the_list_has_each_state_in_order_and_a_failed_lookup_hides_no_other() {
    let mut net = Net::running(2).await;
    net.presign("free", "--lock-blocks 30").await;
    net.fund("free").await;
    let free_at = net.tip().await.plus(29u32);
    net.presign("burned", "--lock-blocks 30").await;
    net.fund_and_slash("burned").await;
    net.presign("bonded", "--lock-blocks 1000").await;
    net.fund("bonded").await;
    let bonded_until = net.tip().await.plus(999u32);
    let unbonding_blocks = net.read_bond("free").package().request.unbonding_blocks;
    let deadline = net.tip().await.plus(50u32);
    let lock = format!("--lock-until {}", deadline.plus(unbonding_blocks));
    net.presign("awaited", &lock).await;
    net.write_file("bonded (1).json", net.read_text("bonded.json"));
    net.mine(30).await;

    let list = net.json("bond list").await;
    let files = ["free.json", "bonded.json", "awaited.json", "burned.json"];
    assert_eq!(column(&list, "file"), json!(files));
    let states = json!(["withdrawable", "bonded", "unfunded", "slashed"]);
    assert_eq!(column(&list, "state"), states);
    let heights = json!([free_at, bonded_until, null, null]);
    assert_eq!(column(&list, "withdraw_height"), heights);
    assert_eq!(list["bonds"][1]["validator"], VALIDATOR);
    assert_eq!(list["bonds"][1]["copies"], json!(["bonded (1).json"]));
    let totals =
        json!({"staked_sat": 10_000_000, "unbonding_sat": 0, "withdrawable_sat": 10_000_000});
    assert_eq!(list["totals"], totals);
    let table = net.run("bond list").await;
    println!("{}", table.out);
    table
        .prints(&format!("block {bonded_until}, in about 7 days"))
        .prints(&format!("fund by block {deadline}"))
        .prints("Staked: 0.1 btc.");

    net.mine(20).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let failing = json!(net.read_bond("free").package().bond.outpoint.txid);
    proxy.intercept(move |call| (call.params[0] == failing).then(|| Reply::error(-1, "no disk")));
    let mut command = net.command("bond list --json");
    command.env("COVENANT_BITCOIN_RPC", proxy.access().url);
    let list = incomplete(
        Ran::of(&mut command).await,
        "free.json could not be looked up",
    );
    let states = json!(["bonded", "unfunded", "slashed", null]);
    assert_eq!(column(&list, "state"), states);
    assert_eq!(list["bonds"][1]["outlook"], "expired");
    assert_eq!(list["uncounted"], 1);

    proxy.alter(|call, result| {
        if call.method == "getblockchaininfo" {
            result["chain"] = json!("signet");
        }
    });
    let list = incomplete(Ran::of(&mut command).await, "is on signet, not regtest");
    assert_eq!(column(&list, "amount_sat"), json!(vec![10_000_000; 4]));
    assert_eq!(list["totals"], Value::Null);
}

fn write(dir: &Path, name: &str, content: impl AsRef<[u8]>) {
    std::fs::write(dir.join(name), content).unwrap();
}

#[tokio::test]
async fn without_a_node_the_terms_are_listed_whatever_else_is_in_the_folder() {
    let dir = TempDir::new().unwrap();
    let dir = dir.path();
    run_in(dir, "bond list").await.prints("There is no package");

    let marked = format!("\u{feff}{}", PACKAGE.replace('\n', "\r\n"));
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    write(dir, "=1,\x1b.JSON", utf16);
    write(dir, "a copy from mail.txt", marked);
    write(
        dir,
        "signed.json",
        r#"{"psbt": "cHNidP8=", "complete": true}"#,
    );
    write(dir, "owner.key", "01".repeat(32));
    write(dir, "draft.psbt", b"psbt\xff\x01");
    write(dir, "output.json", "");
    std::fs::create_dir(dir.join("folder.json")).unwrap();
    let huge = std::fs::File::create(dir.join("huge.json")).unwrap();
    huge.set_len(1 << 36).unwrap();
    let mut mkfifo = tokio::process::Command::new("mkfifo");
    assert!(
        mkfifo
            .arg(dir.join("pipe.json"))
            .status()
            .await
            .unwrap()
            .success()
    );

    let ran = run_in(dir, "bond list --json").await;
    let list = ran.notes("To see the states, name a node").json();
    assert_eq!(column(&list, "file"), json!(["=1,\x1b.JSON"]));
    assert_eq!(column(&list, "copies"), json!([["a copy from mail.txt"]]));
    assert_eq!(column(&list, "state"), json!([null]));
    let package: Value = serde_json::from_str(PACKAGE).unwrap();
    let request = &package["request"];
    assert_eq!(list["bonds"][0]["amount_sat"], request["amount_sat"]);

    write(dir, "cut.json", &PACKAGE[..PACKAGE.len() / 2]);
    let table = run_in(dir, "bond list").await.fails(1, "cut.json");
    assert!(table.out.contains("damaged") && table.out.contains(r"=1,\u{1b}.JSON"));
    let csv = run_in(dir, "bond list --csv")
        .await
        .fails(1, "cut.json")
        .out;
    let records: Vec<_> = csv.split_terminator("\r\n").collect();
    assert_eq!(records.len(), 3, "{csv}");
    assert!(records[0].starts_with("file,state,amount_sat,validator,withdraw_height,"));
    let validator = request["validator"].as_str().unwrap();
    let first = format!(
        r#""'=1,\u{{1b}}.JSON",,{},{validator},"#,
        request["amount_sat"]
    );
    assert!(records[1].starts_with(&first), "{csv}");
    assert!(records[2].starts_with("cut.json,,,,"), "{csv}");

    let both = run_in(dir, "--json bond list --csv").await;
    both.fails(2, "--csv or --json");
    run_in(dir, "bond list cut.json")
        .await
        .fails(1, "not a folder");
}
