//! A wallet whose keys are in an external signer (`-signer`), at which a person confirms.

mod needs_core;

use serde_json::json;

use super::spending_wallets::{bond_of, origin_and_key, origin_in};
use crate::rig::{Call, Net, Proxy, Reply};

/// Whether Core would pass `call` on to the device.
fn reaches_device(call: &Call) -> bool {
    call.method == "walletprocesspsbt" && call.params[1] != json!(false)
}

/// The PSBTs that have reached the device, in base64.
fn questions(proxy: &Proxy) -> Vec<String> {
    let calls = proxy.calls().into_iter().filter(reaches_device);
    calls
        .map(|call| call.params[0].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn a_device_is_asked_once_by_psbt_and_a_refusal_loses_nothing() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("hw", &[1_000_000]).await;
    let (origin, key) = origin_and_key(&wallet).await;
    bond_of(&mut net, "a", &key).await;

    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.alter(|call, result| {
        if call.method == "getwalletinfo" {
            result["private_keys_enabled"] = false.into();
            result["external_signer"] = true.into();
        }
    });
    let flags = format!("--wallet hw --bitcoin-rpc {}", proxy.access().url);
    let unbond = format!("bond unbond a.json {flags}");

    proxy.intercept(|call| {
        reaches_device(call).then(|| Reply::error(-25, "External signer not found"))
    });
    net.run(&unbond)
        .await
        .fails(1, "Connect and unlock the device")
        .fails(1, "--psbt-out");
    // A gateway that gives up on a slow person must not make the device ask again.
    proxy.intercept(|call| reaches_device(call).then(|| Reply::status(504, "")));
    net.run(&unbond).await.fails(1, "504");
    assert_eq!(questions(&proxy).len(), 2);
    assert_eq!(net.mempool().await, []);

    proxy.intercept(|call| {
        let is_refused = call.method == "signrawtransactionwithwallet";
        is_refused.then(|| Reply::error(-4, "Private keys are disabled for this wallet"))
    });
    net.run(&unbond).await.notes("Confirm on the device");
    net.run(&unbond).await.prints("already");
    assert_eq!(questions(&proxy).len(), 3);
    assert_eq!(origin_in(&questions(&proxy)[0]), origin);

    net.run(&format!("bond bump a.json --fee-rate 30 {flags}"))
        .await
        .ok();
    assert_eq!(questions(&proxy).len(), 4);
    assert_eq!(net.mempool().await.len(), 2);
}
