//! Before a bond is funded, the staker is told if its stake will be someone else's.

use bitcoin::hex::DisplayHex;
use bitcoin::{Address, Network};
use covenant_staker::{CoreWallet, Key, KeyOrigins};
use serde_json::json;

use super::drafts::tags;
use crate::rig::*;

const TERMS: &str = "--amount 0.1btc --lock-blocks 30";

/// The key of a new address of this type, with its origin.
async fn new_key(wallet: &TestWallet, address_type: &str) -> String {
    let script = wallet.new_script(address_type).await;
    let address = Address::from_script(&script, Network::Regtest).unwrap();
    let info = wallet.call("getaddressinfo", json!([address])).await;
    let mut words = info["desc"].as_str().unwrap().split(['(', ')']);
    words.find(|word| word.starts_with('[')).unwrap().to_owned()
}

fn origins(key: &Key) -> KeyOrigins {
    let mut origins = KeyOrigins::default();
    origins.add(key);
    origins
}

/// Runs `bond request --wallet savings` with these flags for the keys, and returns what it says up
/// to its question, which gets no answer.
async fn said_before_funding(net: &Net, name: &str, keys: &str) -> String {
    let line =
        format!("bond request --wallet savings --fee-rate 2 {keys} {TERMS} --out {name}.json");
    let ran = net.run(&line).await.fails(1, "not funded");
    assert!(net.mempool().await.is_empty());
    ran.err
}

/// Whether `said` has no warning and no doubt about a key.
fn is_silent_on_keys(said: &str) -> bool {
    !said.contains("owner key") && !said.contains("validator key")
}

#[tokio::test]
async fn a_wallets_key_is_found_behind_any_address_and_a_tweaked_key_is_not() {
    let mut net = Net::idle(2).await;
    let wallet = net.wallet("savings", &[]).await;
    net.watch_only("watch", &wallet).await;
    let wallets = ["savings", "watch"].map(|name| CoreWallet::new(net.node(), name));
    for address_type in ["bech32", "bech32m", "p2sh-segwit", "legacy"] {
        for _ in 0..4 {
            let key: Key = new_key(&wallet, address_type).await.parse().unwrap();
            for wallet in &wallets {
                let found = wallet.find_key(key.public).await.unwrap().unwrap();
                assert_eq!(origins(&found), origins(&key), "{address_type}");
            }
        }
    }
    let address = wallet.new_script("bech32m").await;
    let tweaked = address.as_bytes()[2..].to_lower_hex_string();
    for key in [&tweaked, VALIDATOR] {
        let found = wallets[0].find_key(key.parse().unwrap()).await.unwrap();
        assert!(found.is_none());
    }
}

#[tokio::test]
async fn a_request_from_a_wallet_says_whose_the_stake_will_be() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[20_000_000; 6]).await;
    let own = wallet.new_key().await;
    let (_, bare) = own.split_once(']').unwrap();
    let stranger = key(9).public();
    let address = wallet.new_script("bech32m").await;
    let tweaked = address.as_bytes()[2..].to_lower_hex_string();
    let address = Address::from_script(&address, Network::Regtest).unwrap();
    let internal = wallet.key_of(&address.to_string()).await;

    let said = said_before_funding(&net, "own", &format!("--validator {bare}")).await;
    assert!(is_silent_on_keys(&said), "{said}");
    let line = format!(
        "bond request --wallet savings --yes --validator {tweaked} --amount 0.1btc --lock-blocks 30 --out t.json"
    );
    net.run(&line).await.fails(1, &internal);
    assert!(!net.path("t.json").exists());

    let mistakes = [
        (format!("--validator {stranger}"), "--delegate --owner"),
        (
            format!("--validator {stranger} --owner {own}"),
            "alone can burn",
        ),
        (
            format!("--delegate --validator {own} --owner {stranger}"),
            "look swapped",
        ),
        (
            format!("--delegate --validator {VALIDATOR} --owner {stranger}"),
            "this wallet can never withdraw it",
        ),
    ];
    for (index, (keys, words)) in mistakes.iter().enumerate() {
        let said = said_before_funding(&net, &format!("m{index}"), keys).await;
        assert!(said.contains(words), "{keys}: {said}");
    }
}

#[tokio::test]
async fn without_the_wallet_its_psbt_tells_whose_the_stake_will_be_or_that_nothing_does() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[20_000_000; 3]).await;
    let request = async |name: &str, key: &str| {
        let draft = wallet
            .draft(10_000_000, json!({"lockUnspents": true}))
            .await;
        net.write_file(&format!("{name}.draft"), draft.to_string());
        let line = Net::request_line(name).replace(VALIDATOR, key);
        net.run(&format!("{line} --json")).await
    };

    let own = request("own", &wallet.new_key().await).await;
    assert!(!own.err.contains("cannot be told"), "{own:?}");
    assert_eq!(tags(&own.json()), [""; 0]);
    let bare = request("bare", VALIDATOR).await;
    assert_eq!(tags(&bare.notes("cannot be told").json()), [""; 0]);
    let foreign = format!("[0badf00d/86h]{}", key(9).public());
    assert_eq!(
        tags(&request("foreign", &foreign).await.json()),
        ["foreign-owner"]
    );

    let signed = wallet.sign(&net.read_text("foreign.funding")).await;
    net.write_file("signed", signed["psbt"].as_str().unwrap());
    let funded = net.json("bond fund foreign.json signed").await;
    assert_eq!(tags(&funded), ["foreign-owner"]);
    assert_eq!(funded["owner_key"], "not_held");

    let template = format!("bond template --ctv --network regtest --print-only {TERMS}");
    let line = format!(
        "{template} --validator {VALIDATOR} --owner {}",
        key(2).public()
    );
    let ran = net.run(&line).await;
    ran.notes("gets the stake").notes("alone can burn");
}

mod needs_core {
    use bitcoin::bip32::{DerivationPath, Xpriv, Xpub};
    use covenant_protocol::taproot::SECP;

    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_multisig_wallets_own_key_is_told_from_its_cosigners() {
        let mut net = Net::on(Bitcoin::core(&[]).await, 2, |_| ()).await;
        let wallet = net.wallet("savings", &[20_000_000; 2]).await;
        let ours = Xpriv::new_master(Network::Regtest, &[1; 32]).unwrap();
        let theirs = Xpriv::new_master(Network::Regtest, &[2; 32]).unwrap();
        let cosigner = Xpub::from_priv(&SECP, &theirs);
        let descriptor = format!("wsh(sortedmulti(2,{ours}/48h/0/*,{cosigner}/0/*))");
        let info = net.rpc("getdescriptorinfo", json!([descriptor])).await;
        let descriptor = format!("{descriptor}#{}", info["checksum"].as_str().unwrap());
        let import = json!([[{"desc": descriptor, "timestamp": "now", "range": 9}]]);
        assert_eq!(
            wallet.call("importdescriptors", import).await[0]["success"],
            true
        );

        let flags = |master: Xpriv, path: &str| {
            let path: DerivationPath = path.parse().unwrap();
            let child = master.derive_priv(&SECP, &path).unwrap();
            format!("--validator {}", child.private_key.public_key(&SECP))
        };
        let said = said_before_funding(&net, "ours", &flags(ours, "48h/0/7")).await;
        assert!(is_silent_on_keys(&said), "{said}");
        let said = said_before_funding(&net, "theirs", &flags(theirs, "0/7")).await;
        assert!(said.contains("cannot be told"), "{said}");
    }
}
