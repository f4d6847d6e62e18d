//! Bitcoin Core as people run it: busy, starting, restricted, or with an index that is being built.

use bitcoin::{Network, OutPoint};
use covenant_chain::{ChainError, Node};
use covenant_protocol::Height;
use serde_json::{Value, json};

use crate::rig::*;

/// Core's words, from `src/rpc/mempool.cpp` and `src/rpc/blockchain.cpp`.
const SPENDER_INDEX: &str = "Mempool lacks a relevant spend, and txospenderindex is unavailable.";
const OTHER_SCAN: &str = "Scan already in progress, use action \"abort\" or \"status\"";

/// Starts an embedded chain behind a proxy, and returns both with a client of the proxy.
async fn proxied() -> (Bitcoin, Proxy, Node) {
    let bitcoin = Bitcoin::embedded(&[]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    let access = proxy.access();
    let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
    (bitcoin, proxy, node)
}

/// Has the proxy give the next calls these replies, and pass on all later ones.
fn reply_first(proxy: &Proxy, replies: impl Into<Vec<Reply>>) {
    let mut replies = replies.into().into_iter();
    proxy.intercept(move |_| replies.next());
}

/// Runs a command that reaches the node through `proxy`.
async fn run_through(net: &Net, proxy: &Proxy, line: &str) -> Ran {
    let url = proxy.access().url;
    net.run(&format!("{line} --bitcoin-rpc {url}")).await
}

async fn with_funded_bond() -> (Net, Proxy) {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    (net, proxy)
}

#[tokio::test]
async fn a_busy_node_is_asked_again_and_one_that_stays_busy_is_named_with_its_status() {
    let (_bitcoin, proxy, node) = proxied().await;
    let full_queue = || Reply::status(503, "Work queue depth exceeded");
    let busy = [full_queue(), Reply::status(429, ""), Reply::status(504, "")];
    reply_first(&proxy, busy);
    node.info().await.unwrap();
    assert_eq!(proxy.calls().len(), 4);

    proxy.intercept(move |_| Some(full_queue()));
    let error = node.info().await.unwrap_err().to_string();
    for part in ["getblockchaininfo", "503", "rpcworkqueue"] {
        assert!(error.contains(part), "{error}");
    }
}

#[tokio::test]
async fn a_payment_that_may_have_been_made_is_not_asked_for_again() {
    let (_bitcoin, proxy, node) = proxied().await;
    reply_first(&proxy, [Reply::status(504, "")]);
    let paid = node.call::<Value>("sendtoaddress", json!([])).await;
    assert!(matches!(paid, Err(ChainError::Unreachable(..))));
    assert_eq!(proxy.calls().len(), 1);
}

#[tokio::test]
async fn a_hosts_complaint_in_json_is_not_taken_for_a_spent_coin() {
    let (_bitcoin, proxy, node) = proxied().await;
    reply_first(&proxy, [Reply::status(402, r#"{"message":"no credit"}"#)]);
    let error = node.is_unspent(OutPoint::null()).await.unwrap_err();
    assert!(error.to_string().contains("HTTP status 402"), "{error}");
}

#[tokio::test]
async fn a_command_waits_for_a_node_that_is_starting() {
    let (_bitcoin, proxy, _) = proxied().await;
    let warming_up = || Reply::error(-28, "Loading block index…");
    reply_first(&proxy, [warming_up(), warming_up()]);
    let access = proxy.access();
    let connected = Node::connect(&access.url, access.cookie.as_deref(), Network::Regtest).await;
    connected.unwrap();
}

#[tokio::test]
async fn a_block_below_a_snapshot_is_said_to_be_on_its_way() {
    let (_bitcoin, proxy, node) = proxied().await;
    let missing = || Reply::error(-1, "Block not available (not fully downloaded)");
    proxy.intercept(move |call| (call.method == "getblock").then(missing));
    let block = node.block(Height(0)).await;
    assert!(matches!(block, Err(ChainError::NotDownloaded(Height(0)))));
}

#[tokio::test]
async fn a_withdrawal_waits_for_anothers_scan_and_does_not_abort_it() {
    let (mut net, proxy) = with_funded_bond().await;
    net.mine(30).await;
    let mut refusals = 0..2;
    proxy.intercept(move |call| {
        let is_refused = call.method == "scantxoutset" && refusals.next().is_some();
        is_refused.then(|| Reply::error(-8, OTHER_SCAN))
    });
    let to = address(2);
    let line = format!("bond withdraw a.json --key-file validator.key --to {to}");
    run_through(&net, &proxy, &line).await.notes("another scan");
    assert_eq!(net.mempool().await.len(), 1);
    let mut scans = proxy.calls();
    scans.retain(|call| call.method == "scantxoutset");
    assert_eq!(scans.len(), 3);
    assert!(scans.iter().all(|call| call.params[0] == "start"));
}

#[tokio::test]
async fn a_slash_is_sent_and_bumped_while_the_spender_index_is_being_built() {
    let (mut net, proxy) = with_funded_bond().await;
    net.pay_fee_key(bitcoin::Amount::from_sat(100_000)).await;
    net.mine(1).await;
    proxy.intercept(|call| {
        if call.method != "gettxspendingprevout" {
            return None;
        }
        if call.params[1]["mempool_only"] != true {
            return Some(Reply::error(-1, SPENDER_INDEX));
        }
        // The node behind may predate the option. Nothing spends the coins that are asked about.
        Some(Reply::result(call.params[0].clone()))
    });
    let status = run_through(&net, &proxy, "bond status a.json --json").await;
    assert_eq!(status.json()["state"], net.state("a").await);
    let keys = "--key-file validator.key --fee-key-file fee.key";
    let bump = format!("bond bump a.json --tx slash --fee-rate 60 {keys}");
    run_through(&net, &proxy, &bump).await.ok();
    assert_eq!(net.mempool().await.len(), 2);
}

#[tokio::test]
async fn a_transaction_that_is_broadcast_privately_is_not_said_to_be_in_a_block() {
    let (net, proxy) = with_funded_bond().await;
    let unbond = "bond unbond a.json --key-file validator.key";
    // Such a node answers as usual, and leaves its own mempool alone.
    let accepted = || Reply::result(json!("11".repeat(32)));
    proxy.intercept(move |call| (call.method == "sendrawtransaction").then(accepted));
    let private = run_through(&net, &proxy, unbond).await.ok();
    assert!(net.mempool().await.is_empty());
    let private = private.prints("Handed unbond to the node");
    assert!(!private.out.contains("Sent") && !private.out.contains("in a block already"));
    net.run(unbond).await.prints("Sent unbond");
}

mod needs_core {
    use bitcoin::{Amount, Transaction, TxIn, TxOut, absolute, transaction};

    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_method_outside_the_whitelist_is_named_and_the_password_is_not_blamed() {
        let whitelist = "-rpcwhitelist=reader:getblockchaininfo";
        let flags = [&rpc_user("reader"), whitelist, "-rpcwhitelistdefault=0"];
        let net = Net::prepare(Bitcoin::core(&flags).await, 1, |_| ()).await;
        net.write_file("login", rpc_login("reader"));
        let ran = net.run("audit --bitcoin-cookie login").await;
        let ran = ran.fails(1, "does not allow getnetworkinfo (HTTP status 403)");
        assert!(!ran.err.contains("credentials"), "{ran:?}");

        net.write_file("login", "reader:wrong");
        let ran = net.run("audit --bitcoin-cookie login").await;
        ran.fails(1, "refused our credentials (HTTP status 401)");
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn calls_get_through_the_smallest_work_queue() {
        let bitcoin = Bitcoin::core(&["-rpcthreads=1", "-rpcworkqueue=1"]).await;
        let slow_call = async || {
            let wait_ms = json!([100]);
            bitcoin.node.call::<Value>("waitfornewblock", wait_ms).await
        };
        for answer in futures_util::future::join_all((0..4).map(|_| slow_call())).await {
            answer.unwrap();
        }
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_child_may_pay_for_its_parent_at_more_than_cores_limit_for_one_transaction() {
        let mut net = Net::prepare(Bitcoin::core(&[]).await, 1, |_| ()).await;
        // Anyone can spend these coins, without a signature.
        let witness_script = bitcoin::ScriptBuf::from(vec![0x51]);
        let script = witness_script.to_p2wsh();
        let value = Amount::from_sat(10_000_000);
        let spend = |coin: OutPoint, fee_sat: u64| Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: coin,
                witness: [witness_script.as_bytes()].as_slice().into(),
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: value - Amount::from_sat(fee_sat),
                script_pubkey: script.clone(),
            }],
        };
        net.faucet().pay_to(script.clone(), value).await.unwrap();
        net.mine(1).await;
        let node = net.node();
        let coins = node.scan(std::slice::from_ref(&script)).await.unwrap();
        let parent = spend(coins[0].outpoint, 1_000);
        let child = spend(OutPoint::new(parent.compute_txid(), 0), 2_000_000);

        node.broadcast(&parent).await.unwrap();
        let alone = node.broadcast(&child).await.unwrap_err();
        assert!(alone.to_string().contains("maxfeerate"), "{alone}");
        node.broadcast_package(&parent, &child).await.unwrap();
        assert_eq!(net.mempool().await.len(), 2);
    }
}
