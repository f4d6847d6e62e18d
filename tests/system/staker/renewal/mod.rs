//! `bond renew`: a withdrawable bond becomes a new one in one transaction.

mod interruptions;
mod outside_signers;
mod terms;

use bitcoin::Amount;
use covenant_devnet::Side;
use covenant_protocol::{Lock, Stage};
use serde_json::json;

use crate::rig::*;

/// Renews `old.json` as `new.json`, with the key that is both its validator and its owner.
const RENEW: &str = "bond renew old.json --out new.json --key-file validator.key --yes";

/// Funds `old.json` with a lock of 20 blocks, and lets that pass.
async fn withdrawable(net: &mut Net, terms: &str) {
    net.presign("old", &format!("--lock-blocks 20 {terms}"))
        .await;
    net.fund("old").await;
    net.mine(19).await;
}

/// Counts the bonds of `key(1)` that the committee has signed.
async fn signed_bonds(net: &Net) -> usize {
    let page = net.coordinator().bonds(key(1).public(), None).await;
    page.unwrap().bonds.len()
}

#[tokio::test]
async fn a_renewal_that_is_late_is_told_how_to_get_the_stake_back_and_that_works() {
    let mut net = Net::running(2).await;
    net.wallet("savings", &[]).await;
    withdrawable(&mut net, "").await;
    let end = net.tip().await.0 + 25;
    net.run(&format!("{RENEW} --lock-until {end} --fee-rate 2"))
        .await
        .ok();
    net.mine_empty(20).await;
    net.run("bond status new.json")
        .await
        .prints("on the old package, with --from and a higher --fee-rate");

    let to = key(1).public().wallet_address(bitcoin::Network::Regtest);
    let withdraw = format!("bond withdraw old.json --key-file validator.key --to {to}");
    net.run(&withdraw).await.fails(1, "give --from");
    net.run("bond cancel new.json --wallet savings")
        .await
        .fails(1, "is a renewal");
    net.run(&format!("{withdraw} --from bond --fee-rate 2"))
        .await
        .fails(1, "--fee-rate");
    net.run(&format!("{withdraw} --from bond --fee-rate 9"))
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("old").await, "withdrawn");
    assert_eq!(net.state("new").await, "voided");
}

#[tokio::test]
async fn a_renewed_bond_keeps_its_terms_counts_as_stake_and_can_be_slashed() {
    let (mut net, _) = Net::with_consumer().await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    net.presign(
        "old",
        "--lock-blocks 30 --unbonding-blocks 12 --fee 1500sat",
    )
    .await;
    net.run(RENEW).await.fails(1, "not in a block");
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.fund("old").await;
    let free_at = net.tip().await.0 + 29;
    net.mine(28).await;
    net.run(&format!("{RENEW} --json"))
        .await
        .fails(1, &format!("block {free_at}"));
    net.mine(1).await;

    // Each of these mistakes is seen before the committee is asked.
    let mistakes = [
        ("--out old.json --key-file validator.key", 2, "old package"),
        (
            "--out ./old.json --key-file validator.key",
            2,
            "old package",
        ),
        ("--out new.json --psbt-out new.json", 2, "--psbt-out"),
        ("--out new.json --psbt-out old.json", 1, "old.json"),
        ("--out new.json --key-file owner.key", 1, "owner's key"),
        ("--out owner.key --key-file validator.key", 1, "owner.key"),
        (
            "--out new.json --key-file validator.key --yes --fee-rate 4000",
            1,
            "--max-fee",
        ),
        (
            "--out new.json --key-file validator.key --lock-blocks 19",
            1,
            "the committee takes",
        ),
    ];
    for (flags, code, cause) in mistakes {
        let line = format!("bond renew old.json {flags}");
        net.run(&line).await.fails(code, cause);
    }
    net.run_offline(RENEW).await.fails(2, "--bitcoin-rpc");
    assert_eq!(signed_bonds(&net).await, 1);

    let unasked = "bond renew old.json --out new.json --key-file validator.key --fee-rate 2";
    net.run(unasked).await.fails(1, "--yes");
    assert!(net.mempool().await.is_empty());
    net.run(&format!("{RENEW} --fee-rate 9"))
        .await
        .fails(1, "another fee rate");
    net.run(&format!("{RENEW} --lock-blocks 31"))
        .await
        .fails(1, "other terms");
    net.run(RENEW)
        .await
        .prints("bond register new.json")
        .prints("can still burn the old bond")
        .prints("bond withdraw old.json");

    let new = net.read_bond("new");
    let request = new.contract().request();
    assert_eq!(request.lock, Lock::Blocks(30));
    assert_eq!(request.unbonding_blocks, 12);
    assert_eq!(request.fee_sat, 1_500);
    let txid = new.contract().outpoint(Stage::Bond).txid;
    let entry = net.rpc("getmempoolentry", json!([txid])).await;
    let fee = Amount::from_btc(entry["fees"]["base"].as_f64().unwrap()).unwrap();
    assert_eq!(request.amount_sat, 10_000_000 - fee.to_sat() - 240);
    assert_eq!(fee.to_sat() / entry["vsize"].as_u64().unwrap(), 2);

    let elsewhere = "bond renew old.json --out other.json --key-file validator.key --yes";
    net.run(elsewhere).await.fails(1, "renewed already");
    let bumped = net
        .json("bond bump new.json --fee-rate 30 --fee-key-file fee.key")
        .await;
    assert_eq!(bumped["sent"], true);
    assert!(net.mempool().await.contains(&txid));
    net.mine(2).await;
    net.run(elsewhere).await.fails(1, "renewed already");
    net.run("bond status old.json").await.prints("Renewed");
    let again = net.json(RENEW).await;
    assert_eq!(again["id"], json!(new.package().id));
    assert_eq!(again["state"], "bonded");
    assert_eq!(signed_bonds(&net).await, 2);

    let register = format!("bond register new.json --node {} --wait 1m", node.url());
    net.run(&register).await.ok();
    let burn_sat = new.contract().burn().to_sat();
    until!(node.status().await.unwrap().stake_sat == burn_sat);
    net.run("bond slash new.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("new").await, "slashed");
    net.run("bond renew new.json --out third.json --key-file validator.key")
        .await
        .fails(1, "has been slashed");
}

#[tokio::test]
async fn stray_coins_stay_for_a_withdrawal_that_leaves_the_renewal_alone() {
    let mut net = Net::running(2).await;
    net.presign("old", "--lock-blocks 20").await;
    let address_of_bond = net.read_bond("old").contract().address(Stage::Bond);
    let stray = Amount::from_sat(700_000);
    let script = address_of_bond.script_pubkey();
    net.faucet().pay_to(script, stray).await.unwrap();
    net.fund("old").await;
    net.mine(19).await;

    let txid = net.json(&format!("{RENEW} --fee-rate 1")).await["txid"].take();
    let withdraw = |name| {
        let to = address(2);
        format!("bond withdraw {name}.json --to {to} --key-file validator.key --fee-rate 20")
    };
    net.run(&withdraw("old")).await.ok();
    net.mine(1).await;
    assert!((690_000..700_000).contains(&net.balance_sat(&address(2)).await));
    assert_eq!(net.json("bond status new.json").await["txid"], txid);
    assert_eq!(net.state("new").await, "bonded");

    net.mine(19).await;
    net.run(&withdraw("new")).await.ok();
    let renew = "bond renew new.json --out third.json --key-file validator.key --yes";
    net.run(renew).await.fails(1, "in the mempool");
    net.mine(1).await;
    net.run(renew).await.fails(1, "has been withdrawn");
    assert!(!net.path("third.json").exists());
}
