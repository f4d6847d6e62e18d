//! An owner's coins behind another's key, through the staker's commands.

use bitcoin::Amount;
use covenant_devnet::Side;
use covenant_finality::Ending;
use covenant_protocol::TxKind;
use covenant_staker::Spend;

use crate::rig::*;

fn terms() -> String {
    format!("--lock-blocks 30 --delegate --owner {}", key(2).public())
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
    let signed = std::fs::read_to_string(net.path("a.signed")).unwrap();
    net.rpc("sendrawtransaction", serde_json::json!([signed]))
        .await;
    net.mine(2).await;
    let register = format!("bond register a.json --node {} --wait 1m", node.url());
    net.run(&register).await.fails(1, "bond presign");
    let unsigned = serde_json::from_value(net.read_json("a.json")).unwrap();
    assert!(
        node.register(&unsigned)
            .await
            .unwrap_err()
            .to_string()
            .contains("owner")
    );
    net.run("bond slash a.json --key-file validator.key")
        .await
        .fails(1, "bond presign");
    net.run("bond presign a.json --key-file validator.key")
        .await
        .fails(1, "key");
    net.run("bond presign a.json --key-file owner.key")
        .await
        .ok();
    net.run("bond verify a.json").await.ok();
    net.run("bond show a.json").await.ok();
    assert_eq!(net.json(&register).await["burn_sat"], 2_500_000);
    until!(node.status().await.unwrap().stake_sat == 2_500_000);

    net.run("bond slash a.json --key-file owner.key")
        .await
        .fails(1, "key");
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
    let to = key(2).public().wallet_address(bitcoin::Network::Regtest);
    let withdraw = format!("bond withdraw a.json --to {to} --key-file owner.key --fee-rate 2");
    net.run(&withdraw).await.fails(1, "block");
    net.mine(10).await;
    net.run(&withdraw).await.ok();
    net.mine(1).await;
    let coins = net.node().scan(&[to.script_pubkey()]).await.unwrap();
    assert!(
        (7_490_000..7_500_000).contains(&coins[0].output.value.to_sat()),
        "{coins:?}"
    );
}

#[tokio::test]
async fn the_owner_alone_unbonds_bumps_and_withdraws() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    net.presign("a", &format!("{} --key-file owner.key", terms()))
        .await;
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    net.fund("a").await;
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .fails(1, "key");
    net.run("bond unbond a.json --key-file owner.key")
        .await
        .ok();
    assert_eq!(
        net.json("bond bump a.json --fee-rate 50 --fee-key-file fee.key")
            .await["sent"],
        true
    );
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
    net.mine(10).await;
    let to = key(2).public().wallet_address(bitcoin::Network::Regtest);
    net.run(&format!(
        "bond withdraw a.json --to {to} --key-file owner.key --fee-rate 2"
    ))
    .await
    .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
}

#[tokio::test]
async fn a_validator_that_slashes_one_delegator_loses_every_bond() {
    let (mut net, _) = Net::with_consumer().await;
    let victim = net.stake(1, Some(11)).await;
    let unbonding = net.stake(1, Some(12)).await;
    let own = net.stake(1, None).await;
    let other = net.stake(2, Some(11)).await;
    let tower = net.gadget("tower", None, &[]).await;
    net.node()
        .broadcast(
            &Spend::presigned(&unbonding, TxKind::Unbond)
                .sign(&key(12))
                .unwrap(),
        )
        .await
        .unwrap();
    net.node()
        .broadcast(
            &Spend::presigned(&victim, TxKind::Slash)
                .sign(&key(1))
                .unwrap(),
        )
        .await
        .unwrap();
    for bond in [&victim, &unbonding, &own] {
        until!({
            net.mine(1).await;
            net.wait_for_tip(&tower).await;
            ending(&tower, bond).await == Some(Ending::Slashed)
        });
    }
    assert!(
        net.node()
            .utxo(other.package().bond.outpoint, true)
            .await
            .unwrap()
            .is_some()
    );
}

#[tokio::test]
async fn the_fallback_signs_one_whose_slash_reveals_the_key() {
    let tune = |options: &mut covenant_devnet::Options| {
        Net::delegating(options);
        Net::eager(options);
    };
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, tune).await;
    net.stop("signer-3").await.unwrap();
    net.draft("a").await;
    let line = format!(
        "bond request {} --key-file owner.key",
        Net::flags("a", &terms())
    );
    let staker = net.command(&line).spawn().unwrap();
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    Ran::from(staker).await.ok();
    net.fund("a").await;
    let slash = net.json("bond slash a.json --key-file validator.key").await;
    let tx = bitcoin::consensus::encode::deserialize_hex(slash["hex"].as_str().unwrap()).unwrap();
    let bond = covenant_staker::PackageFile::read(&net.path("a.json"))
        .unwrap()
        .package
        .open()
        .unwrap();
    assert_eq!(bond.revealed_key(&tx).unwrap().public(), key(1).public());
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
}
