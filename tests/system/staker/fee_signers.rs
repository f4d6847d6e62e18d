//! A child or a top-up is signed by a device or outside the node, and is called sent only when the
//! node shows it.

use serde_json::{Value, json};

use crate::rig::*;

const BUMP: &str = "bond bump a.json --tx unbond --key-file validator.key";

/// A net with a funded bond `a`, and the wallet `savings` with two coins.
async fn with_bond_and_wallet() -> (Net, TestWallet) {
    let mut net = Net::running(1).await;
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let wallet = net.wallet("savings", &[900_000, 800_000]).await;
    (net, wallet)
}

/// Signs the PSBT that a reply names, without finalising it, and returns the command to run next.
async fn sign_written(net: &Net, signer: &TestWallet, reply: &Value) -> String {
    assert_eq!(reply["sent"], false);
    let path = reply["psbt_file"].as_str().unwrap();
    let params = json!([net.read_text(path), true, null, true, false]);
    let signed = signer.call("walletprocesspsbt", params).await;
    net.write_file(&path.replace(".psbt", ".signed.psbt"), signed.to_string());
    let next = reply["next_command"].as_str().unwrap();
    next.strip_prefix("covenant ").unwrap().to_owned()
}

#[tokio::test]
async fn a_watch_only_wallets_payment_comes_back_by_the_named_command_unless_its_coin_is_taken() {
    let (mut net, signer) = with_bond_and_wallet().await;
    let watch = net.watch_only("watch", &signer).await;
    let bump = format!("{BUMP} --wallet watch --fee-rate 30");
    let send_child = sign_written(&net, &signer, &net.json(&bump).await).await;
    let top_up = "top-up --amount 0.001btc --coins 2 --wallet watch --fee-rate 90";
    let top_up = net.operate("signer-1", &format!("{top_up} --max-fee 30000sat"));
    let send_rival = sign_written(&net, &signer, &net.json(&top_up).await).await;
    assert_eq!(net.mempool().await, []);

    // Both spend the largest coin, which a request may lock while they are being signed.
    let coins = watch.call("listunspent", json!([])).await;
    let coins: Vec<_> = (0..2)
        .map(|index| json!({"txid": coins[index]["txid"], "vout": coins[index]["vout"]}))
        .collect();
    watch.call("lockunspent", json!([false, coins])).await;
    net.run(&send_child).await.fails(1, "has since been locked");
    watch.call("lockunspent", json!([true, coins])).await;
    net.run(&send_child).await.prints("now pays 30.");
    net.run(&send_child).await.prints("already pays 30.");
    net.run(&send_rival).await.fails(1, "has since been spent");
    assert_eq!(net.mempool().await.len(), 2);

    // A file that is named is written once, however often the command is run.
    let named = format!("{top_up} --psbt-out named.psbt");
    let written = net.json(&named).await;
    assert_eq!(net.json(&named).await["txid"], written["txid"]);
    let send_top_up = sign_written(&net, &signer, &written).await;
    net.run(&send_top_up.replace("--coins 2", "--coins 1"))
        .await
        .fails(1, "what --amount and --coins say");
    for _ in 0..2 {
        assert_eq!(net.json(&send_top_up).await["seen"], "in_mempool");
    }
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
}

#[tokio::test]
async fn a_device_is_asked_once_and_nothing_is_called_sent_that_the_node_does_not_show() {
    let (mut net, _) = with_bond_and_wallet().await;
    net.stop("signer-1").await.unwrap();
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let node = format!("--bitcoin-rpc {}", proxy.access().url);
    let bump = format!("{BUMP} --wallet savings --fee-rate 30 {node}");
    let top_up = "top-up --amount 0.001btc --wallet savings --fee-rate 2";
    let top_up = net.operate("signer-1", &format!("{top_up} {node}"));
    let sweep = format!("sweep --to {} --fee-rate 2 {node}", address(9));
    let sweep = net.operate("signer-1", &sweep);

    proxy.alter(|call, result| {
        if call.method == "getwalletinfo" {
            result["external_signer"] = json!(true);
        }
    });
    for (command, said) in [(&bump, "now pays"), (&top_up, "Sent")] {
        let earlier = proxy.calls().len();
        net.run(command)
            .await
            .prints(said)
            .notes("Confirm on the device");
        let calls = proxy.calls().split_off(earlier);
        let is_signing = |call: &&Call| {
            call.method.starts_with("signraw")
                || call.method == "walletprocesspsbt" && call.params[1] != false
        };
        let signing: Vec<_> = calls.iter().filter(is_signing).collect();
        assert_eq!(signing.len(), 1);
        assert_eq!(signing[0].method, "walletprocesspsbt");
    }

    // This node says that it has taken each transaction, and keeps none.
    proxy.intercept(|call| match call.method.as_str() {
        "submitpackage" => Some(Reply::result(json!({"package_msg": "success"}))),
        "sendrawtransaction" => Some(Reply::result(json!("00".repeat(32)))),
        _ => None,
    });
    let higher = bump.replace("--fee-rate 30", "--fee-rate 60");
    net.run(&higher).await.prints("Handed unbond");
    net.mine(1).await;
    for command in [top_up, sweep] {
        net.run(&command).await.prints("Handed the node");
    }
}
