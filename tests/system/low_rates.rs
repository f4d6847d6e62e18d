//! A staker's fee rates keep their fraction of a sat/vB: typed, estimated, and in a replacement.
//!
//! These tests use the embedded chain, which relays 0.1 sat/vB as recent versions of Core do.

use std::net::SocketAddr;

use axum::{Json, Router};
use bitcoin::Amount;
use covenant_chain::{ChainError, Node};
use serde_json::{Value, json};

use crate::rig::*;

/// A committee with the funded bond `a`, and a fee key with one coin.
async fn with_bond() -> Net {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    net.presign("a", "--lock-blocks 30").await;
    let fee_script = key(3).public().wallet_script();
    net.faucet()
        .pay_to(fee_script, Amount::from_sat(100_000))
        .await
        .unwrap();
    net.fund("a").await;
    net
}

/// Serves the RPC of `node` as a node does that has seen a quiet fee market.
async fn quiet_market(node: &Node) -> SocketAddr {
    let node = node.clone();
    let answer = async move |Json(call): Json<Value>| Json(forward(&node, &call).await);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
    address
}

/// Answers `call` with an estimate of 0.3 sat/vB, an RBF increment of 0.1, and else what `node`
/// says.
async fn forward(node: &Node, call: &Value) -> Value {
    let method: &str = call["method"].as_str().unwrap().to_owned().leak();
    let mut result: Value = match node.call(method, call["params"].clone()).await {
        Ok(result) => result,
        Err(ChainError::Rpc { code, message, .. }) => {
            return json!({"error": {"code": code, "message": message}});
        }
        Err(error) => panic!("{error}"),
    };
    match method {
        "estimatesmartfee" => result = json!({"feerate": 0.000_003, "blocks": 6}),
        "getmempoolinfo" => result["incrementalrelayfee"] = json!(0.000_001),
        _ => {}
    }
    json!({"result": result})
}

#[tokio::test]
async fn a_withdrawal_pays_an_estimate_below_one_sat_per_vbyte_and_a_typed_rate_replaces_it() {
    let mut net = with_bond().await;
    net.mine(29).await;
    let rpc = quiet_market(net.node()).await;
    let to = key(9).public().wallet_address(bitcoin::Network::Regtest);
    let line = format!(
        "bond withdraw a.json --key-file validator.key --to {to} --bitcoin-rpc http://{rpc}"
    );

    // The withdrawal takes 138 vB.
    assert_eq!(net.json(&line).await["fee_sat"], 42);
    let replacement = net.json(&format!("{line} --fee-rate 0.5")).await;
    assert_eq!(replacement["fee_sat"], 69);
    assert_eq!(
        net.rpc("getrawmempool", json!([])).await,
        json!([replacement["txid"]])
    );
}

#[tokio::test]
async fn a_child_is_replaced_for_the_nodes_increment_and_not_for_a_whole_sat_per_vbyte() {
    let net = with_bond().await;
    let rpc = quiet_market(net.node()).await;
    let line = format!(
        "bond bump a.json --tx unbond --key-file validator.key --fee-key-file fee.key --bitcoin-rpc http://{rpc}"
    );
    let first = net.json(&format!("{line} --fee-rate 20")).await;
    let second = net.json(&format!("{line} --fee-rate 20.2")).await;

    // The parent takes 174 vB, and the child pays for 154. At 1 sat/vB it would add 154 sat, and
    // not 66.
    assert_eq!(first["fee_sat"], 6_560);
    assert_eq!(second["fee_sat"], 6_626);
    assert!(
        net.rpc("getmempoolentry", json!([second["child"]]))
            .await
            .is_object()
    );
}
