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

mod needs_core {
    use serde_json::{Value, json};

    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_request_from_a_wallet_keeps_its_json() {
        let mut net = Net::running(2).await;
        let seen = &mut Snapshot::default();
        let created = net.node().call("createwallet", json!(["savings"])).await;
        let _: Value = created.expect("this test needs Bitcoin Core");
        let wallet = net.node().wallet("savings");
        let address: bitcoin::Address<_> = wallet.call("getnewaddress", json!([])).await.unwrap();
        let script = address
            .require_network(Network::Regtest)
            .unwrap()
            .script_pubkey();
        net.faucet().pay_to(script, Amount::ONE_BTC).await.unwrap();
        net.mine(1).await;
        until!(wallet.call::<f64>("getbalance", json!([])).await.unwrap() > 0.0);

        let terms = format!("--validator {VALIDATOR} --amount 0.5btc --lock-blocks 30");
        let request =
            format!("bond request {terms} --wallet savings --fee-rate 3 --yes --out a.json");
        pin(seen, &net, "wallet", &request).await;
        seen.assert_pinned_in("wallet");
    }
}
