//! What the staker's commands print through a bond's life.

use bitcoin::{Amount, Network};

use super::snapshot::Snapshot;
use crate::rig::*;

/// Records a command that has a Bitcoin node.
async fn pin(seen: &mut Snapshot, net: &Net, case: &str, line: &str) -> serde_json::Value {
    seen.command(case, net.command(line)).await
}

#[tokio::test]
async fn a_bond_keeps_its_json_from_request_to_withdrawal() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    let seen = &mut Snapshot::default();
    let payer = key(3).public().wallet_script();
    net.faucet().pay_to(payer, Amount::ONE_BTC).await.unwrap();
    net.draft("a").await;
    let status = "bond status a.json";

    let too_short = format!("bond request {}", Net::flags("a", "--lock-blocks 1"));
    pin(seen, &net, "refused", &too_short).await;
    let request = format!("bond request {}", Net::flags("a", "--lock-blocks 30"));
    pin(seen, &net, "", &request).await;
    pin(seen, &net, "", "bond verify a.json").await;
    pin(seen, &net, "unfunded", status).await;
    let fetch = format!("bond fetch --validator {VALIDATOR} --out-dir fetched");
    pin(seen, &net, "", &fetch).await;

    net.sign_funding("a");
    pin(seen, &net, "", "bond fund a.json a.signed").await;
    pin(seen, &net, "in the mempool", status).await;
    net.mine(1).await;
    pin(seen, &net, "bonded", status).await;
    pin(seen, &net, "", "bond show a.json").await;
    pin(seen, &net, "descriptors", "bond show a.json --descriptors").await;
    seen.command("no node", net.offline("bond show a.json"))
        .await;

    pin(
        seen,
        &net,
        "PSBT",
        "bond unbond a.json --psbt-out unbond.psbt",
    )
    .await;
    let unbond = "bond unbond a.json --key-file validator.key";
    let signed = seen.command("no node", net.offline(unbond)).await;
    std::fs::write(net.path("unbond.hex"), signed["hex"].as_str().unwrap()).unwrap();
    pin(seen, &net, "", "bond broadcast a.json unbond.hex").await;
    pin(seen, &net, "", unbond).await;
    pin(seen, &net, "unbond waits", status).await;
    let bump = "bond bump a.json --fee-key-file fee.key --fee-rate";
    pin(seen, &net, "pays enough", &format!("{bump} 1")).await;
    pin(seen, &net, "", &format!("{bump} 50")).await;
    net.mine(1).await;

    let to = key(9).public().wallet_address(Network::Regtest);
    let withdraw = format!("bond withdraw a.json --to {to} --fee-rate 2");
    let with_key = format!("{withdraw} --key-file validator.key");
    pin(seen, &net, "too early", &with_key).await;
    net.mine(10).await;
    pin(
        seen,
        &net,
        "PSBT",
        &format!("{withdraw} --psbt-out out.psbt"),
    )
    .await;
    pin(seen, &net, "", &with_key).await;
    net.mine(1).await;
    pin(seen, &net, "withdrawn", status).await;
    pin(seen, &net, "withdrawn", &with_key).await;
    seen.assert_pinned_in("bond");
}

#[tokio::test]
async fn a_delegation_keeps_its_json_from_request_to_slash() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, Net::delegating).await;
    let seen = &mut Snapshot::default();
    net.draft("a").await;
    let terms = format!("--lock-until 500 --delegate --owner {}", key(2).public());
    let request = format!("bond request {}", Net::flags("a", &terms));
    pin(seen, &net, "delegation", &request).await;
    pin(
        seen,
        &net,
        "PSBTs",
        "bond presign a.json --psbt-out slashes",
    )
    .await;
    pin(seen, &net, "", "bond presign a.json --key-file owner.key").await;
    net.fund("a").await;
    pin(seen, &net, "", "bond slash a.json --key-file validator.key").await;
    net.mine(1).await;
    pin(seen, &net, "slashed", "bond status a.json").await;
    seen.assert_pinned_in("delegation");
}

#[tokio::test]
async fn the_commands_with_a_wallet_keep_their_json() {
    let mut net = Net::on(Bitcoin::embedded(&[]).await, 2, |_| ()).await;
    let seen = &mut Snapshot::default();
    let savings = net.wallet("savings", &[100_000_000; 2]).await;
    net.watch_only("watch", &savings).await;
    let terms = "--amount 0.5btc --lock-blocks 30 --fee-rate 3 --yes";

    let key = savings.new_key().await;
    let watched = format!("bond request --validator {key} {terms} --wallet watch --out b.json");
    pin(seen, &net, "watch-only wallet", &watched).await;
    pin(seen, &net, "", "bond cancel b.json --wallet watch").await;

    let request =
        format!("bond request --validator {VALIDATOR} {terms} --wallet savings --out a.json");
    pin(seen, &net, "wallet", &request).await;
    let bump = "bond bump a.json --wallet savings --fee-rate 30";
    pin(seen, &net, "funding", bump).await;
    net.mine(30).await;
    pin(seen, &net, "", "bond list").await;
    let renew = "bond renew a.json --out c.json --key-file validator.key --fee-rate 2 --yes";
    pin(seen, &net, "", renew).await;
    pin(seen, &net, "renewal waits", "bond status a.json").await;
    seen.assert_pinned_in("wallet");
}
