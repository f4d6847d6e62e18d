//! `bond fund` sends only signatures that fix the funding's txid, and says what the node shows.

use bitcoin::Psbt;
use covenant_staker::{PackageFile, Signed, StakerError, Verifier};
use serde_json::{Value, json};

use crate::rig::*;

const KEEP_PRIVATE: &str = "Do not share or send the signed file";

/// Has the committee sign `<name>.json` for a draft of `wallet`.
async fn request(net: &Net, wallet: &TestWallet, name: &str) {
    let draft = wallet.draft(10_000_000, json!({})).await;
    net.write_file(&format!("{name}.draft"), draft.to_string());
    net.run(&Net::request_line(name)).await.ok();
}

/// The funding of `name` as a PSBT with signatures, as a finalised one, and as a transaction.
async fn signed_forms(net: &Net, wallet: &TestWallet, name: &str, sighash: &str) -> [String; 3] {
    let funding = net.read_text(&format!("{name}.funding"));
    let sign = async |finalise: bool| {
        let params = json!([funding.trim(), true, sighash, true, finalise]);
        wallet.call("walletprocesspsbt", params).await
    };
    let open = sign(false).await;
    let finalised = sign(true).await;
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    [&open["psbt"], &finalised["psbt"], &finalised["hex"]].map(text)
}

/// Asserts that the command and the library refuse each form of a funding signed with `sighash`.
async fn assert_refused(net: &Net, wallet: &TestWallet, name: &str, sighash: &str) {
    let file = PackageFile::read(&net.path(&format!("{name}.json"))).unwrap();
    let verifier = Verifier::offline(net.committee().clone());
    let package = verifier.verify(&file.package, |_, _| ()).await.unwrap();
    for form in signed_forms(net, wallet, name, sighash).await {
        net.write_file("weak", form);
        let ran = net.run(&format!("bond fund {name}.json weak")).await;
        ran.fails(1, "does not cover the whole transaction")
            .fails(1, KEEP_PRIVATE);

        let signed = Signed::read(&net.path("weak")).unwrap();
        let refusal = covenant_staker::fund(&package, signed, net.node()).await;
        assert!(
            matches!(refusal, Err(StakerError::Signed(_))),
            "{refusal:?}"
        );
    }
    assert!(net.mempool().await.is_empty());
}

/// Leaves only the signatures, as a signer does that answers by QR code.
fn trimmed(psbt: &str) -> String {
    let mut psbt: Psbt = psbt.parse().unwrap();
    for input in &mut psbt.inputs {
        *input = bitcoin::psbt::Input {
            partial_sigs: input.partial_sigs.clone(),
            tap_key_sig: input.tap_key_sig,
            ..Default::default()
        };
    }
    psbt.to_string()
}

#[tokio::test]
async fn funding_is_sent_only_with_signatures_over_all_of_it() {
    let mut net = Net::running(2).await;
    let kinds = [
        ("bech32", ["NONE", "SINGLE|ANYONECANPAY"]),
        ("bech32m", ["ALL|ANYONECANPAY", "NONE"]),
    ];
    for (name, partial_types) in kinds {
        let wallet = net.wallet(name, &[]).await;
        net.pay_wallet(&wallet, name, 20_000_000).await;
        net.mine(1).await;
        request(&net, &wallet, name).await;
        for sighash in partial_types {
            assert_refused(&net, &wallet, name, sighash).await;
        }

        let [open, ..] = signed_forms(&net, &wallet, name, "ALL").await;
        net.write_file("whole", trimmed(&open));
        let line = format!("bond fund {name}.json whole");
        let sent = net.json(&line).await;
        assert_eq!(sent["funding"], "sent");
        assert_eq!(sent["seen"], "in_mempool");
        assert_eq!(json!(net.mempool().await), json!([sent["txid"]]));

        // The node no longer has the coins that the trimmed file lacks.
        net.mine(1).await;
        assert_eq!(net.json(&line).await["funding"], "already_sent");
    }
}

#[tokio::test]
async fn funding_that_the_node_takes_and_does_not_show_is_not_called_sent() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    net.sign_funding("a");
    let txid = net.read_bond("a").contract().funding().compute_txid();

    // With -privatebroadcast a node answers so, and leaves its own mempool alone.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(move |call| {
        (call.method == "sendrawtransaction").then(|| Reply::result(json!(txid)))
    });
    let line = format!(
        "bond fund a.json a.signed --bitcoin-rpc {}",
        proxy.access().url
    );
    let ran = net
        .run(&line)
        .await
        .prints("Handed the funding transaction");
    assert!(!ran.out.contains("Sent"), "{ran:?}");
    let reply = net.json(&line).await;
    assert_eq!(reply["funding"], "sent");
    assert_eq!(reply["seen"], "not_shown");
}

mod needs_core {
    use bitcoin::{Address, Amount, Network, PrivateKey};

    use super::*;

    /// Creates a wallet that has one coin at `descriptor`, in which `A` and `B` are private keys.
    async fn wallet_at(net: &mut Net, name: &str, descriptor: &str) -> TestWallet {
        let wif = |byte| PrivateKey::from_slice(&[byte; 32], Network::Regtest).unwrap();
        let descriptor = descriptor
            .replace("(A", &format!("({}", wif(11)))
            .replace(",A", &format!(",{}", wif(11)))
            .replace("B)", &format!("{})", wif(12)));
        let info = net.rpc("getdescriptorinfo", json!([descriptor])).await;
        let descriptor = format!("{descriptor}#{}", info["checksum"].as_str().unwrap());
        let wallet = net.wallet(name, &[]).await;
        let import = json!([[{"desc": descriptor, "timestamp": "now"}]]);
        assert_eq!(
            wallet.call("importdescriptors", import).await[0]["success"],
            true
        );

        let addresses = net.rpc("deriveaddresses", json!([descriptor])).await;
        let [address]: [Address<_>; 1] = serde_json::from_value(addresses).unwrap();
        let script = address.assume_checked().script_pubkey();
        net.faucet().pay_to(script, Amount::ONE_BTC).await.unwrap();
        net.mine(1).await;
        wallet
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn cores_signatures_for_multisigs_and_scripts_are_judged_alike() {
        let mut net = Net::on(Bitcoin::core(&[]).await, 2, |_| ()).await;
        let descriptors = [
            "wsh(multi(2,A,B))".to_owned(),
            "wsh(and_v(v:pkh(A),pk(B)))".to_owned(),
            format!("tr({VALIDATOR},multi_a(2,A,B))"),
        ];
        for (index, descriptor) in descriptors.iter().enumerate() {
            let name = format!("w{index}");
            let wallet = wallet_at(&mut net, &name, descriptor).await;
            request(&net, &wallet, &name).await;
            assert_refused(&net, &wallet, &name, "ALL|ANYONECANPAY").await;

            let [open, ..] = signed_forms(&net, &wallet, &name, "ALL").await;
            net.write_file("whole", open);
            let line = format!("bond fund {name}.json whole");
            net.run(&line).await.prints("Sent the funding");
            net.mine(1).await;
        }
    }
}
