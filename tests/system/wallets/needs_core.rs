//! Bitcoin Core's wallet, and Core as an outside judge of descriptors and PSBTs.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Network, PrivateKey, Transaction};
use serde_json::{Value, json};

use super::with_wallet;
use crate::rig::*;

async fn core_with_wallet(address_types: &[&str]) -> (Net, TestWallet) {
    with_wallet(Bitcoin::core(&[]).await, address_types).await
}

fn without_checksum(descriptor: &Value) -> &str {
    descriptor.as_str().unwrap().split('#').next().unwrap()
}

/// Returns a descriptor with the private key in place of the public key of `key(number)`.
fn with_secret(descriptor: &Value, number: u8) -> String {
    let secret = PrivateKey::from_slice(&[number; 32], Network::Regtest).unwrap();
    without_checksum(descriptor).replace(&key(number).public().to_string(), &secret.to_wif())
}

/// Has Core draft and fund the bond `name`, and checks what the request has changed in Core's PSBT.
async fn fund_from_core_draft(net: &mut Net, wallet: &TestWallet, name: &str, psbt_version: u32) {
    let draft = wallet
        .draft_in_version(10_000_000, json!({}), psbt_version)
        .await;
    net.write_file(&format!("{name}.draft"), draft.to_string());
    net.run(&Net::request_line(name)).await.ok();
    let funding = format!("{name}.funding");
    let before = net.rpc("decodepsbt", json!([draft["psbt"]])).await;
    let after = net
        .rpc("decodepsbt", json!([net.read_text(&funding)]))
        .await;
    assert_eq!(before["psbt_version"], psbt_version);
    assert_eq!(after["psbt_version"], psbt_version);

    // Only the stake output changes. It loses the derivation that would make the wallet take it for
    // its own.
    let package = net.read_json(&format!("{name}.json"));
    let stake = usize::try_from(package["request"]["stake_output"].as_u64().unwrap()).unwrap();
    let change = 1 - stake;
    assert!(before["inputs"].is_array() && before["outputs"][change].is_object());
    assert_eq!(after["inputs"], before["inputs"]);
    assert_eq!(after["outputs"][change], before["outputs"][change]);
    assert!(before["outputs"][stake]["bip32_derivs"].is_array());
    assert!(after["outputs"][stake]["bip32_derivs"].is_null());

    let signed = wallet.sign(&net.read_text(&funding)).await;
    net.write_file("signed", signed["psbt"].as_str().unwrap());
    net.run(&format!("bond fund {name}.json signed")).await.ok();
    net.mine(1).await;
}

/// Asserts that Core derives the package's addresses, also when it aggregates the members' keys
/// itself.
async fn check_addresses(net: &Net, package: &Value) {
    let members = package["members"].as_array().unwrap();
    let keys: Vec<_> = members
        .iter()
        .map(|member| member["key"].as_str().unwrap())
        .collect();
    let committee_key = package["committee_key"].as_str().unwrap();
    for output in ["bond", "unbonding"] {
        let plain = &package[output]["descriptor"];
        assert!(without_checksum(plain).contains(committee_key));
        let musig =
            without_checksum(plain).replace(committee_key, &format!("musig({})", keys.join(",")));
        let musig = net.rpc("getdescriptorinfo", json!([musig])).await;
        for descriptor in [plain, &musig["descriptor"]] {
            let addresses = net.rpc("deriveaddresses", json!([descriptor])).await;
            assert_eq!(addresses, json!([package[output]["address"]]));
        }
    }
}

/// Has Core complete and mine the pre-signed transaction `kind`, which spends the package's
/// `output`.
async fn mine_presigned(net: &mut Net, name: &str, kind: &str, output: &str) {
    let package = net.read_json(&format!("{name}.json"));
    let psbt = &package["transactions"][kind];
    let descriptor = &package[output]["descriptor"];
    let without_key = net
        .rpc("descriptorprocesspsbt", json!([psbt, [descriptor]]))
        .await;
    assert_eq!(without_key["complete"], false);
    let with_key = net
        .rpc(
            "descriptorprocesspsbt",
            json!([psbt, [with_secret(descriptor, 1)]]),
        )
        .await;
    let tx: Transaction = deserialize_hex(with_key["hex"].as_str().unwrap()).unwrap();
    let txid = net.node().broadcast(&tx).await.unwrap();
    net.mine(1).await;
    let status = net.json(&format!("bond status {name}.json")).await;
    assert_eq!(status["txid"], json!(txid));
}

/// Takes two bonds from Core's drafts through all three pre-signed transactions.
async fn check_each_transaction(net: &mut Net, wallet: &TestWallet, psbt_version: u32) {
    for name in ["a", "b"] {
        fund_from_core_draft(net, wallet, name, psbt_version).await;
        check_addresses(net, &net.read_json(&format!("{name}.json"))).await;
        // Without a node the command cannot know that it is too early. Core refuses for the lock,
        // and nothing else.
        let to = wallet.new_address().await;
        let line = format!(
            "bond withdraw {name}.json --json --from bond --fee-rate 2 --key-file validator.key --to {to}"
        );
        let early = net.run_offline(&line).await.json();
        let verdict = net.rpc("testmempoolaccept", json!([[early["hex"]]])).await;
        assert_eq!(verdict[0]["reject-reason"], "non-BIP68-final");
    }
    mine_presigned(net, "a", "slash", "bond").await;
    mine_presigned(net, "b", "unbond", "bond").await;
    mine_presigned(net, "b", "slash_unbonding", "unbonding").await;
}

#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn core_drafts_derives_finishes_and_mines_each_transaction() {
    let (mut net, wallet) = core_with_wallet(&["bech32", "bech32m"]).await;
    check_each_transaction(&mut net, &wallet, 0).await;
}

mod needs_psbt_v2 {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a Bitcoin Core that writes PSBT version 2"]
    async fn the_same_goes_for_a_draft_in_psbt_version_2() {
        let (mut net, wallet) = core_with_wallet(&["bech32", "bech32m"]).await;
        assert!(
            wallet.takes_psbt_version().await,
            "this test needs a Bitcoin Core that writes PSBT version 2"
        );
        check_each_transaction(&mut net, &wallet, 2).await;
    }
}

/// These are the steps of the staker's guide for recovery without `covenant`.
#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn core_and_the_descriptor_alone_recover_the_coins() {
    let (mut net, wallet) = core_with_wallet(&[]).await;
    net.presign(
        "a",
        &format!("--lock-blocks 30 --owner {}", key(2).public()),
    )
    .await;
    net.fund("a").await;
    net.mine(29).await;

    let descriptor = &net.read_json("a.json")["bond"]["descriptor"];
    let scan = net
        .rpc("scantxoutset", json!(["start", [descriptor]]))
        .await;
    let coin = &scan["unspents"][0];
    let inputs = json!([{"txid": coin["txid"], "vout": coin["vout"], "sequence": 30}]);
    let outputs = json!([{wallet.new_address().await: 0.0999}]);
    let psbt = net.rpc("createpsbt", json!([inputs, outputs])).await;
    let signed = net
        .rpc(
            "descriptorprocesspsbt",
            json!([psbt, [with_secret(descriptor, 2)]]),
        )
        .await;
    net.rpc("sendrawtransaction", json!([signed["hex"]])).await;
    net.mine(1).await;
    assert_eq!(wallet.call("getbalance", json!([])).await, 0.0999);
}
