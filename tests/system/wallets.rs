//! The wallets that people have: Bitcoin Core's, with default policy, and Electrum.

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, Network, PrivateKey, Transaction};
use covenant_chain::Node;
use serde_json::{Value, json};

use crate::rig::*;

async fn call(node: &Node, method: &'static str, params: Value) -> Value {
    node.call(method, params).await.unwrap()
}

fn script(address: &Value) -> bitcoin::ScriptBuf {
    address
        .as_str()
        .unwrap()
        .parse::<bitcoin::Address<_>>()
        .unwrap()
        .assume_checked()
        .script_pubkey()
}

/// A committee on Core, and a wallet with 1 btc of each of `kinds`.
async fn with_wallet(kinds: &[&str]) -> Option<(Net, Node)> {
    let mut net = Net::on(Bitcoin::core(&[]).await?, 3, |_| ()).await;
    net.rpc("createwallet", json!(["savings"])).await;
    let wallet = net.node().wallet("savings");
    for kind in kinds {
        net.faucet()
            .pay_to(
                script(&call(&wallet, "getnewaddress", json!(["", kind])).await),
                Amount::ONE_BTC,
            )
            .await
            .unwrap();
    }
    net.mine(1).await;
    Some((net, wallet))
}

fn with_secret(descriptor: &Value, number: u8) -> String {
    let wif = PrivateKey::from_slice(&[number; 32], Network::Regtest)
        .unwrap()
        .to_wif();
    descriptor
        .as_str()
        .unwrap()
        .split('#')
        .next()
        .unwrap()
        .replace(&key(number).public().to_string(), &wif)
}

#[tokio::test]
async fn core_drafts_derives_finishes_and_mines_each_transaction() {
    let Some((mut net, wallet)) = with_wallet(&["bech32", "bech32m"]).await else {
        return;
    };
    for (name, version, steps) in [
        ("a", 0, &["slash"][..]),
        ("b", 2, &["unbond", "slash_unbonding"]),
    ] {
        let own = call(&wallet, "getnewaddress", json!([])).await;
        let params =
            json!([[], [{own.as_str().unwrap(): 0.1}], 0, {"fee_rate": 5}, true, 2, version]);
        // Before Core could write version 2, it took no such parameter.
        let draft = match wallet
            .call::<Value>("walletcreatefundedpsbt", params.clone())
            .await
        {
            Ok(draft) => draft,
            Err(_) => {
                call(
                    &wallet,
                    "walletcreatefundedpsbt",
                    json!(params.as_array().unwrap()[..4]),
                )
                .await
            }
        };
        std::fs::write(net.path(&format!("{name}.draft")), draft.to_string()).unwrap();
        net.run(&format!(
            "bond request {}",
            Net::flags(name, "--lock-blocks 30")
        ))
        .await
        .ok();
        let package = net.read_json(&format!("{name}.json"));
        let funding = std::fs::read_to_string(net.path(&format!("{name}.funding"))).unwrap();
        let before = net.rpc("decodepsbt", json!([draft["psbt"]])).await;
        let after = net.rpc("decodepsbt", json!([funding])).await;
        let stake = usize::try_from(package["request"]["stake_output"].as_u64().unwrap()).unwrap();
        assert_eq!(
            (
                &after["psbt_version"],
                &after["inputs"],
                &after["outputs"][1 - stake]
            ),
            (
                &before["psbt_version"],
                &before["inputs"],
                &before["outputs"][1 - stake]
            )
        );
        assert!(
            before["outputs"][stake]["bip32_derivs"].is_array()
                && after["outputs"][stake]["bip32_derivs"].is_null()
        );

        let keys: Vec<_> = package["members"]
            .as_array()
            .unwrap()
            .iter()
            .map(|member| member["key"].as_str().unwrap())
            .collect();
        for output in ["bond", "unbonding"] {
            let plain = package[output]["descriptor"].as_str().unwrap();
            let musig = plain.split('#').next().unwrap().replace(
                package["committee_key"].as_str().unwrap(),
                &format!("musig({})", keys.join(",")),
            );
            let musig = net.rpc("getdescriptorinfo", json!([musig])).await["descriptor"].clone();
            for descriptor in [json!(plain), musig] {
                assert_eq!(
                    net.rpc("deriveaddresses", json!([descriptor])).await,
                    json!([package[output]["address"]])
                );
            }
        }
        std::fs::write(
            net.path("signed"),
            call(&wallet, "walletprocesspsbt", json!([funding])).await["psbt"]
                .as_str()
                .unwrap(),
        )
        .unwrap();
        net.run(&format!("bond fund {name}.json signed")).await.ok();
        net.mine(1).await;

        let early = format!(
            "bond withdraw {name}.json --json --from bond --fee-rate 2 --key-file validator.key --to {}",
            own.as_str().unwrap()
        );
        let early = Ran::of(&mut net.offline(&early)).await.json();
        assert_eq!(
            net.rpc("testmempoolaccept", json!([[early["hex"]]])).await[0]["reject-reason"],
            "non-BIP68-final"
        );
        for &step in steps {
            let descriptor = &package[if step == "slash_unbonding" {
                "unbonding"
            } else {
                "bond"
            }]["descriptor"];
            let process = async |descriptor: Value| {
                net.rpc(
                    "descriptorprocesspsbt",
                    json!([package["transactions"][step], [descriptor]]),
                )
                .await
            };
            assert_eq!(process(descriptor.clone()).await["complete"], false);
            let tx: Transaction = deserialize_hex(
                process(json!(with_secret(descriptor, 1))).await["hex"]
                    .as_str()
                    .unwrap(),
            )
            .unwrap();
            let txid = net.node().broadcast(&tx).await.unwrap();
            net.mine(1).await;
            assert_eq!(
                net.json(&format!("bond status {name}.json")).await["txid"],
                json!(txid)
            );
        }
    }
}

#[tokio::test]
async fn cores_wallet_bonds_in_one_command_and_signs_unbond_bump_and_withdrawal_with_its_own_key() {
    let Some((mut net, wallet)) = with_wallet(&["legacy", "p2sh-segwit", "bech32"]).await else {
        return;
    };
    let address = call(&wallet, "getnewaddress", json!([])).await;
    let descriptor = call(&wallet, "getaddressinfo", json!([address])).await["desc"].clone();
    let validator = descriptor
        .as_str()
        .unwrap()
        .split(['(', ')'])
        .nth(1)
        .unwrap();
    let line = format!(
        "bond request --wallet savings --fee-rate 3 --validator {validator} --amount 0.5btc --lock-blocks 30 --out a.json"
    );
    net.run(&line.replace("0.5btc", "1.5btc"))
        .await
        .fails(1, "native segwit coins do not cover");

    net.stop("signer-3").await.unwrap();
    net.run(&format!("{line} --yes --wait 0s"))
        .await
        .fails(1, "still pending");
    assert_eq!(
        call(&wallet, "listlockunspent", json!([]))
            .await
            .as_array()
            .unwrap()
            .len(),
        1
    );
    net.run(&format!(
        "{line} --yes --coordinator {}",
        covenant_devnet::free_port().unwrap()
    ))
    .await
    .fails(1, "refused");
    net.spawn("signer-3").unwrap();
    assert!(
        net.run(&line)
            .await
            .fails(1, "not funded")
            .err
            .contains("Lock these coins in the bond? [y/N]")
    );
    assert_eq!(
        (
            net.state("a").await,
            call(&wallet, "listlockunspent", json!([])).await
        ),
        (json!("unfunded"), json!([]))
    );
    net.run(&format!("{} --yes", line.replace("rate 3", "rate 25")))
        .await
        .fails(1, "another fee rate");
    let txid = net.json(&format!("{line} --yes")).await["txid"].clone();
    assert_eq!(net.json(&format!("{line} --yes")).await["txid"], txid);
    assert_eq!(
        net.json("coordinator status --config net/coordinator/coordinator.toml")
            .await["bonds"]["signed"],
        1
    );
    net.mine(1).await;

    net.rpc("createwallet", json!(["watch", true])).await;
    call(
        &net.node().wallet("watch"),
        "importdescriptors",
        json!([net.json("bond show a.json --descriptors").await]),
    )
    .await;
    assert_eq!(
        call(&net.node().wallet("watch"), "listunspent", json!([])).await[0]["amount"],
        0.5
    );

    for (name, command, blocks) in [
        ("unbond", "unbond".to_owned(), 10),
        (
            "withdraw",
            format!("withdraw --to {}", address.as_str().unwrap()),
            1,
        ),
    ] {
        net.run(&format!("bond {command} a.json --psbt-out {name}.psbt"))
            .await
            .ok();
        let psbt = std::fs::read_to_string(net.path(&format!("{name}.psbt"))).unwrap();
        std::fs::write(
            net.path("signed"),
            call(&wallet, "walletprocesspsbt", json!([psbt]))
                .await
                .to_string(),
        )
        .unwrap();
        net.run("bond broadcast a.json signed").await.ok();
        for rate in [20, 50].into_iter().filter(|_| name == "unbond") {
            let child = net
                .json(&format!(
                    "bond bump a.json --wallet savings --fee-rate {rate}"
                ))
                .await["child"]
                .clone();
            let entry = net.rpc("getmempoolentry", json!([child])).await;
            let paid = entry["fees"]["ancestor"].as_f64().unwrap() * 1e8
                / entry["ancestorsize"].as_f64().unwrap();
            assert!(
                (f64::from(rate) - 0.01..f64::from(rate) + 1.0).contains(&paid),
                "{paid}"
            );
        }
        net.mine(blocks).await;
    }
    assert_eq!(net.state("a").await, "withdrawn");
    assert!(
        call(&wallet, "getbalance", json!([]))
            .await
            .as_f64()
            .unwrap()
            > 2.999
    );
}

/// The steps of the staker's guide for recovery without `covenant`.
#[tokio::test]
async fn core_and_the_descriptor_alone_recover_the_coins() {
    let Some((mut net, wallet)) = with_wallet(&[]).await else {
        return;
    };
    net.presign(
        "a",
        &format!("--lock-blocks 30 --owner {}", key(2).public()),
    )
    .await;
    net.fund("a").await;
    net.mine(29).await;
    let descriptor = net.read_json("a.json")["bond"]["descriptor"].clone();
    let coin = net
        .rpc("scantxoutset", json!(["start", [descriptor]]))
        .await["unspents"][0]
        .clone();
    let to = call(&wallet, "getnewaddress", json!([])).await;
    let psbt = net.rpc("createpsbt", json!([[{"txid": coin["txid"], "vout": coin["vout"], "sequence": 30}], [{to.as_str().unwrap(): 0.0999}]])).await;
    let signed = net
        .rpc(
            "descriptorprocesspsbt",
            json!([psbt, [with_secret(&descriptor, 2)]]),
        )
        .await;
    net.rpc("sendrawtransaction", json!([signed["hex"]])).await;
    net.mine(1).await;
    assert_eq!(call(&wallet, "getbalance", json!([])).await, 0.0999);
}

#[tokio::test]
async fn electrum_drafts_and_signs_the_funding() {
    let Some(program) = on_path("electrum") else {
        return tell("skipped Electrum: it is not on the PATH");
    };
    let mut net = Net::running(2).await;
    let home = net.path("electrum");
    let electrum = async |args: &[&str]| {
        let mut command = tokio::process::Command::new(&program);
        command
            .args(args)
            .args(["--regtest", "--offline", "-D"])
            .arg(&home)
            .stdout(std::process::Stdio::piped());
        Ran::of(&mut command).await.ok().out
    };
    electrum(&["create"]).await;
    let address = electrum(&["getunusedaddress"]).await.trim().to_owned();
    let paid = net
        .faucet()
        .pay_to(script(&json!(address)), Amount::ONE_BTC)
        .await
        .unwrap()
        .outpoint
        .txid;
    let payment = serialize_hex(
        &net.node()
            .mempool_transaction(paid)
            .await
            .unwrap()
            .unwrap()
            .0,
    );
    net.mine(1).await;
    electrum(&["addtransaction", &payment]).await;

    std::fs::write(
        net.path("a.draft"),
        electrum(&["payto", &address, "0.1", "--feerate", "5", "--unsigned"]).await,
    )
    .unwrap();
    let line = format!(
        "bond request {}",
        Net::flags("a", "--lock-blocks 30").replace("a.draft", "-")
    );
    Ran::of(
        net.command(&line)
            .stdin(std::fs::File::open(net.path("a.draft")).unwrap()),
    )
    .await
    .ok();
    let funding = std::fs::read_to_string(net.path("a.funding")).unwrap();
    std::fs::write(
        net.path("a.signed"),
        electrum(&["signtransaction", &funding]).await,
    )
    .unwrap();
    net.run("bond fund a.json a.signed").await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "bonded");
}

#[tokio::test]
async fn a_wallet_with_one_coin_bumps_again_after_the_mempool_has_dropped_its_child() {
    let Some((mut net, _)) = with_wallet(&["bech32"]).await else {
        return;
    };
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let bump = |rate| {
        format!(
            "bond bump a.json --tx unbond --key-file validator.key --wallet savings --fee-rate {rate}"
        )
    };
    net.run(&bump(10)).await.ok();
    net.run(&bump(20)).await.ok();
    // The mempool expires what is two weeks old whenever it takes a transaction.
    net.rpc(
        "setmocktime",
        json!([covenant_store::unix_time() + 15 * 86_400]),
    )
    .await;
    let other = net
        .faucet()
        .pay_to(key(7).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    assert_eq!(
        net.rpc("getrawmempool", json!([])).await,
        json!([other.outpoint.txid])
    );
    net.run(&bump(30)).await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "unbonding");
}

#[tokio::test]
async fn cores_wallet_delegates_presigns_and_unbonds() {
    let Some((mut net, wallet)) = with_wallet(&["bech32"]).await else {
        return;
    };
    let address = call(&wallet, "getnewaddress", json!([])).await;
    let descriptor = call(&wallet, "getaddressinfo", json!([address])).await["desc"].clone();
    let owner = descriptor
        .as_str()
        .unwrap()
        .split(['(', ')'])
        .nth(1)
        .unwrap();
    let terms = format!(
        "--validator {VALIDATOR} --delegate --owner {owner} --amount 0.1btc --lock-blocks 30"
    );
    net.run(&format!(
        "bond request --wallet savings --fee-rate 2 {terms} --out a.json --yes"
    ))
    .await
    .ok();
    net.mine(1).await;
    net.run("bond unbond a.json --psbt-out unbond.psbt")
        .await
        .ok();
    let psbt = std::fs::read_to_string(net.path("unbond.psbt")).unwrap();
    std::fs::write(
        net.path("signed"),
        call(&wallet, "walletprocesspsbt", json!([psbt.trim()]))
            .await
            .to_string(),
    )
    .unwrap();
    net.run("bond broadcast a.json signed").await.ok();
    net.mine(1).await;
    net.run("bond slash a.json --key-file validator.key")
        .await
        .ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
}
