//! PSBTs as browser wallets and QR signers return them, and what is said once they are sent.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::secp256k1::Message;
use bitcoin::{Amount, Psbt, TapLeafHash, TapSighashType, Transaction, Witness, psbt, taproot};
use covenant_protocol::taproot::{SECP, sighash};
use covenant_protocol::{Stage, TxKind};
use serde_json::json;

use crate::rig::{Bitcoin, Net, Proxy, Reply, address, key};

/// The secret in `owner.key`.
const OWNER: [u8; 32] = [2; 32];

fn sign_input(
    psbt: &Psbt,
    index: usize,
    pair: &Keypair,
    leaf: Option<TapLeafHash>,
) -> taproot::Signature {
    let inputs = psbt.inputs.iter();
    let coins: Vec<_> = inputs
        .map(|input| input.witness_utxo.clone().unwrap())
        .collect();
    let sighash_type = TapSighashType::Default;
    let digest = sighash(&psbt.unsigned_tx, index, &coins, leaf, sighash_type).unwrap();
    taproot::Signature {
        signature: SECP.sign_schnorr_no_aux_rand(&Message::from_digest(digest), pair),
        sighash_type,
    }
}

fn leaf_of(input: &psbt::Input) -> TapLeafHash {
    let (script, version) = input.tap_scripts.values().next().unwrap();
    TapLeafHash::from_script(script, *version)
}

/// Signs as OKX's library does: the key path with the tweaked key if there is a Merkle root, and
/// otherwise the leaf. It then finalises, with no signature but its own.
fn sign_in_browser(mut psbt: Psbt) -> Vec<u8> {
    let pair = Keypair::from_seckey_slice(&SECP, &OWNER).unwrap();
    let input = &psbt.inputs[0];
    let items = if input.tap_merkle_root.is_some() {
        let tweaked = pair.tap_tweak(&SECP, input.tap_merkle_root).to_keypair();
        vec![sign_input(&psbt, 0, &tweaked, None).to_vec()]
    } else {
        let signature = sign_input(&psbt, 0, &pair, Some(leaf_of(input)));
        let (control, (script, _)) = input.tap_scripts.first_key_value().unwrap();
        vec![signature.to_vec(), script.to_bytes(), control.serialize()]
    };
    psbt.inputs[0] = psbt::Input {
        witness_utxo: input.witness_utxo.clone(),
        final_script_witness: Some(Witness::from_slice(&items)),
        ..psbt::Input::default()
    };
    psbt.serialize()
}

/// Signs as a QR signer does, which returns the transaction and its signatures and nothing else.
fn sign_and_trim(psbt: &Psbt) -> Vec<u8> {
    let pair = Keypair::from_seckey_slice(&SECP, &OWNER).unwrap();
    let mut trimmed = Psbt::from_unsigned_tx(psbt.unsigned_tx.clone()).unwrap();
    for (index, input) in trimmed.inputs.iter_mut().enumerate() {
        let leaf = leaf_of(&psbt.inputs[index]);
        let signature = sign_input(psbt, index, &pair, Some(leaf));
        input
            .tap_script_sigs
            .insert((key(2).public().0, leaf), signature);
    }
    trimmed.serialize()
}

/// A funding that is signed by key paths, as a QR signer returns it.
fn trim_funding(hex: &str) -> Vec<u8> {
    let mut tx: Transaction = deserialize_hex(hex).unwrap();
    let mut inputs = Vec::new();
    for input in &mut tx.input {
        inputs.push(psbt::Input {
            tap_key_sig: Some(taproot::Signature::from_slice(&input.witness[0]).unwrap()),
            ..psbt::Input::default()
        });
        input.witness.clear();
    }
    let unsigned = Psbt::from_unsigned_tx(tx).unwrap();
    Psbt { inputs, ..unsigned }.serialize()
}

fn read_psbt(net: &Net, name: &str) -> Psbt {
    net.read_text(name).parse().unwrap()
}

#[tokio::test]
async fn a_browser_wallet_presigns_and_unbonds_and_a_qr_signer_funds_and_withdraws() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::delegating).await;
    let terms = format!("--lock-blocks 30 --delegate --owner {}", key(2).public());
    net.presign("a", &terms).await;
    net.run("bond presign a.json --psbt-out out").await.ok();
    for name in ["slash", "slash_unbonding"] {
        let psbt = read_psbt(&net, &format!("out/{name}.psbt"));
        net.write_file(name, sign_in_browser(psbt));
    }
    net.run("bond presign a.json --signed slash_unbonding slash")
        .await
        .ok();
    net.sign_funding("a");
    net.write_file("trimmed", trim_funding(&net.read_text("a.signed")));
    net.run("bond fund a.json trimmed").await.ok();
    net.mine(1).await;

    // The package's own PSBT keeps its Merkle root, and so misleads this signer.
    let bond = net.read_bond("a");
    net.write_file("misled", sign_in_browser(bond.psbt(TxKind::Unbond)));
    net.run("bond broadcast a.json misled")
        .await
        .fails(1, "a key-path signature");
    net.run("bond unbond a.json --psbt-out u.psbt").await.ok();
    net.write_file("unbond", sign_in_browser(read_psbt(&net, "u.psbt")));
    net.run("bond broadcast a.json unbond")
        .await
        .prints("Sent unbond");

    // The package does not know this coin, so its value must come from the node.
    let script = bond.contract().address(Stage::Unbonding).script_pubkey();
    let stray = Amount::from_sat(70_000);
    net.faucet().pay_to(script, stray).await.unwrap();
    net.mine(11).await;
    let to = address(9);
    let withdraw = format!("bond withdraw a.json --to {to} --fee-rate 2 --psbt-out w.psbt");
    let planned = net.json(&withdraw).await;
    let psbt = read_psbt(&net, "w.psbt");
    assert_eq!(psbt.inputs.len(), 2);
    net.write_file("withdraw", sign_and_trim(&psbt));
    net.run("bond broadcast a.json withdraw").await.ok();
    net.mine(1).await;
    assert_eq!(planned["amount_sat"], net.balance_sat(&to).await);
}

#[tokio::test]
async fn a_spend_is_called_sent_only_if_the_node_shows_it() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    net.fund("a").await;
    let unbond_txid = net
        .read_bond("a")
        .contract()
        .outpoint(Stage::Unbonding)
        .txid;

    // Like a node with `-privatebroadcast`, this takes the unbond and keeps it out of its mempool.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(move |call| {
        (call.method == "sendrawtransaction").then(|| Reply::result(json!(unbond_txid)))
    });
    let url = proxy.access().url;
    let unbond = format!("bond unbond a.json --key-file validator.key --bitcoin-rpc {url}");
    net.run(&unbond).await.prints("Handed unbond to the node");

    // Nor does a rival that takes the coin make it look sent or confirmed.
    net.run("bond slash a.json --key-file validator.key")
        .await
        .prints("Sent slash");
    for blocks in [0, 1] {
        net.mine(blocks).await;
        let reply = net.json(&unbond).await;
        assert_eq!(reply["sent"], false);
        assert_eq!(reply["seen"], "not_shown");
    }
    net.run("bond slash a.json --key-file validator.key")
        .await
        .prints("slash is in a block already");
}
