//! Holds the embedded chain's wallet to Bitcoin Core's behaviour, by the same assertions on both.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Psbt, Sequence, Transaction, TxIn, TxOut, absolute};
use covenant_chain::ChainError;
use miniscript::psbt::PsbtInputExt;
use miniscript::{DefiniteDescriptorKey, Descriptor};
use serde_json::{Value, json};

use super::script_of;
use crate::rig::*;

const COIN_SAT: u64 = 1_000_000;

/// Asserts that a call fails with `code`, and with `words` in its message.
async fn refuses(wallet: &TestWallet, method: &'static str, params: Value, code: i64, words: &str) {
    let outcome = wallet.try_call(method, params).await;
    let Err(ChainError::Rpc {
        code: given,
        message,
        ..
    }) = &outcome
    else {
        panic!("{method}: expected {words:?}: {outcome:?}");
    };
    assert!(
        json!(given) == code && message.contains(words),
        "{outcome:?}"
    );
}

fn named(coins: &[OutPoint]) -> Value {
    let name = |coin: &OutPoint| json!({"txid": coin.txid, "vout": coin.vout});
    coins.iter().map(name).collect()
}

fn psbt_of(reply: &Value) -> Psbt {
    reply["psbt"].as_str().unwrap().parse().unwrap()
}

/// Returns a bare PSBT that spends `coins`, and pays `amount_sat` to a stranger.
fn spending(coins: &[OutPoint], amount_sat: u64) -> Psbt {
    let input = |&previous_output: &OutPoint| TxIn {
        previous_output,
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        ..TxIn::default()
    };
    let tx = Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: coins.iter().map(input).collect(),
        output: vec![TxOut {
            value: Amount::from_sat(amount_sat),
            script_pubkey: address(7).script_pubkey(),
        }],
    };
    Psbt::from_unsigned_tx(tx).unwrap()
}

/// Signs and sends a PSBT, and returns the txid.
async fn send(wallet: &TestWallet, psbt: &Psbt) -> Value {
    let signed = wallet.sign(&psbt.to_string()).await;
    assert_eq!(signed["complete"], true);
    wallet
        .call("sendrawtransaction", json!([signed["hex"]]))
        .await
}

async fn check_addresses(net: &mut Net) {
    let wallet = net.wallet("an address book", &[]).await;
    for (kind, start, purpose) in [
        ("legacy", "pkh([", 44),
        ("p2sh-segwit", "sh(wpkh([", 49),
        ("bech32", "wpkh([", 84),
        ("bech32m", "tr([", 86),
    ] {
        let address = wallet.call("getnewaddress", json!(["rent", kind])).await;
        let info = wallet.call("getaddressinfo", json!([address])).await;
        assert_eq!(info["ismine"], true);
        assert_eq!(info["ischange"], false);
        assert_eq!(info["labels"], json!(["rent"]));
        assert_eq!(info["hdkeypath"], format!("m/{purpose}h/1h/0h/0/0"));
        assert_eq!(info["pubkey"].is_null(), kind == "bech32m");
        let fingerprint = info["hdmasterfingerprint"].as_str().unwrap();
        let text = info["desc"].as_str().unwrap();
        assert!(text.starts_with(&format!("{start}{fingerprint}/{purpose}h/1h/0h/0/0]")));
        let descriptor: Descriptor<DefiniteDescriptorKey> = text.parse().unwrap();
        assert_eq!(
            descriptor.script_pubkey(),
            script_of(address.as_str().unwrap())
        );
    }
    let change = wallet.call("getrawchangeaddress", json!([])).await;
    let info = wallet.call("getaddressinfo", json!([change])).await;
    assert_eq!(info["ischange"], true);
    assert_eq!(info["hdkeypath"], "m/84h/1h/0h/1/0");
    let info = wallet.call("getaddressinfo", json!([address(7)])).await;
    assert_eq!(info["ismine"], false);
    assert_eq!(info["desc"], Value::Null);
    refuses(&wallet, "getnewaddress", json!(["", "new"]), -5, "Unknown").await;

    wallet.call("unloadwallet", json!([])).await;
    refuses(&wallet, "getwalletinfo", json!([]), -18, "not loaded").await;
}

async fn check_locks(net: &mut Net) {
    let wallet = net.wallet("locks", &[COIN_SAT; 3]).await;
    let coins = wallet.free_coins().await;
    let first = named(&coins[..1]);
    let second = named(&coins[1..2]);
    wallet.call("lockunspent", json!([false, first])).await;
    assert_eq!(wallet.free_coins().await, coins[1..]);
    assert_eq!(wallet.balance().await.to_sat(), 3 * COIN_SAT);

    // One coin makes the whole list fail.
    let all = named(&[coins[2], coins[1], coins[0]]);
    refuses(
        &wallet,
        "lockunspent",
        json!([false, all]),
        -8,
        "already locked",
    )
    .await;
    refuses(
        &wallet,
        "lockunspent",
        json!([true, all]),
        -8,
        "expected locked",
    )
    .await;
    assert_eq!(wallet.locked_coins().await, coins[..1]);

    // Only a persistent lock can be taken twice, and only it outlives a restart.
    for _ in 0..2 {
        wallet
            .call("lockunspent", json!([false, second, true]))
            .await;
    }
    wallet.reload().await;
    assert_eq!(wallet.locked_coins().await, coins[1..2]);

    // A lock does not keep a coin from being signed for, and ends when the coin is spent.
    send(&wallet, &spending(&coins[1..2], COIN_SAT - 1_000)).await;
    assert_eq!(wallet.locked_coins().await, []);
    refuses(
        &wallet,
        "lockunspent",
        json!([false, second]),
        -8,
        "expected unspent",
    )
    .await;
    let unknown = named(&[OutPoint::null()])[0]["txid"].take();
    let unknown = json!([false, [{"txid": unknown, "vout": 0}]]);
    refuses(&wallet, "lockunspent", unknown, -8, "unknown transaction").await;
}

async fn check_drafts(net: &mut Net) {
    const METHOD: &str = "walletcreatefundedpsbt";
    let wallet = net.wallet("drafts", &[COIN_SAT]).await;
    let coins = wallet.free_coins().await;
    let paying = |btc: f64| json!([{address(7).to_string(): btc}]);
    let rate = json!({"fee_rate": "2.5"});
    let no_rate = json!([[], paying(0.005)]);
    refuses(&wallet, METHOD, no_rate, -4, "Fee estimation failed").await;

    // A stranger's unconfirmed payment is not safe to spend.
    net.pay_wallet(&wallet, "bech32", 5 * COIN_SAT).await;
    let too_much = json!([[], paying(0.02), 0, rate]);
    refuses(&wallet, METHOD, too_much, -4, "Insufficient funds").await;
    let preselected = json!([named(&coins), paying(0.02), 0, rate]);
    refuses(&wallet, METHOD, preselected, -4, "preselected coins").await;

    let options = json!({"changePosition": 1, "minconf": 1, "lockUnspents": true});
    let draft = wallet.draft(COIN_SAT / 2, options).await;
    // One P2WPKH input and two such outputs have 141 vB.
    assert_eq!(draft["fee"], 0.000_007_05);
    assert_eq!(draft["changepos"], 1);
    assert_eq!(wallet.locked_coins().await, coins);
    let psbt = psbt_of(&draft);
    assert!(psbt.unsigned_tx.is_explicitly_rbf());
    assert!(psbt.inputs[0].witness_utxo.is_some() && psbt.inputs[0].non_witness_utxo.is_some());
    assert_eq!(psbt.inputs[0].bip32_derivation.len(), 1);
    assert_eq!(psbt.outputs[1].bip32_derivation.len(), 1);

    // The wallet passes over a locked coin, unless it is named.
    let unnamed = json!([[], paying(0.005), 0, rate]);
    refuses(&wallet, METHOD, unnamed, -4, "Insufficient funds").await;
    let options = json!({"fee_rate": 2, "subtractFeeFromOutputs": [0]});
    let sweep = json!([named(&coins), paying(0.01), 0, options]);
    let sweep = wallet.call(METHOD, sweep).await;
    assert_eq!(sweep["changepos"], -1);
    assert_eq!(sweep["fee"], 0.000_002_44);

    // Its own change is safe, and unconfirmed.
    send(&wallet, &psbt).await;
    wallet.draft(COIN_SAT / 4, json!({})).await;
    let confirmed = json!([[], paying(0.001), 0, {"fee_rate": 2, "minconf": 1}]);
    refuses(&wallet, METHOD, confirmed, -4, "Insufficient funds").await;
}

async fn check_signing(net: &mut Net) {
    const METHOD: &str = "walletprocesspsbt";
    let wallet = net.encrypted_wallet("signing", &[]).await;
    let mut coins = Vec::new();
    for kind in ["bech32m", "bech32", "p2sh-segwit", "legacy"] {
        coins.push(net.pay_wallet(&wallet, kind, COIN_SAT).await);
    }
    net.mine(1).await;
    let psbt = spending(&coins, 4 * COIN_SAT - 5_000);
    let bare = psbt.to_string();

    assert_eq!(
        wallet.call("getwalletinfo", json!([])).await["unlocked_until"],
        0
    );
    refuses(&wallet, METHOD, json!([bare]), -13, "walletpassphrase").await;
    refuses(
        &wallet,
        "walletpassphrase",
        json!(["wrong", 9]),
        -14,
        "incorrect",
    )
    .await;
    let filled = wallet.call(METHOD, json!([bare, false])).await;
    assert_eq!(filled["complete"], false);

    // A watch-only twin fills in the same, and does not fail when it is asked to sign.
    let twin = net.watch_only("twin", &wallet).await;
    let info = twin.call("getwalletinfo", json!([])).await;
    assert_eq!(info["private_keys_enabled"], false);
    assert_eq!(info["unlocked_until"], Value::Null);
    assert_eq!(twin.free_coins().await, wallet.free_coins().await);
    assert_eq!(twin.sign(&bare).await, filled);
    refuses(&twin, "walletlock", json!([]), -15, "unencrypted").await;

    wallet.unlock().await;
    let params = json!([bare, true, "ALL|ANYONECANPAY", true, false]);
    let unfinished = wallet.call(METHOD, params).await;
    assert_eq!(unfinished["complete"], false);
    let inputs = psbt_of(&unfinished).inputs;
    assert_eq!(inputs[0].tap_key_sig.unwrap().to_vec()[64], 0x81);
    assert_eq!(inputs[1].sighash_type.unwrap().to_u32(), 0x81);
    assert_eq!(inputs[1].partial_sigs.len(), 1);
    refuses(&wallet, METHOD, json!([unfinished["psbt"]]), -22, "sighash").await;

    let raw = json!([serialize_hex(&psbt.unsigned_tx)]);
    let raw = wallet.call("signrawtransactionwithwallet", raw).await;
    assert_eq!(raw["hex"], wallet.sign(&bare).await["hex"]);

    // Taproot inputs alone need no parents, and a final input loses its origins.
    let taproot = spending(&coins[..1], COIN_SAT - 1_000).to_string();
    let signed = psbt_of(&wallet.sign(&taproot).await);
    assert_eq!(signed.inputs[0].non_witness_utxo, None);
    assert!(signed.inputs[0].tap_key_origins.is_empty());

    send(&wallet, &psbt).await;
    wallet.lock().await;
    refuses(&wallet, METHOD, json!([bare]), -13, "walletpassphrase").await;
}

async fn check_script_path(net: &mut Net) {
    let wallet = net.wallet("leaves", &[]).await;
    let twin = net.watch_only("twin of leaves", &wallet).await;
    let text = format!("tr({VALIDATOR},pk({}))", wallet.new_key().await);
    let descriptor: Descriptor<DefiniteDescriptorKey> = text.parse().unwrap();
    let coin = TxOut {
        value: Amount::from_sat(COIN_SAT),
        script_pubkey: descriptor.script_pubkey(),
    };
    let txid = net.faucet().pay(vec![coin.clone()]).await.unwrap();
    let mut psbt = spending(&[OutPoint::new(txid, 0)], COIN_SAT - 1_000);
    let input = &mut psbt.inputs[0];
    input.update_with_descriptor_unchecked(&descriptor).unwrap();

    // The wallet does not look up a coin that is not its own.
    assert_eq!(wallet.sign(&psbt.to_string()).await["complete"], false);
    psbt.inputs[0].witness_utxo = Some(coin);
    assert_eq!(psbt_of(&twin.sign(&psbt.to_string()).await), psbt);

    // The key must be listed among the origins, but its origin may be wrong.
    let mut unlisted = psbt.clone();
    unlisted.inputs[0].tap_key_origins.clear();
    assert_eq!(wallet.sign(&unlisted.to_string()).await["complete"], false);
    for (_, origin) in psbt.inputs[0].tap_key_origins.values_mut() {
        *origin = Default::default();
    }
    send(&wallet, &psbt).await;
}

async fn check_history(net: &mut Net) {
    let wallet = net.wallet("history", &[COIN_SAT; 3]).await;
    let coins = wallet.free_coins().await;
    let describe = async |txid: &Value| wallet.call("gettransaction", json!([txid])).await;
    let abandon = "abandontransaction";

    let mut psbt = spending(&coins[..2], 2 * COIN_SAT - 1_000);
    let address = wallet.call("getnewaddress", json!(["rent"])).await;
    psbt.unsigned_tx.output[0].script_pubkey = script_of(address.as_str().unwrap());
    let first = send(&wallet, &psbt).await;
    let listed = wallet.call("listtransactions", json!(["rent"])).await;
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_eq!(listed[0]["txid"], first);
    assert_eq!(listed[0]["category"], "receive");
    assert_eq!(describe(&first).await["fee"], -0.000_01);
    refuses(&wallet, abandon, json!([first]), -5, "not eligible").await;

    // A replacement frees the other coins of what it replaces.
    let second = send(&wallet, &spending(&coins[1..], 2 * COIN_SAT - 5_000)).await;
    assert_eq!(describe(&first).await["mempoolconflicts"], json!([second]));
    assert_eq!(wallet.free_coins().await, coins[..1]);

    // Once that is replaced in turn, the first spends its coins again, until it is abandoned.
    let third = send(&wallet, &spending(&coins[2..], COIN_SAT - 20_000)).await;
    assert_eq!(wallet.free_coins().await, []);
    wallet.call(abandon, json!([first])).await;
    assert_eq!(wallet.free_coins().await, coins[..2]);

    net.mine(2).await;
    assert_eq!(describe(&first).await["confirmations"], 0);
    assert_eq!(describe(&second).await["confirmations"], -2);
    assert_eq!(describe(&third).await["confirmations"], 2);
    assert_eq!(describe(&third).await["amount"], -0.0098);
    net.undo_from(net.tip().await.minus(1_u32)).await;
    assert_eq!(describe(&third).await["confirmations"], 0);

    let mut params = vec![Value::Null; 10];
    params[0] = address;
    params[1] = json!(0.015);
    params[9] = json!(3);
    let sent = wallet.call("sendtoaddress", params.into()).await;
    assert_eq!(describe(&sent).await["trusted"], true);
}

async fn check_wallets(bitcoin: Bitcoin) {
    let mut net = Net::prepare(bitcoin, 2, |_| ()).await;
    check_addresses(&mut net).await;
    check_locks(&mut net).await;
    check_drafts(&mut net).await;
    check_signing(&mut net).await;
    check_script_path(&mut net).await;
    check_history(&mut net).await;
}

#[tokio::test]
async fn the_embedded_wallet_drafts_locks_signs_and_remembers_as_cores_does() {
    check_wallets(Bitcoin::embedded(&[]).await).await;
}

mod needs_core {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn cores_wallet_does_what_the_embedded_one_is_held_to() {
        check_wallets(Bitcoin::core(&[]).await).await;
    }
}
