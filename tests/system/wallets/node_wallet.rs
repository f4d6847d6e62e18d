//! A bond's life with `--wallet`, and with the node's wallet as the signer of its PSBTs.

use bitcoin::Amount;
use serde_json::json;

use super::with_wallet;
use crate::rig::*;

/// Runs a `bond` command for `a.json` that writes a PSBT, signs that, and broadcasts it.
async fn spend(net: &Net, wallet: &TestWallet, command: &str, psbt: &str) {
    net.run(&format!("bond {command} a.json --psbt-out {psbt}"))
        .await
        .ok();
    let signed = wallet.sign(&net.read_text(psbt)).await;
    net.write_file("signed", signed.to_string());
    net.run("bond broadcast a.json signed").await.ok();
}

/// Funds `a.json` with `bond request --wallet`, after several runs of that command which do not get
/// so far.
async fn bond_in_one_command(net: &mut Net, wallet: &TestWallet, validator: &str) {
    let line = format!(
        "bond request --wallet savings --fee-rate 3 --validator {validator} --amount 0.5btc --lock-blocks 30 --out a.json"
    );
    // Of the wallet's 3 btc only one is native segwit.
    net.run(&line.replace("0.5btc", "1.5btc"))
        .await
        .fails(1, "native segwit coins do not cover");

    // The coin stays locked while the request is pending.
    net.stop("signer-3").await.unwrap();
    net.run(&format!("{line} --yes --wait 0s"))
        .await
        .fails(1, "still pending");
    assert_eq!(wallet.locked_coins().await.len(), 1);
    let nowhere = covenant_devnet::free_port().unwrap();
    net.run(&format!("{line} --yes --coordinator {nowhere}"))
        .await
        .fails(1, "Connection refused");

    // Without `--yes` the command asks, gets no answer, and unlocks the coin.
    net.spawn("signer-3").unwrap();
    let declined = net.run(&line).await.fails(1, "not funded");
    assert!(declined.err.contains("Lock these coins in the bond? [y/N]"));
    assert_eq!(net.state("a").await, "unfunded");
    assert_eq!(wallet.locked_coins().await.len(), 0);

    let dearer = line.replace("rate 3", "rate 25");
    net.run(&format!("{dearer} --yes"))
        .await
        .fails(1, "another fee rate");
    let funded = net.json(&format!("{line} --yes")).await;
    let again = net.json(&format!("{line} --yes")).await;
    assert_eq!(again["txid"], funded["txid"].as_str().unwrap());
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 1);
    net.mine(1).await;
}

#[tokio::test]
async fn a_wallet_bonds_in_one_command_and_signs_unbond_bump_and_withdrawal_with_its_own_key() {
    let (mut net, wallet) = with_wallet(
        Bitcoin::any(&[]).await,
        &["legacy", "p2sh-segwit", "bech32"],
    )
    .await;
    let address = wallet.new_address().await;
    let validator = wallet.key_of(&address).await;
    bond_in_one_command(&mut net, &wallet, &validator).await;

    // A watch-only wallet sees the bond through its descriptors.
    let watch = net.empty_watch_only("watch").await;
    let descriptors = net.json("bond show a.json --descriptors").await;
    watch.call("importdescriptors", json!([descriptors])).await;
    assert_eq!(watch.call("listunspent", json!([])).await[0]["amount"], 0.5);

    spend(&net, &wallet, "unbond", "unbond.psbt").await;
    let unbonding = net.mempool().await[0];
    for rate in [20.0, 50.0] {
        let bumped = net
            .json(&format!(
                "bond bump a.json --wallet savings --fee-rate {rate}"
            ))
            .await;
        let entry = net.rpc("getmempoolentry", json!([unbonding])).await;
        assert!(
            net.mempool()
                .await
                .iter()
                .any(|txid| json!(txid) == bumped["child"])
        );
        let fee_sat = entry["fees"]["descendant"].as_f64().unwrap() * 1e8;
        let paid = fee_sat / entry["descendantsize"].as_f64().unwrap();
        assert!((rate - 0.01..rate + 1.0).contains(&paid), "{paid}");
    }
    net.mine(10).await;
    spend(
        &net,
        &wallet,
        &format!("withdraw --to {address}"),
        "withdraw.psbt",
    )
    .await;
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
    let balance_btc = wallet.call("getbalance", json!([])).await;
    assert!(balance_btc.as_f64().unwrap() > 2.999);
}

#[tokio::test]
async fn a_wallet_delegates_presigns_and_unbonds() {
    let (mut net, wallet) = with_wallet(Bitcoin::any(&[]).await, &["bech32"]).await;
    let owner = wallet.new_key().await;
    let terms = format!(
        "--validator {VALIDATOR} --delegate --owner {owner} --amount 0.1btc --lock-blocks 30"
    );
    net.run(&format!(
        "bond request --wallet savings --fee-rate 2 {terms} --out a.json --yes"
    ))
    .await
    .ok();
    net.mine(1).await;
    spend(&net, &wallet, "unbond", "unbond.psbt").await;
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
    // The slash needs the owner's signature, which the wallet gave with the request.
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
}

#[tokio::test]
async fn a_wallet_with_one_coin_bumps_again_after_the_mempool_has_dropped_its_child() {
    let (mut net, _) = with_wallet(Bitcoin::any(&[]).await, &["bech32"]).await;
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let bump = "bond bump a.json --tx unbond --key-file validator.key --wallet savings --fee-rate";
    net.run(&format!("{bump} 10")).await.ok();
    net.run(&format!("{bump} 20")).await.ok();

    // The mempool expires what is two weeks old whenever it takes a transaction.
    let in_15_days = covenant_store::unix_time() + 15 * 86_400;
    net.rpc("setmocktime", json!([in_15_days])).await;
    let other = net
        .faucet()
        .pay_to(address(7).script_pubkey(), Amount::ONE_BTC)
        .await
        .unwrap();
    assert_eq!(net.mempool().await, [other.outpoint.txid]);

    net.run(&format!("{bump} 30")).await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
}
