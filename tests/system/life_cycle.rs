//! A bond from its request to each of its ends, through the command line.

use bitcoin::consensus::encode::{deserialize_hex, serialize, serialize_hex};
use bitcoin::key::Keypair;
use bitcoin::secp256k1::Message;
use bitcoin::{
    Address, Amount, OutPoint, Psbt, ScriptBuf, TapSighashType, Transaction, TxOut, Witness,
    taproot,
};
use covenant_protocol::Stage;
use covenant_protocol::taproot::{SECP, sighash};
use covenant_staker::Draft;
use serde_json::{Value, json};

use crate::rig::*;

const STAKE_SAT: u64 = 10_000_000;

/// What each pre-signed transaction takes from the stake, for its fee and its anchor.
const PRESIGNED_COST_SAT: u64 = 1_240;

/// Returns the address to which the staker withdraws.
fn home() -> Address {
    address(7)
}

/// Runs a command that sends a transaction, again while that is in the mempool, and again once it
/// is mined.
async fn assert_repeatable(
    net: &mut Net,
    line: &str,
    state_in_mempool: &str,
    state_when_mined: &str,
) {
    let sent = net.json(line).await;
    let txid = sent["txid"].as_str().unwrap();
    assert_eq!(net.json(line).await["txid"], txid);
    assert_eq!(net.state("a").await, state_in_mempool);
    net.mine(1).await;
    assert_eq!(net.json(line).await["txid"], txid);
    assert_eq!(net.state("a").await, state_when_mined);
}

#[tokio::test]
async fn a_bond_is_funded_unbonded_and_withdrawn_and_every_command_can_run_twice() {
    let mut net = Net::running(3).await;
    let terms = format!("--lock-blocks 30 --owner 03{}", key(2).public());
    let first = net.presign("a", &terms).await;
    let again = net
        .json(&format!("bond request {}", Net::flags("a", &terms)))
        .await;
    assert_eq!(again, first);
    assert_eq!(net.state("a").await, "unfunded");
    net.run_offline("bond verify a.json").await.ok();
    net.sign_funding("a");
    assert_repeatable(
        &mut net,
        "bond fund a.json a.signed",
        "in_mempool",
        "bonded",
    )
    .await;
    let unbond = "bond unbond a.json --key-file validator.key";
    assert_repeatable(&mut net, unbond, "bonded", "unbonding").await;

    let status = net.json("bond status a.json").await;
    let free_at = status["since_height"].as_u64().unwrap() + 9;
    net.run("bond show a.json")
        .await
        .prints(&format!("withdraw at block {free_at}, in about 90 minutes"));
    let withdraw = format!("bond withdraw a.json --to {} --key-file owner.key", home());
    net.mine(8).await;
    net.run(&withdraw)
        .await
        .fails(1, &format!("reaches block {free_at}"));
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawable");
    let with_wrong_key = withdraw.replace("owner.key", "validator.key");
    net.run(&with_wrong_key)
        .await
        .fails(1, "needs the owner's key");

    let sent = net.json(&withdraw).await;
    assert_eq!(net.json(&withdraw).await, sent);
    assert_eq!(net.json("bond status a.json").await["waiting"], "withdraw");
    let raised = net.json(&format!("{withdraw} --fee-rate 10")).await;
    assert_ne!(raised["fee_sat"], sent["fee_sat"]);
    net.mine(1).await;
    assert_eq!(net.json(&withdraw).await["state"], "withdrawn");
    let fee_sat = raised["fee_sat"].as_u64().unwrap();
    assert_eq!(
        net.balance_sat(&home()).await,
        STAKE_SAT - PRESIGNED_COST_SAT - fee_sat
    );
    net.run("bond slash a.json --key-file validator.key")
        .await
        .fails(1, "Withdrawn in block");
}

#[tokio::test]
async fn a_slash_follows_an_unbond_that_waits_in_the_mempool() {
    let mut net = Net::running(2).await;
    let fund = "bond fund a.json a.signed";
    let unbond = "bond unbond a.json --key-file validator.key";
    let slash = "bond slash a.json --key-file validator.key";
    net.presign("a", "--lock-blocks 30").await;
    net.sign_funding("a");
    net.run(fund).await.ok();
    net.run(unbond).await.fails(1, "not in a block yet");
    net.mine(1).await;
    net.run(unbond).await.ok();
    // The slash of the bond itself pays too little to replace the unbond.
    net.run(&format!("{slash} --from bond"))
        .await
        .fails(1, "insufficient fee");
    assert_eq!(net.json(slash).await["transaction"], "slash_unbonding");
    net.mine(1).await;
    assert_eq!(net.state("a").await, "slashed");

    net.run(slash).await.prints("in a block already");
    assert_eq!(net.json(fund).await["funding"], "already_sent");
    net.run("bond unbond a.json --psbt-out u.psbt")
        .await
        .notes("unconfirmed or gone");
}

/// Signs the PSBT `name` as `signed.psbt`. Like a hardware wallet, it finds the key by its origin.
fn sign_outside(net: &Net, name: &str, sighash_type: TapSighashType) {
    let mut psbt: Psbt = net.read_text(name).parse().unwrap();
    let input = &mut psbt.inputs[0];
    let public_key = key(1).public().0;
    let (leaves, (fingerprint, path)) = &input.tap_key_origins[&public_key];
    assert_eq!(format!("{fingerprint}/{path}"), "d34db33f/86'/1'/0'/0/5");
    let leaf = leaves[0];
    let spent = input.witness_utxo.as_slice();
    let digest = sighash(&psbt.unsigned_tx, 0, spent, Some(leaf), sighash_type).unwrap();
    let pair = Keypair::from_seckey_slice(&SECP, &[1; 32]).unwrap();
    let signature = taproot::Signature {
        signature: SECP.sign_schnorr_no_aux_rand(&Message::from_digest(digest), &pair),
        sighash_type,
    };
    input.tap_script_sigs.insert((public_key, leaf), signature);
    net.write_file("signed.psbt", psbt.serialize());
}

async fn broadcast_from_stdin(net: &Net, name: &str) -> Ran {
    let file = std::fs::File::open(net.path(name)).unwrap();
    Ran::of(net.command("bond broadcast a.json -").stdin(file)).await
}

#[tokio::test]
async fn an_outside_signer_spends_a_bond_locked_to_a_height_with_a_65_byte_signature() {
    let mut net = Net::running(2).await;
    let end = net.tip().await.plus(40u32);
    net.draft("a").await;
    // The origin marks hardened steps in both of the usual ways.
    let with_origin = format!("[d34db33f/86h/1'/0h/0/5]{VALIDATOR}");
    let flags = Net::flags("a", &format!("--lock-until {end}")).replace(VALIDATOR, &with_origin);
    net.run(&format!("bond request {flags}")).await.ok();
    let leaf = format!("pk([d34db33f/86h/1h/0h/0/5]{VALIDATOR}),after({end})");
    net.run("bond show a.json --descriptors")
        .await
        .prints(&leaf);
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
    let tip = net.tip().await;
    net.mine(end.since(tip)).await;
    net.run(&withdraw).await.ok();
    net.run("bond broadcast a.json w.psbt")
        .await
        .fails(1, "not signed");
    sign_outside(&net, "w.psbt", TapSighashType::None);
    broadcast_from_stdin(&net, "signed.psbt")
        .await
        .fails(1, "anyone could redirect");
    // An explicit SIGHASH_ALL adds a 65th byte to the signature.
    sign_outside(&net, "w.psbt", TapSighashType::All);
    broadcast_from_stdin(&net, "signed.psbt").await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "withdrawn");
}

#[tokio::test]
async fn coins_come_back_after_replaced_funding_stray_payments_and_a_lost_package() {
    const STRAY_SAT: u64 = 70_000;
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    net.presign("other", "--lock-blocks 30").await;
    let bond = net.read_bond("a");

    // The wallet raises the funding's fee. That changes the txid, which the pre-signed transactions
    // name.
    let mut psbt: Psbt = net.read_text("a.funding").parse().unwrap();
    psbt.unsigned_tx.output[1].value -= Amount::from_sat(5_000);
    let replaced = net
        .faucet()
        .sign(&Draft::parse(&psbt.serialize()).unwrap())
        .unwrap();
    net.write_file("a.signed", serialize(replaced.transaction()));
    net.run("bond fund a.json a.signed")
        .await
        .fails(1, "the wallet has changed it");
    net.node().broadcast(replaced.transaction()).await.unwrap();
    assert_eq!(net.json("bond status a.json").await["waiting"], "void");
    for stage in [Stage::Bond, Stage::Unbonding] {
        let script = bond.contract().address(stage).script_pubkey();
        net.faucet()
            .pay_to(script, Amount::from_sat(STRAY_SAT))
            .await
            .unwrap();
    }
    net.mine(30).await;
    assert_eq!(net.state("a").await, "voided");

    let lost = net.read_json("a.json");
    std::fs::remove_file(net.path("a.json")).unwrap();
    let fetch_by_key = format!("bond fetch --validator {VALIDATOR}");
    net.run(&format!("{fetch_by_key} --out a.json"))
        .await
        .fails(1, "several bonds");
    let fetched = net.json(&format!("{fetch_by_key} --out-dir all")).await;
    assert_eq!(fetched["bonds"].as_array().unwrap().len(), 2);
    net.run(&format!(
        "bond fetch --id {} --out a.json",
        bond.package().id
    ))
    .await
    .ok();
    assert_eq!(net.read_json("a.json"), lost);

    let withdraw = format!(
        "bond withdraw a.json --to {} --key-file validator.key",
        home()
    );
    let fee_sat = net.json(&withdraw).await["fee_sat"].as_u64().unwrap();
    net.mine(1).await;
    assert_eq!(
        net.balance_sat(&home()).await,
        STAKE_SAT + 2 * STRAY_SAT - fee_sat
    );
}

/// Signs and mines the transaction of one leaf of a CTV template, which spends `spent` at
/// `outpoint`.
async fn mine_template_leaf(
    net: &Net,
    leaf: &Value,
    outpoint: OutPoint,
    spent: TxOut,
) -> Transaction {
    let hex = |field: &str| leaf[field].as_str().unwrap();
    let script = ScriptBuf::from_hex(hex("script")).unwrap();
    let control_block = bitcoin::hex::FromHex::from_hex(hex("control_block")).unwrap();
    let mut tx: Transaction = deserialize_hex(hex("transaction")).unwrap();
    tx.input[0].previous_output = outpoint;
    let signature = key(1)
        .sign_leaf(&tx, 0, &[spent], script.tapscript_leaf_hash())
        .unwrap();
    tx.input[0].witness =
        Witness::from_slice(&[signature.to_vec(), script.into_bytes(), control_block]);
    net.rpc("generateblock", json!([home(), [serialize_hex(&tx)]]))
        .await;
    tx
}

#[tokio::test]
async fn a_ctv_bond_is_only_printed_where_the_opcode_is_not_enforced() {
    let mut net = Net::idle(1).await;
    let line = format!(
        "bond template --ctv --network regtest --validator {VALIDATOR} --amount 0.1btc --lock-blocks 30"
    );
    net.run(&line)
        .await
        .fails(1, "does not report the opcode active");
    net.run_offline(&line).await.fails(1, "binds nobody");
    let template = net.json(&format!("{line} --print-only")).await;

    // Consensus takes the opcode as a no-op, so a miner can show that the rest of each path is
    // right.
    let address: Address<_> = template["bond"]["address"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let stake = TxOut {
        value: Amount::from_sat(STAKE_SAT),
        script_pubkey: address.assume_checked().script_pubkey(),
    };
    let funding = net.faucet().pay(vec![stake.clone()]).await.unwrap();
    net.mine(1).await;
    let unbond_leaf = &template["bond"]["leaves"][2];
    let unbond = mine_template_leaf(&net, unbond_leaf, OutPoint::new(funding, 0), stake).await;
    let slash_leaf = &template["unbonding"]["leaves"][1];
    let unbonding = OutPoint::new(unbond.compute_txid(), 0);
    let slash = mine_template_leaf(&net, slash_leaf, unbonding, unbond.output[0].clone()).await;
    assert!(slash.output[0].script_pubkey.is_op_return());
    assert_eq!(
        slash.output[0].value.to_sat(),
        STAKE_SAT - 2 * PRESIGNED_COST_SAT
    );
}
