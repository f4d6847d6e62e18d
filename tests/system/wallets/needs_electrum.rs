//! Electrum as an offline wallet.

use std::process::Stdio;

use bitcoin::Amount;
use bitcoin::consensus::encode::serialize_hex;
use tokio::process::Command;

use super::script_of;
use crate::rig::*;

#[tokio::test]
#[ignore = "needs Electrum"]
async fn electrum_drafts_and_signs_the_funding() {
    let program = require_program("electrum");
    let mut net = Net::running(2).await;
    let home = net.path("electrum");
    let electrum = async |args: &[&str]| {
        let mut command = Command::new(&program);
        command
            .args(args)
            .args(["--regtest", "--offline", "-D"])
            .arg(&home)
            .stdout(Stdio::piped());
        Ran::of(&mut command).await.ok().out
    };
    electrum(&["create"]).await;
    let address = electrum(&["getunusedaddress"]).await.trim().to_owned();

    // The wallet has no server, so it is handed the transaction that pays it.
    let coin = net
        .faucet()
        .pay_to(script_of(&address), Amount::ONE_BTC)
        .await
        .unwrap();
    let entry = net.node().mempool_transaction(coin.outpoint.txid).await;
    let (payment, _) = entry.unwrap().unwrap();
    net.mine(1).await;
    electrum(&["addtransaction", &serialize_hex(&payment)]).await;

    let draft = electrum(&["payto", &address, "0.1", "--feerate", "5", "--unsigned"]).await;
    net.write_file("a.draft", draft);
    let from_stdin = Net::request_line("a").replace("a.draft", "-");
    let stdin = std::fs::File::open(net.path("a.draft")).unwrap();
    Ran::of(net.command(&from_stdin).stdin(stdin)).await.ok();
    let signed = electrum(&["signtransaction", &net.read_text("a.funding")]).await;
    net.write_file("a.signed", signed);
    net.run("bond fund a.json a.signed").await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "bonded");
}
