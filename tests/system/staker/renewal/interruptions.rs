//! A renewal that is cut off, repeated or run twice at once gives one new bond.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use covenant_protocol::Stage;
use serde_json::json;

use super::{RENEW, signed_bonds, withdrawable};
use crate::rig::*;

/// No renewal makes nearly as many calls to its node.
const MAX_CALLS: u64 = 200;

/// Renews through a node that estimates `sat_per_vbyte`, and fails after `calls` calls. Whenever the
/// renewal reaches the node, its package must be on disk.
async fn renew_through(net: &Net, flags: &str, sat_per_vbyte: u64, calls: u64) -> Ran {
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let package = net.path("new.json");
    let sent_unsaved = Arc::new(AtomicBool::new(false));
    let noticed = Arc::clone(&sent_unsaved);
    let mut answered = 0;
    proxy.intercept(move |call| {
        if call.method == "sendrawtransaction" && !package.exists() {
            noticed.store(true, Ordering::Relaxed);
        }
        answered += 1;
        if answered > calls {
            return Some(Reply::status(403, "cut off"));
        }
        let estimate = json!({"feerate": sat_per_vbyte as f64 / 100_000.0, "blocks": 6});
        (call.method == "estimatesmartfee").then(|| Reply::result(estimate))
    });
    let line = format!("{RENEW} {flags} --bitcoin-rpc {}", proxy.access().url);
    let ran = net.run(&line).await;
    assert!(!sent_unsaved.load(Ordering::Relaxed));
    ran
}

#[tokio::test]
async fn cut_off_at_each_call_while_the_estimate_and_the_tip_move_it_asks_for_one_bond() {
    let mut net = Net::running(2).await;
    withdrawable(&mut net, "").await;

    // The committee takes the request and cannot sign it yet.
    net.stop("signer-2").await.unwrap();
    renew_through(&net, "--wait 0s", 3, MAX_CALLS)
        .await
        .fails(1, "have not moved");
    net.spawn("signer-2").unwrap();
    until!(signed_bonds(&net).await == 2);

    let mut calls = 0;
    while renew_through(&net, "", 4 + calls, calls).await.code != Some(0) {
        calls += 1;
        assert!(calls < MAX_CALLS);
        net.mine_empty(1).await;
    }
    assert!(calls > 10, "{calls}");
    assert_eq!(signed_bonds(&net).await, 2);
    let funding = net.read_bond("new").contract().outpoint(Stage::Bond).txid;
    assert_eq!(net.mempool().await, [funding]);
    assert!(!net.path("new.json.renewal").exists());
}

#[tokio::test]
async fn two_at_once_with_different_estimates_report_the_same_bond() {
    let mut net = Net::running(2).await;
    withdrawable(&mut net, "").await;
    let (first, second) = tokio::join!(
        renew_through(&net, "--json", 3, MAX_CALLS),
        renew_through(&net, "--json", 30, MAX_CALLS),
    );
    assert_eq!(first.json()["id"], second.json()["id"]);
    assert_eq!(signed_bonds(&net).await, 2);
    assert_eq!(net.mempool().await.len(), 1);
}

#[tokio::test]
async fn a_renewal_whose_coin_was_unbonded_meanwhile_says_to_renew_into_another_file() {
    let mut net = Net::running(2).await;
    withdrawable(&mut net, "").await;
    net.run("bond renew old.json --out new.json --psbt-out new.psbt")
        .await
        .ok();
    net.run("bond unbond old.json --key-file validator.key")
        .await
        .ok();
    net.run(RENEW).await.fails(1, "in the mempool");
    net.mine(10).await;
    net.run(RENEW).await.fails(1, "another --out");
    net.run("bond renew old.json --out next.json --key-file validator.key --yes")
        .await
        .ok();
}
