//! A renewal that a wallet of Bitcoin Core signs, or a signer that is handed a PSBT.

use bitcoin::Psbt;
use bitcoin::consensus::encode::serialize_hex;
use covenant_protocol::Stage;
use serde_json::json;

use super::{signed_bonds, withdrawable};
use crate::rig::*;

/// Signs the renewal in `file` with `key(number)`, and returns nothing but that signature.
fn sign_and_trim(net: &Net, file: &str, number: u8) -> Psbt {
    let psbt: Psbt = net.read_text(file).parse().unwrap();
    let input = &psbt.inputs[0];
    // Some wallets' libraries sign with the tweaked key when they see a Merkle root.
    assert_eq!(input.tap_merkle_root, None);
    let public = key(number).public().0;
    let leaf = input.tap_key_origins[&public].0[0];
    let spent = [input.witness_utxo.clone().unwrap()];
    let signature = key(number).sign_leaf(&psbt.unsigned_tx, 0, &spent, leaf);
    let mut trimmed = Psbt::from_unsigned_tx(psbt.unsigned_tx).unwrap();
    trimmed.inputs[0].tap_script_sigs = [((public, leaf), signature.unwrap())].into();
    trimmed
}

#[tokio::test]
async fn fund_finishes_a_trimmed_psbt_of_a_delegation_once_its_owner_has_presigned() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let owner = key(2).public();
    let terms = format!("--delegate --owner {owner} --key-file owner.key");
    withdrawable(&mut net, &terms).await;
    let renew = "bond renew old.json --out new.json --psbt-out new.psbt";
    for _ in 0..2 {
        net.run(renew)
            .await
            .prints("covenant bond presign new.json")
            .prints("covenant bond fund new.json");
    }
    net.write_file(
        "signed.psbt",
        sign_and_trim(&net, "new.psbt", 2).to_string(),
    );
    let fund = "bond fund new.json signed.psbt";
    net.run(fund).await.fails(1, "bond presign");
    net.run("bond broadcast old.json signed.psbt")
        .await
        .fails(1, "bond fund");
    assert!(net.mempool().await.is_empty());

    net.run("bond presign new.json --key-file owner.key")
        .await
        .ok();
    net.run("bond fund new.json new.psbt")
        .await
        .fails(1, "not signed");
    assert_eq!(net.json(fund).await["funding"], "sent");
    net.mine(1).await;
    assert_eq!(net.json(fund).await["funding"], "already_sent");
    assert_eq!(net.json(renew).await["state"], "bonded");
    net.run("bond slash new.json --key-file validator.key")
        .await
        .ok();
}

#[tokio::test]
async fn a_wallet_signs_when_it_can_and_a_watch_only_one_hands_over_a_psbt() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let safe = net.encrypted_wallet("safe", &[]).await;
    net.wallet("other", &[]).await;
    safe.unlock().await;
    net.watch_only("watch", &safe).await;
    let owner = safe.new_key().await;
    net.presign(
        "old",
        &format!("--lock-blocks 20 --delegate --owner {owner}"),
    )
    .await;
    net.run("bond presign old.json --wallet safe").await.ok();
    net.fund("old").await;
    net.mine(19).await;

    safe.lock().await;
    let renew = "bond renew old.json --out new.json --yes --wallet";
    net.run(&format!("{renew} safe"))
        .await
        .fails(1, "walletpassphrase");
    net.run(&format!("{renew} other"))
        .await
        .fails(1, "owner's key");
    assert_eq!(signed_bonds(&net).await, 1);
    safe.unlock().await;
    let renewed = net.json(&format!("{renew} safe")).await;
    assert_eq!(renewed["funding"], "sent");
    assert_eq!(renewed["slashable"], true);
    let origins = net.read_json("old.json")["key_origins"].take();
    assert_eq!(net.read_json("new.json")["key_origins"], origins);
    net.mine(20).await;

    let watched = "bond renew new.json --out third.json --wallet watch";
    let handover = net.json(watched).await;
    assert_eq!(handover["sent"], false);
    net.run("bond presign third.json --wallet safe").await.ok();
    let unsigned = net.read_text(handover["funding_file"].as_str().unwrap());
    let finalised = safe.sign(&unsigned).await;
    let unfinalised = json!([unsigned, true, "DEFAULT", true, false]);
    let unfinalised = safe.call("walletprocesspsbt", unfinalised).await;
    for signed in [finalised, unfinalised] {
        net.write_file("signed.psbt", signed["psbt"].as_str().unwrap());
        net.run("bond fund third.json signed.psbt").await.ok();
    }
    let txid = net.read_bond("third").contract().outpoint(Stage::Bond).txid;
    let (sent, _fee) = net.node().mempool_transaction(txid).await.unwrap().unwrap();
    net.write_file("signed.hex", serialize_hex(&sent));
    net.run("bond fund third.json signed.hex").await.ok();
    net.mine(1).await;
    net.run("bond unbond third.json --wallet safe").await.ok();
    net.mine(1).await;
    assert_eq!(net.state("third").await, "unbonding");
}
