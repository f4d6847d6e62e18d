//! Bitcoin Core's wallet, and Core as an outside judge of descriptors and PSBTs.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Network, PrivateKey, Transaction};
use covenant_chain::Node;
use serde_json::{Value, json};

use super::script_of;
use crate::rig::*;

/// One wallet of the net's Bitcoin Core.
struct Wallet(Node);

impl Wallet {
    async fn call(&self, method: &'static str, params: Value) -> Value {
        self.0.call(method, params).await.unwrap()
    }

    async fn new_address(&self) -> String {
        self.0.call("getnewaddress", json!([])).await.unwrap()
    }

    /// Returns the key behind an address with its origin, as `[fingerprint/path]key`.
    async fn key_of(&self, address: &str) -> String {
        let info = self.call("getaddressinfo", json!([address])).await;
        let descriptor = info["desc"].as_str().unwrap();
        descriptor.split(['(', ')']).nth(1).unwrap().to_owned()
    }

    async fn locked_coins(&self) -> usize {
        let coins = self.call("listlockunspent", json!([])).await;
        coins.as_array().unwrap().len()
    }

    /// Signs the PSBT in the file `name`, and returns Core's whole reply.
    async fn sign(&self, net: &Net, name: &str) -> Value {
        self.call("walletprocesspsbt", json!([net.read_text(name).trim()]))
            .await
    }

    /// Runs a `bond` command for `a.json` that writes a PSBT, signs that, and broadcasts it.
    async fn spend(&self, net: &Net, command: &str, psbt: &str) {
        net.run(&format!("bond {command} a.json --psbt-out {psbt}"))
            .await
            .ok();
        net.write_file("signed", self.sign(net, psbt).await.to_string());
        net.run("bond broadcast a.json signed").await.ok();
    }

    /// Says whether this Core can be told which version of PSBT to write. One that cannot writes
    /// version 0.
    async fn takes_psbt_version(&self) -> bool {
        let help = self.call("help", json!(["walletcreatefundedpsbt"])).await;
        help.as_str().unwrap().contains("psbt_version")
    }

    /// Drafts a payment of 0.1 btc to the wallet itself, and returns Core's whole reply.
    async fn draft(&self, psbt_version: u32) -> Value {
        let outputs = json!([{self.new_address().await: 0.1}]);
        let mut params = vec![json!([]), outputs, json!(0), json!({"fee_rate": 5})];
        if self.takes_psbt_version().await {
            // The two parameters before it, `bip32derivs` and `version`, keep their defaults.
            params.extend([json!(true), json!(2), json!(psbt_version)]);
        }
        self.call("walletcreatefundedpsbt", params.into()).await
    }
}

/// Starts a committee on Core, and the wallet `savings` with a coin of 1 btc for each of
/// `address_types`.
async fn with_wallet(address_types: &[&str]) -> (Net, Wallet) {
    let mut net = Net::on(Bitcoin::core(&[]).await, 3, |_| ()).await;
    net.rpc("createwallet", json!(["savings"])).await;
    let wallet = Wallet(net.node().wallet("savings"));
    for address_type in address_types {
        let address = wallet
            .call("getnewaddress", json!(["", address_type]))
            .await;
        let script = script_of(address.as_str().unwrap());
        net.faucet().pay_to(script, Amount::ONE_BTC).await.unwrap();
    }
    net.mine(1).await;
    (net, wallet)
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
async fn fund_from_core_draft(net: &mut Net, wallet: &Wallet, name: &str, psbt_version: u32) {
    let draft = wallet.draft(psbt_version).await;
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

    let signed = wallet.sign(net, &funding).await;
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
async fn check_each_transaction(net: &mut Net, wallet: &Wallet, psbt_version: u32) {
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
    let (mut net, wallet) = with_wallet(&["bech32", "bech32m"]).await;
    check_each_transaction(&mut net, &wallet, 0).await;
}

mod needs_psbt_v2 {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a Bitcoin Core that writes PSBT version 2"]
    async fn the_same_goes_for_a_draft_in_psbt_version_2() {
        let (mut net, wallet) = with_wallet(&["bech32", "bech32m"]).await;
        assert!(
            wallet.takes_psbt_version().await,
            "this test needs a Bitcoin Core that writes PSBT version 2"
        );
        check_each_transaction(&mut net, &wallet, 2).await;
    }
}

/// Funds `a.json` with `bond request --wallet`, after several runs of that command which do not get
/// so far.
async fn bond_in_one_command(net: &mut Net, wallet: &Wallet, validator: &str) {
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
    assert_eq!(wallet.locked_coins().await, 1);
    let nowhere = covenant_devnet::free_port().unwrap();
    net.run(&format!("{line} --yes --coordinator {nowhere}"))
        .await
        .fails(1, "Connection refused");

    // Without `--yes` the command asks, gets no answer, and unlocks the coin.
    net.spawn("signer-3").unwrap();
    let declined = net.run(&line).await.fails(1, "not funded");
    assert!(declined.err.contains("Lock these coins in the bond? [y/N]"));
    assert_eq!(net.state("a").await, "unfunded");
    assert_eq!(wallet.locked_coins().await, 0);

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
#[ignore = "needs Bitcoin Core"]
async fn cores_wallet_bonds_in_one_command_and_signs_unbond_bump_and_withdrawal_with_its_own_key() {
    let (mut net, wallet) = with_wallet(&["legacy", "p2sh-segwit", "bech32"]).await;
    let address = wallet.new_address().await;
    let validator = wallet.key_of(&address).await;
    bond_in_one_command(&mut net, &wallet, &validator).await;

    // A watch-only wallet sees the bond through its descriptors.
    net.rpc("createwallet", json!(["watch", true])).await;
    let watch = Wallet(net.node().wallet("watch"));
    let descriptors = net.json("bond show a.json --descriptors").await;
    watch.call("importdescriptors", json!([descriptors])).await;
    assert_eq!(watch.call("listunspent", json!([])).await[0]["amount"], 0.5);

    wallet.spend(&net, "unbond", "unbond.psbt").await;
    for rate in [20.0, 50.0] {
        let bumped = net
            .json(&format!(
                "bond bump a.json --wallet savings --fee-rate {rate}"
            ))
            .await;
        let entry = net.rpc("getmempoolentry", json!([bumped["child"]])).await;
        let fee_sat = entry["fees"]["ancestor"].as_f64().unwrap() * 1e8;
        let paid = fee_sat / entry["ancestorsize"].as_f64().unwrap();
        assert!((rate - 0.01..rate + 1.0).contains(&paid), "{paid}");
    }
    net.mine(10).await;
    wallet
        .spend(&net, &format!("withdraw --to {address}"), "withdraw.psbt")
        .await;
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
    let balance_btc = wallet.call("getbalance", json!([])).await;
    assert!(balance_btc.as_f64().unwrap() > 2.999);
}

/// These are the steps of the staker's guide for recovery without `covenant`.
#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn core_and_the_descriptor_alone_recover_the_coins() {
    let (mut net, wallet) = with_wallet(&[]).await;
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

#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn a_wallet_with_one_coin_bumps_again_after_the_mempool_has_dropped_its_child() {
    let (mut net, _) = with_wallet(&["bech32"]).await;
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

#[tokio::test]
#[ignore = "needs Bitcoin Core"]
async fn cores_wallet_delegates_presigns_and_unbonds() {
    let (mut net, wallet) = with_wallet(&["bech32"]).await;
    let owner = wallet.key_of(&wallet.new_address().await).await;
    let terms = format!(
        "--validator {VALIDATOR} --delegate --owner {owner} --amount 0.1btc --lock-blocks 30"
    );
    net.run(&format!(
        "bond request --wallet savings --fee-rate 2 {terms} --out a.json --yes"
    ))
    .await
    .ok();
    net.mine(1).await;
    wallet.spend(&net, "unbond", "unbond.psbt").await;
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
    // The slash needs the owner's signature, which the wallet gave with the request.
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
}
