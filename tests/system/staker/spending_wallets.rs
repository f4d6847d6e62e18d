//! Leaving a bond with `--wallet`: hot, locked, watch-only, or the wrong one.

use bitcoin::Psbt;
use covenant_protocol::Stage;
use serde_json::{Value, json};

use crate::rig::{Bitcoin, Net, Proxy, Ran, Reply, TestWallet, VALIDATOR, address};

/// A new key of `wallet`: its origin without the brackets, and the key alone.
pub(super) async fn origin_and_key(wallet: &TestWallet) -> (String, String) {
    let with_origin = wallet.new_key().await;
    let (origin, key) = with_origin[1..].split_once(']').unwrap();
    (origin.replace('h', "'"), key.to_owned())
}

/// Funds the bond `name` for `key`. Its package does not know the key's origin.
pub(super) async fn bond_of(net: &mut Net, name: &str, key: &str) {
    net.draft(name).await;
    let flags = Net::flags(name, "--lock-blocks 30").replace(VALIDATOR, key);
    net.run(&format!("bond request {flags}")).await.ok();
    net.fund(name).await;
}

/// The origin that the first input of a PSBT gives for its one key.
pub(super) fn origin_in(base64: &str) -> String {
    let psbt: Psbt = base64.parse().unwrap();
    let origins = &psbt.inputs[0].tap_key_origins;
    let (_, (fingerprint, path)) = origins.values().next().unwrap();
    format!("{fingerprint}/{path}")
}

/// Has `signer` sign `file`, and saves the result where the reply says.
async fn sign_file(net: &Net, signer: &TestWallet, file: &str) {
    let signed = signer.sign(&net.read_text(file)).await;
    net.write_file(&file.replace(".psbt", ".signed.psbt"), signed.to_string());
}

async fn run_next(net: &Net, reply: &Value) -> Ran {
    let command = reply["next_command"].as_str().unwrap();
    net.run(command.strip_prefix("covenant ").unwrap()).await
}

fn tags(reply: &Value) -> Vec<&str> {
    let warnings = reply["warnings"].as_array().into_iter().flatten();
    warnings
        .map(|warning| warning["tag"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn a_wallet_unbonds_and_withdraws_once_however_often_it_is_run() {
    let mut net = Net::running(2).await;
    let safe = net.encrypted_wallet("safe", &[]).await;
    net.wallet("other", &[]).await;
    let (_, key) = origin_and_key(&safe).await;
    bond_of(&mut net, "a", &key).await;

    let unbond = "bond unbond a.json --wallet safe";
    net.run(unbond).await.fails(1, "walletpassphrase");
    net.run("bond unbond a.json --wallet other")
        .await
        .fails(1, "does not hold the validator's key");
    net.run_offline(unbond).await.fails(2, "needs its node");
    safe.unlock().await;
    net.run(unbond).await.prints("Sent unbond");
    // A step that is done needs no passphrase.
    safe.lock().await;
    net.run(unbond).await.prints("waits in the mempool already");
    net.mine(1).await;
    net.run(unbond).await.prints("is in a block already");
    safe.unlock().await;

    let proxy = Proxy::start(&net.bitcoin.access).await;
    let withdraw = format!(
        "bond withdraw a.json --wallet safe --bitcoin-rpc {}",
        proxy.access().url
    );
    net.run(&withdraw).await.fails(1, "too early");
    assert!(
        proxy
            .calls()
            .iter()
            .all(|call| call.method != "getnewaddress")
    );
    net.mine(10).await;

    proxy.intercept(|call| {
        let wild = json!({"feerate": 0.09, "blocks": 6});
        (call.method == "estimatesmartfee").then(|| Reply::result(wild))
    });
    net.run(&withdraw).await.fails(1, "--fee-rate");
    proxy.heal();
    net.run(&format!("{withdraw} --fee-rate 4500"))
        .await
        .fails(1, "--max-fee");
    let own = net.read_bond("a").contract().address(Stage::Bond);
    net.run(&format!("{withdraw} --to {own}"))
        .await
        .fails(1, "the bond's own address");
    assert_eq!(net.mempool().await, []);

    let cheap = format!("{withdraw} --fee-rate 2");
    let (first, second) = tokio::join!(net.json(&cheap), net.json(&cheap));
    assert_eq!(first["txid"], second["txid"]);
    assert_eq!(net.json(&cheap).await["txid"], first["txid"]);
    net.run(&format!("{cheap} --to {}", address(9)))
        .await
        .fails(1, "is not an address of the wallet safe")
        .fails(1, "--fee-rate 3 or more");

    let raised = net.json(&format!("{withdraw} --fee-rate 3")).await;
    assert_ne!(raised["txid"], first["txid"]);
    assert_eq!(raised["to"], first["to"]);

    // A withdrawal to cold storage is redirected only by name.
    let cold = address(9);
    net.run(&format!("{withdraw} --fee-rate 5 --to {cold}"))
        .await
        .ok();
    let dearer = format!("{withdraw} --fee-rate 7");
    net.run(&dearer).await.fails(1, &format!("add --to {cold}"));
    let home = first["to"].as_str().unwrap();
    let last = net.json(&format!("{dearer} --to {home}")).await;
    net.mine(1).await;
    assert_eq!(net.json(&withdraw).await["state"], "withdrawn");
    assert_eq!(last["amount_sat"], safe.balance().await.to_sat());
}

#[tokio::test]
async fn a_watch_only_wallet_gets_psbts_with_its_origin_and_the_next_command() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let cold = net.wallet("cold", &[]).await;
    let (origin, key) = origin_and_key(&cold).await;
    net.watch_only("watch", &cold).await;
    net.empty_watch_only("empty").await;
    net.presign("a", &format!("--lock-blocks 30 --delegate --owner {key}"))
        .await;

    net.run("bond presign a.json --wallet empty")
        .await
        .fails(1, "does not hold the owner's key");
    let slashes = net.json("bond presign a.json --wallet watch").await;
    assert_eq!(slashes["presigned"], false);
    for file in slashes["psbt_files"].as_array().unwrap() {
        let file = file.as_str().unwrap();
        assert_eq!(origin_in(&net.read_text(file)), origin);
        sign_file(&net, &cold, file).await;
    }
    run_next(&net, &slashes)
        .await
        .prints("holds the owner's signatures");
    net.fund("a").await;
    net.run("bond slash a.json --wallet cold")
        .await
        .fails(1, "--key-file");

    // Asked for a PSBT, even a wallet that could sign sends nothing.
    net.run("bond unbond a.json --psbt-out bare.psbt")
        .await
        .ok();
    let kept = net
        .json("bond unbond a.json --wallet cold --psbt-out bare.psbt")
        .await;
    assert_eq!(tags(&kept), ["psbt-kept"]);
    assert_eq!(net.mempool().await, []);

    let unbond = net.json("bond unbond a.json --wallet watch").await;
    assert_eq!(unbond["sent"], false);
    assert_eq!(origin_in(&net.read_text("a.json.unbond.psbt")), origin);
    sign_file(&net, &cold, "a.json.unbond.psbt").await;
    run_next(&net, &unbond).await.prints("Sent unbond");
    net.mine(11).await;

    let withdraw = "bond withdraw a.json --wallet watch --fee-rate";
    let cheap = net.json(&format!("{withdraw} 2")).await;
    assert_eq!(net.json(&format!("{withdraw} 2")).await, cheap);
    let dear = net
        .json(&format!("{withdraw} 4500 --max-fee 0.01btc"))
        .await;
    let file = dear["psbt_file"].as_str().unwrap();
    assert_ne!(cheap["psbt_file"], file);
    sign_file(&net, &cold, file).await;
    let signed = file.replace(".psbt", ".signed.psbt");
    net.run(&format!("bond broadcast a.json {signed}"))
        .await
        .fails(1, "--max-fee");
    run_next(&net, &dear).await.prints("Sent withdraw");
    net.mine(1).await;
    net.run(&format!("bond broadcast a.json {signed}"))
        .await
        .prints("is in a block already");
    assert_eq!(dear["amount_sat"], cold.balance().await.to_sat());
}
