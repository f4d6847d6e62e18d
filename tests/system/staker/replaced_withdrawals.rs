//! A withdrawal that competes with a transaction on which more than its own coins depend.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, OutPoint, Transaction, TxIn};
use serde_json::json;

use crate::rig::{Net, Proxy, Reply, address, key};

/// Spends the output of `parent`, which pays `address(9)`, for a fee of 5,000 sat.
fn child_of(parent: &Transaction) -> Transaction {
    let mut child = parent.clone();
    child.input = vec![TxIn {
        previous_output: OutPoint::new(parent.compute_txid(), 0),
        ..TxIn::default()
    }];
    child.output[0].value -= Amount::from_sat(5_000);
    key(9).sign_wallet_inputs(child, &parent.output).unwrap()
}

#[tokio::test]
async fn descendants_and_renewals_are_evicted_only_on_purpose() {
    let mut net = Net::running(2).await;
    for name in ["a", "b"] {
        net.presign(name, "--lock-blocks 30").await;
        net.fund(name).await;
    }
    net.mine(30).await;
    let flags = format!("--to {} --key-file validator.key", address(9));

    let withdraw = format!("bond withdraw a.json {flags}");
    let sent = net.json(&format!("{withdraw} --fee-rate 2")).await;
    let parent = deserialize_hex(sent["hex"].as_str().unwrap()).unwrap();
    net.node().broadcast(&child_of(&parent)).await.unwrap();
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(|call| {
        let estimate = json!({"feerate": 0.001, "blocks": 6});
        (call.method == "estimatesmartfee").then(|| Reply::result(estimate))
    });
    let estimated = format!("{withdraw} --bitcoin-rpc {}", proxy.access().url);
    assert_eq!(net.json(&estimated).await["txid"], sent["txid"]);
    // The two pay 5,274 sat, and a withdrawal takes 137 vB.
    net.run(&format!("{withdraw} --fee-rate 10"))
        .await
        .fails(1, "--fee-rate 40 or more");
    assert_eq!(net.mempool().await.len(), 2);
    net.run(&format!("{withdraw} --fee-rate 40"))
        .await
        .notes("replacing it evicts them");
    net.mine(1).await;

    let offline = format!("bond withdraw b.json {flags} --from bond --fee-rate 50");
    net.write_file("older", net.run_offline(&offline).await.ok().out);
    net.run("bond renew b.json --out c.json --key-file validator.key --fee-rate 2 --yes")
        .await
        .ok();
    net.run("bond broadcast b.json older")
        .await
        .fails(1, "would void its new bond");
    assert_eq!(net.state("c").await, "in_mempool");
}
