//! The coins that a renewal spends, and the terms that it changes.

use covenant_devnet::{Devnet, Options};
use covenant_protocol::{BondKind, Lock, SlashRate, Stage};
use serde_json::Value;

use super::{RENEW, withdrawable};
use crate::rig::*;

fn warning_tags(reply: &Value) -> Vec<&str> {
    let warnings = reply["warnings"].as_array().into_iter().flatten();
    warnings
        .map(|warning| warning["tag"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn a_lock_to_a_height_an_unbonding_output_and_a_refund_are_each_renewed() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let end = net.tip().await.0 + 25;
    net.presign("old", &format!("--lock-until {end}")).await;
    net.fund("old").await;
    let blocks_left = end - net.tip().await.0;
    net.mine(blocks_left).await;
    net.run(RENEW)
        .await
        .fails(1, "--lock-blocks or --lock-until");
    net.run(&format!("{RENEW} --lock-until {}", end + 500))
        .await
        .ok();
    net.mine(1).await;

    // The validator unbonds, and delegates the coins to another.
    net.run("bond unbond new.json --key-file validator.key")
        .await
        .ok();
    net.mine(10).await;
    let delegate = format!(
        "bond renew new.json --out delegation.json --key-file validator.key --yes \
         --lock-blocks 40 --delegate --validator {}",
        key(2).public()
    );
    let delegation = net.json(&delegate).await;
    assert_eq!(delegation["kind"], "delegated");
    assert_eq!(delegation["owner"], VALIDATOR);
    assert_eq!(delegation["slashable"], true);
    net.mine(1).await;

    net.run("bond slash delegation.json --key-file owner.key")
        .await
        .ok();
    net.mine(10).await;
    let refund = "bond renew delegation.json --out last.json --key-file validator.key --yes";
    net.run(refund).await.fails(1, "--validator");
    net.run(&format!("{refund} --validator {}", key(3).public()))
        .await
        .ok();
    net.mine(1).await;
    let last = net.read_bond("last");
    let request = last.contract().request();
    let slashed = net.read_bond("delegation");
    let refund_coin = slashed.contract().outpoint(Stage::Refund);
    assert_eq!(request.funding.input[0].previous_output, refund_coin);
    assert_eq!(request.kind, BondKind::Delegated);
    assert_eq!(request.lock, Lock::Blocks(40));
    net.run("bond unbond last.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("last").await, "unbonding");
}

#[tokio::test]
async fn a_changed_key_is_warned_of_and_a_new_owner_presigns_a_delegation_first() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    withdrawable(&mut net, "").await;
    let other = key(2).public();
    let prepare = async |name: &str, flags: String| {
        let files = format!("--out {name}.json --psbt-out {name}.psbt");
        net.json(&format!("bond renew old.json {files} --fee-rate 2 {flags}"))
            .await
    };
    let same = prepare("same", String::new()).await;
    assert_eq!(warning_tags(&same), [""; 0]);
    let owner = prepare("owner", format!("--owner {other}")).await;
    assert!(warning_tags(&owner).contains(&"owner-changed"), "{owner}");
    let validator = prepare("validator", format!("--validator {other}")).await;
    assert!(
        warning_tags(&validator).contains(&"foreign-validator"),
        "{validator}"
    );

    let delegate = format!("{RENEW} --delegate --owner {other}");
    net.run(&delegate).await.fails(1, "bond presign new.json");
    assert!(net.mempool().await.is_empty());
    net.run("bond presign new.json --key-file owner.key")
        .await
        .ok();
    net.run(&delegate).await.ok();
    net.mine(1).await;
    net.run("bond slash new.json --key-file validator.key")
        .await
        .ok();

    net.run("bond renew old.json --out same.json --key-file validator.key --yes")
        .await
        .fails(1, "renewed already");
}

#[tokio::test]
async fn a_retired_committees_bond_goes_to_its_successor_on_the_nearest_terms() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let owner = key(2).public();
    let terms = format!("--delegate --owner {owner} --key-file owner.key");
    withdrawable(&mut net, &terms).await;
    let end = net.tip().await;
    let retire =
        format!("committee retire net/committee.toml --end-height {end} --out retired.toml");
    net.run(&retire).await.ok();

    let mut options = Options::new(PROGRAM.into(), 2);
    options.node = Some(net.bitcoin.access.clone());
    Net::delegating(&mut options);
    options.policy.min_stake_sat = 9_990_000;
    options.policy.min_lock_blocks = 25;
    options.policy.slash_rate = SlashRate::from_basis_points(5_000);
    let mut next = Devnet::prepare(&net.path("next"), &options).await.unwrap();
    next.start().await.unwrap();

    let renew = "bond renew old.json --out new.json --key-file owner.key --yes";
    net.run(&format!("{renew} --committee retired.toml"))
        .await
        .fails(1, "ask its successor");
    let renew = format!(
        "{renew} --committee next/committee.toml --committee retired.toml --coordinator {}",
        next.manifest().coordinator_url
    );
    net.run(&format!("{renew} --fee-rate 100"))
        .await
        .fails(1, "covenant bond withdraw old.json");
    let renewed = net.json(&format!("{renew} --fee-rate 2")).await;
    assert_eq!(
        warning_tags(&renewed),
        ["term-adjusted", "slash-rate-changed"]
    );
    let new = net.read_bond("new");
    let request = new.contract().request();
    assert_eq!(request.committee, next.committee().id());
    assert_eq!(request.lock, Lock::Blocks(25));
    assert_eq!(renewed["slash_rate"], 0.5);
    net.mine(1).await;
    net.run("bond slash new.json --key-file validator.key")
        .await
        .ok();
}
