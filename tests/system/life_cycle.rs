//! A bond from its request to each of its ends, through the command line.

use bitcoin::{Amount, Network, Psbt, TapSighashType};
use covenant_protocol::taproot::{SECP, sighash};
use covenant_protocol::{Bond, Stage};
use covenant_staker::PackageFile;
use serde_json::json;

use crate::rig::*;

fn home() -> bitcoin::Address {
    key(7).public().wallet_address(Network::Regtest)
}

fn open(net: &Net, name: &str) -> Bond {
    PackageFile::read(&net.path(name))
        .unwrap()
        .package
        .open()
        .unwrap()
}

async fn at_home(net: &Net) -> u64 {
    net.node()
        .scan(&[home().script_pubkey()])
        .await
        .unwrap()
        .iter()
        .map(|coin| coin.output.value.to_sat())
        .sum()
}

#[tokio::test]
async fn a_bond_is_funded_unbonded_and_withdrawn_and_every_command_can_run_twice() {
    let mut net = Net::running(3).await;
    let terms = format!("--lock-blocks 30 --owner 03{}", key(2).public());
    let first = net.presign("a", &terms).await;
    let again = net
        .run(&format!("bond request {} --json", Net::flags("a", &terms)))
        .await;
    assert_eq!(
        (again.json(), net.state("a").await),
        (first, json!("unfunded"))
    );
    Ran::of(&mut net.offline("bond verify a.json")).await.ok();
    net.sign_funding("a");

    let withdraw = format!("bond withdraw a.json --to {} --key-file owner.key", home());
    let steps = [
        ("bond fund a.json a.signed", "in_mempool", "bonded"),
        (
            "bond unbond a.json --key-file validator.key",
            "bonded",
            "unbonding",
        ),
    ];
    for (line, before, after) in steps {
        let txid = net.json(line).await["txid"].clone();
        assert_eq!(
            (&net.json(line).await["txid"], net.state("a").await),
            (&txid, json!(before))
        );
        net.mine(1).await;
        assert_eq!(
            (&net.json(line).await["txid"], net.state("a").await),
            (&txid, json!(after))
        );
    }
    let status = net.json("bond status a.json").await;
    let free = status["since_height"].as_u64().unwrap() + 9;
    assert!(
        net.run("bond show a.json")
            .await
            .ok()
            .out
            .contains(&format!("withdraw at block {free}, in about 90 minutes"))
    );
    net.mine(8).await;
    net.run(&withdraw)
        .await
        .fails(1, &format!("reaches block {free}"));
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawable");
    net.run(&withdraw.replace("owner.key", "validator.key"))
        .await
        .fails(1, "needs the owner's key");
    let sent = net.json(&withdraw).await;
    assert_eq!(
        (
            &net.json(&withdraw).await,
            &net.json("bond status a.json").await["waiting"]
        ),
        (&sent, &json!("withdraw"))
    );
    let raised = net.json(&format!("{withdraw} --fee-rate 10")).await;
    net.mine(1).await;
    assert_eq!(net.json(&withdraw).await["state"], "withdrawn");
    assert_eq!(
        at_home(&net).await,
        10_000_000 - 1_240 - raised["fee_sat"].as_u64().unwrap()
    );
    net.run("bond slash a.json --key-file validator.key")
        .await
        .fails(1, "Withdrawn in block");
}

#[tokio::test]
async fn a_slash_follows_an_unbond_that_waits_in_the_mempool() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    net.sign_funding("a");
    net.run("bond fund a.json a.signed").await.ok();
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .fails(1, "not in a block yet");
    net.mine(1).await;
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .ok();
    net.run("bond slash a.json --from bond --key-file validator.key")
        .await
        .fails(1, "insufficient fee");
    assert_eq!(
        net.json("bond slash a.json --key-file validator.key").await["transaction"],
        "slash_unbonding"
    );
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");
    assert!(
        net.run("bond slash a.json --key-file validator.key")
            .await
            .ok()
            .out
            .contains("in a block already")
    );
    assert_eq!(
        net.json("bond fund a.json a.signed").await["funding"],
        "already_sent"
    );
    assert!(
        net.run("bond unbond a.json --psbt-out u.psbt")
            .await
            .ok()
            .err
            .contains("unconfirmed or gone")
    );
}

/// Signs as `signed.psbt`, finding the key by its origin.
fn sign_outside(net: &Net, name: &str, kind: TapSighashType) {
    let mut psbt: Psbt = std::fs::read_to_string(net.path(name))
        .unwrap()
        .parse()
        .unwrap();
    let input = &mut psbt.inputs[0];
    let (leaves, (fingerprint, path)) = input.tap_key_origins[&key(1).public().0].clone();
    assert_eq!(format!("{fingerprint}/{path}"), "d34db33f/86'/1'/0'/0/5");
    let digest = sighash(
        &psbt.unsigned_tx,
        0,
        input.witness_utxo.as_slice(),
        Some(leaves[0]),
        kind,
    )
    .unwrap();
    let pair = bitcoin::key::Keypair::from_seckey_slice(&SECP, &[1; 32]).unwrap();
    let signature =
        SECP.sign_schnorr_no_aux_rand(&bitcoin::secp256k1::Message::from_digest(digest), &pair);
    input.tap_script_sigs.insert(
        (key(1).public().0, leaves[0]),
        bitcoin::taproot::Signature {
            signature,
            sighash_type: kind,
        },
    );
    std::fs::write(net.path("signed.psbt"), psbt.serialize()).unwrap();
}

#[tokio::test]
async fn an_outside_signer_spends_a_bond_locked_to_a_height_with_a_65_byte_signature() {
    let mut net = Net::running(2).await;
    let end = net.ledger().await.height().plus(40u32);
    net.draft("a").await;
    let flags = Net::flags("a", &format!("--lock-until {end}"))
        .replace(VALIDATOR, &format!("[d34db33f/86h/1'/0h/0/5]{VALIDATOR}"));
    net.run(&format!("bond request {flags}")).await.ok();
    assert!(
        net.run("bond show a.json --descriptors")
            .await
            .ok()
            .out
            .contains(&format!(
                "pk([d34db33f/86h/1h/0h/0/5]{VALIDATOR}),after({end})"
            ))
    );
    net.fund("a").await;
    net.run("bond unbond a.json --psbt-out u.psbt").await.ok();
    sign_outside(&net, "u.psbt", TapSighashType::None);
    net.run("bond broadcast a.json signed.psbt")
        .await
        .fails(1, "anyone could redirect");
    let withdraw = format!("bond withdraw a.json --to {} --psbt-out w.psbt", home());
    net.run(&withdraw)
        .await
        .fails(1, &format!("reaches block {end}"));
    let tip = net.ledger().await.height();
    net.mine(end.since(tip)).await;
    net.run(&withdraw).await.ok();
    net.run("bond broadcast a.json w.psbt")
        .await
        .fails(1, "not signed");

    for (kind, code, cause) in [
        (TapSighashType::None, 1, "anyone could redirect"),
        (TapSighashType::All, 0, ""),
    ] {
        sign_outside(&net, "w.psbt", kind);
        let stdin = std::fs::File::open(net.path("signed.psbt")).unwrap();
        Ran::of(net.command("bond broadcast a.json -").stdin(stdin))
            .await
            .fails(code, cause);
    }
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
}

#[tokio::test]
async fn coins_come_back_after_replaced_funding_stray_payments_and_a_lost_package() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    net.presign("other", "--lock-blocks 30").await;
    let bond = open(&net, "a.json");
    // The wallet raises the funding's fee.
    let mut psbt: Psbt = std::fs::read_to_string(net.path("a.funding"))
        .unwrap()
        .parse()
        .unwrap();
    psbt.unsigned_tx.output[1].value -= Amount::from_sat(5_000);
    let replaced = net
        .faucet()
        .sign(&covenant_staker::Draft::parse(&psbt.serialize()).unwrap())
        .unwrap()
        .transaction()
        .clone();
    std::fs::write(
        net.path("a.signed"),
        bitcoin::consensus::serialize(&replaced),
    )
    .unwrap();
    net.run("bond fund a.json a.signed")
        .await
        .fails(1, "the wallet has changed it");
    net.node().broadcast(&replaced).await.unwrap();
    assert_eq!(net.json("bond status a.json").await["waiting"], "void");
    for stage in [Stage::Bond, Stage::Unbonding] {
        net.faucet()
            .pay_to(
                bond.contract().address(stage).script_pubkey(),
                Amount::from_sat(70_000),
            )
            .await
            .unwrap();
    }
    net.mine(30).await;
    assert_eq!(net.state("a").await, "voided");

    let lost = net.read_json("a.json");
    std::fs::remove_file(net.path("a.json")).unwrap();
    net.run(&format!("bond fetch --validator {VALIDATOR} --out a.json"))
        .await
        .fails(1, "several bonds");
    assert_eq!(
        net.json(&format!("bond fetch --validator {VALIDATOR} --out-dir all"))
            .await["bonds"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    net.run(&format!(
        "bond fetch --id {} --out a.json",
        bond.package().id
    ))
    .await
    .ok();
    assert_eq!(net.read_json("a.json"), lost);
    let sent = net
        .json(&format!(
            "bond withdraw a.json --to {} --key-file validator.key",
            home()
        ))
        .await;
    net.mine(1).await;
    assert_eq!(
        at_home(&net).await,
        10_140_000 - sent["fee_sat"].as_u64().unwrap()
    );
}

#[tokio::test]
async fn a_ctv_bond_is_only_printed_where_the_opcode_is_not_enforced() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 1, |_| ()).await;
    let line = format!(
        "bond template --ctv --network regtest --validator {VALIDATOR} --amount 0.1btc --lock-blocks 30"
    );
    net.run(&line)
        .await
        .fails(1, "does not report the opcode active");
    Ran::of(&mut net.offline(&line))
        .await
        .fails(1, "binds nobody");
    let template = net.json(&format!("{line} --print-only")).await;

    // Consensus takes the opcode as a no-op, so a miner can show that the rest of each path is right.
    let address = template["bond"]["address"]
        .as_str()
        .unwrap()
        .parse::<bitcoin::Address<_>>()
        .unwrap()
        .assume_checked();
    let mut spent = bitcoin::TxOut {
        value: Amount::from_sat(10_000_000),
        script_pubkey: address.script_pubkey(),
    };
    let mut outpoint = net
        .faucet()
        .pay_to(spent.script_pubkey.clone(), spent.value)
        .await
        .unwrap()
        .outpoint;
    net.mine(1).await;
    for leaf in [
        &template["bond"]["leaves"][2],
        &template["unbonding"]["leaves"][1],
    ] {
        let bytes = |field: &str| {
            <Vec<u8> as bitcoin::hex::FromHex>::from_hex(leaf[field].as_str().unwrap()).unwrap()
        };
        let mut tx: bitcoin::Transaction =
            bitcoin::consensus::deserialize(&bytes("transaction")).unwrap();
        tx.input[0].previous_output = outpoint;
        let leaf_hash = bitcoin::ScriptBuf::from(bytes("script")).tapscript_leaf_hash();
        let signature = key(1).sign_leaf(&tx, 0, &[spent], leaf_hash).unwrap();
        tx.input[0].witness = bitcoin::Witness::from_slice(&[
            signature.to_vec(),
            bytes("script"),
            bytes("control_block"),
        ]);
        net.rpc(
            "generateblock",
            json!([home(), [bitcoin::consensus::encode::serialize_hex(&tx)]]),
        )
        .await;
        (outpoint, spent) = (
            bitcoin::OutPoint::new(tx.compute_txid(), 0),
            tx.output[0].clone(),
        );
    }
    assert!(spent.script_pubkey.is_op_return() && spent.value.to_sat() == 10_000_000 - 2 * 1_240);
}
