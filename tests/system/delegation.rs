//! Delegations: an owner's coins behind a validator's key, through the staker's commands.

use bitcoin::Amount;
use bitcoin::consensus::encode::deserialize_hex;
use covenant_devnet::Side;
use covenant_finality::Ending;
use covenant_gadget::GadgetError;
use covenant_protocol::{Tag, TxKind};
use covenant_staker::Spend;
use serde_json::json;

use crate::rig::*;

const NEEDS_OWNER: &str = "needs the owner's key";

/// Returns the flags of a delegation whose owner has `owner.key`.
fn terms() -> String {
    format!("--lock-blocks 30 --delegate --owner {}", key(2).public())
}

fn withdraw_line() -> String {
    format!(
        "bond withdraw a.json --to {} --key-file owner.key --fee-rate 2",
        address(2)
    )
}

#[tokio::test]
async fn it_is_stake_only_with_the_owners_signatures_and_a_slash_leaves_the_owner_the_rest() {
    let (mut net, _) = Net::with_consumer().await;
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    net.presign("a", &terms()).await;
    net.sign_funding("a");
    net.run("bond fund a.json a.signed")
        .await
        .fails(1, "bond presign");

    // The owner funds the bond behind the command's back, without having pre-signed the slashes.
    net.rpc("sendrawtransaction", json!([net.read_text("a.signed")]))
        .await;
    net.mine(2).await;
    let register = format!("bond register a.json --node {} --wait 1m", node.url());
    net.run(&register).await.fails(1, "bond presign");
    let outcome = node.register(net.read_bond("a").package()).await;
    assert!(
        matches!(&outcome, Err(GadgetError::Refused(refusal)) if refusal.tag == Tag::OwnerUnsigned),
        "{outcome:?}"
    );
    net.run("bond slash a.json --key-file validator.key")
        .await
        .fails(1, "bond presign");

    net.run("bond presign a.json --key-file validator.key")
        .await
        .fails(1, NEEDS_OWNER);
    net.run("bond presign a.json --key-file owner.key")
        .await
        .ok();
    net.run("bond verify a.json").await.ok();
    net.run("bond show a.json").await.ok();
    // A quarter of 0.1 btc is at stake.
    assert_eq!(net.json(&register).await["burn_sat"], 2_500_000);
    until!(node.status().await.unwrap().stake_sat == 2_500_000);

    net.run("bond slash a.json --key-file owner.key")
        .await
        .fails(1, "needs the validator's key");
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
    net.run(&withdraw_line()).await.fails(1, "too early");
    net.mine(10).await;
    net.run(&withdraw_line()).await.ok();
    net.mine(1).await;
    let returned_sat = net.balance_sat(&address(2)).await;
    assert!(
        (7_490_000..7_500_000).contains(&returned_sat),
        "{returned_sat}"
    );
}

#[tokio::test]
async fn the_owner_alone_unbonds_bumps_and_withdraws() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    net.presign("a", &format!("{} --key-file owner.key", terms()))
        .await;
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.fund("a").await;
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .fails(1, NEEDS_OWNER);
    net.run("bond unbond a.json --key-file owner.key")
        .await
        .ok();
    let bumped = net
        .json("bond bump a.json --fee-rate 50 --fee-key-file fee.key")
        .await;
    assert_eq!(bumped["sent"], true);
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
    net.mine(10).await;
    net.run(&withdraw_line()).await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
}

#[tokio::test]
async fn a_validator_that_slashes_one_delegator_loses_every_bond() {
    let (mut net, _) = Net::with_consumer().await;
    let victim = net.stake(1, Some(11)).await;
    let unbonding = net.stake(1, Some(12)).await;
    let own = net.stake(1, None).await;
    let with_another_validator = net.stake(2, Some(11)).await;
    let tower = net.gadget("tower", None, &[]).await;
    until!(tower.bonds(key(2).public()).await.unwrap().len() == 1);

    let unbond = Spend::presigned(&unbonding, TxKind::Unbond)
        .sign(&key(12))
        .unwrap();
    net.node().broadcast(&unbond).await.unwrap();
    // Completing a delegation's slash reveals the validator's key.
    let slash = Spend::presigned(&victim, TxKind::Slash)
        .sign(&key(1))
        .unwrap();
    net.node().broadcast(&slash).await.unwrap();
    for bond in [&victim, &unbonding, &own] {
        until!({
            net.mine(1).await;
            net.wait_for_tip(&tower).await;
            ending(&tower, bond).await == Some(Ending::Slashed)
        });
    }
    assert_no_evidence(&tower, 2).await;
    assert!(net.is_untouched(&with_another_validator).await);
}

#[tokio::test]
async fn the_fallback_signs_one_whose_slash_reveals_the_key() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        Net::delegating(options);
        Net::eager(options);
    })
    .await;
    net.stop("signer-3").await.unwrap();
    net.draft("a").await;
    let line = format!(
        "bond request {} --key-file owner.key",
        Net::flags("a", &terms())
    );
    let staker = net.command(&line).spawn().unwrap();
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &members([1, 2])).await;
    Ran::from(staker).await.ok();
    net.fund("a").await;

    let sent = net.json("bond slash a.json --key-file validator.key").await;
    let slash = deserialize_hex(sent["hex"].as_str().unwrap()).unwrap();
    let revealed = net.read_bond("a").revealed_key(&slash).unwrap();
    assert_eq!(revealed.public(), key(1).public());
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
}
