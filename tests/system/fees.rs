//! Records and pre-signed transactions when their first fee is not enough.

use bitcoin::Amount;
use covenant_protocol::Request;
use serde_json::{Value, json};

use crate::rig::*;

/// The rate of all that is in the mempool, and how many transactions that is.
async fn mempool(net: &Net) -> (f64, usize) {
    let mut fee = 0;
    let mut vbytes = 0;
    let txids = net
        .node()
        .call::<Vec<bitcoin::Txid>>("getrawmempool", json!([]))
        .await
        .unwrap();
    for &txid in &txids {
        if let Some((tx, paid)) = net.node().mempool_transaction(txid).await.unwrap() {
            (fee, vbytes) = (fee + paid.to_sat(), vbytes + tx.vsize());
        }
    }
    (fee as f64 / vbytes as f64, txids.len())
}

#[tokio::test]
async fn a_record_that_miners_pass_over_is_raised_to_the_cap_from_the_reserve_across_a_restart() {
    for (flag, pieces) in [("-datacarriersize=100000", 1), ("-datacarriersize=83", 4)] {
        let tune =
            |options: &mut covenant_devnet::Options| options.signer.bitcoin.max_sat_per_vbyte = 150;
        let mut net = Net::on(Bitcoin::any(&[flag]).await, 1, tune).await;
        net.draft("a").await;
        net.faucet()
            .pay_to(key(3).public().wallet_script(), Amount::ONE_BTC)
            .await
            .unwrap();
        net.mine(8).await;
        net.run(&format!(
            "bond challenge {} --fee-key-file fee.key --wait 0s",
            Net::flags("a", "--lock-blocks 30")
        ))
        .await
        .fails(1, "pending");
        let txid = net.director.mine_challenge().await.unwrap();
        net.mine_empty(1).await;
        until!(mempool(&net).await == (1.0, pieces));
        net.mine_empty(3).await;
        until!(mempool(&net).await.0 > 5.0);
        if net.keeps_seeds() {
            net.kill("signer-1").await.unwrap();
            net.spawn("signer-1").unwrap();
        }
        net.mine_empty(2).await;
        until!(mempool(&net).await == (150.0, pieces));
        net.director
            .mine_verdict(txid, &members([1]))
            .await
            .unwrap();
        assert_eq!(net.verdicts(txid).await, ["signed"]);
        assert!(
            net.signer_status("signer-1").await["health"]["chain"]["reserve_sat"].as_u64()
                < Some(1_000_000)
        );
    }
}

/// Has the coordinator challenge with a draft of so many more inputs, and mines the first twenty pieces.
async fn begin_long_challenge(inputs: u32) -> (Net, Request) {
    let mut net = Net::on(Bitcoin::any(&["-datacarriersize=83"]).await, 2, Net::eager).await;
    let mut request = net.request("a").await;
    let input = request.funding.input[0].clone();
    request
        .funding
        .input
        .extend((10..10 + inputs).map(|vout| bitcoin::TxIn {
            previous_output: bitcoin::OutPoint {
                vout,
                ..input.previous_output
            },
            ..input.clone()
        }));
    net.stop("signer-2").await.unwrap();
    net.coordinator()
        .request(&request, std::time::Duration::ZERO, |_| ())
        .await
        .unwrap_err();
    until!(mempool(&net).await.1 == 20);
    net.mine(1).await;
    (net, request)
}

#[tokio::test]
async fn a_challenge_of_more_pieces_than_a_mempool_chains_goes_out_over_several_blocks() {
    let (mut net, request) = begin_long_challenge(80).await;
    until!(mempool(&net).await.1 == 20);
    net.mine(1).await;
    let txid = net.director.mine_challenge().await.unwrap();
    assert_eq!(
        net.ledger().await.challenge(txid).unwrap().record.value,
        request
    );
}

/// Twenty-four pieces: more than the poster sends at once, and within the 25 that every node chains.
#[tokio::test]
async fn pieces_that_a_reorganisation_returns_to_the_mempool_are_raised_together() {
    let (mut net, request) = begin_long_challenge(38).await;
    until!(mempool(&net).await.1 == 4);
    let height = net.ledger().await.height();
    net.undo_from(height).await;
    net.mine_empty(10).await;
    until!(matches!(mempool(&net).await, (2.0.., 24)));
    let txid = net.director.mine_challenge().await.unwrap();
    assert_eq!(
        net.ledger().await.challenge(txid).unwrap().record.value,
        request
    );
}

#[tokio::test]
async fn a_signer_warns_of_a_low_reserve_while_it_can_still_answer() {
    let tune = |options: &mut covenant_devnet::Options| options.fallback.max_open_challenges = 64;
    let net = Net::on(Bitcoin::any(&[]).await, 1, tune).await;
    until!(
        std::fs::read_to_string(&net.process("signer-1").log)
            .unwrap()
            .contains(
                "fee reserve: low; make 64 more payments of at least 28000 sat each to bcrt1p"
            )
    );
    until!(
        net.run("signer status --config net/signer-1/signer.toml")
            .await
            .ok()
            .out
            .contains("1000000 sat (low")
    );
}

#[tokio::test]
async fn a_bump_lifts_a_parent_below_the_mempools_minimum_and_goes_again_with_one_coin() {
    let mut net = Net::on(Bitcoin::any(&["-minrelaytxfee=0.0001"]).await, 2, |_| ()).await;
    net.presign("a", "--lock-blocks 30").await;
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::from_sat(100_000))
        .await
        .unwrap();
    net.fund("a").await;
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .fails(1, "covenant bond bump");
    net.run("bond bump a.json --fee-key-file fee.key")
        .await
        .fails(1, "none of this bond's");

    for (name, place) in [("unbond", "unbonding"), ("slash_unbonding", "slashed")] {
        let first = net
            .json(&format!(
                "bond bump a.json --tx {name} --key-file validator.key --fee-key-file fee.key"
            ))
            .await;
        assert!(
            (10.0..11.0).contains(&mempool(&net).await.0),
            "the node's estimate is its minimum"
        );
        let again = async |rate: u32| {
            net.json(&format!(
                "bond bump a.json --fee-rate {rate} --fee-key-file fee.key"
            ))
            .await
        };
        let second = again(60).await;
        assert!(
            matches!(mempool(&net).await, (60.0..61.0, 2)) && second["child"] != first["child"]
        );
        assert_eq!(
            (
                again(60).await["sent"].clone(),
                again(20).await["child"].clone()
            ),
            (Value::Bool(false), second["child"].clone())
        );
        net.run("bond bump a.json --fee-rate 900 --fee-key-file fee.key")
            .await
            .fails(1, "pay to bcrt1p");
        net.mine(1).await;
        assert_eq!(net.state("a").await, place);
    }
}

#[tokio::test]
async fn crumbs_beside_the_stipend_are_not_spent_with_it() {
    let mut net = Net::running(1).await;
    let request = net.request("a").await;
    let (record, mut outputs, _) = net.ledger().await.draft_challenge(&request).unwrap();
    outputs.extend(vec![
        bitcoin::TxOut {
            value: Amount::from_sat(330),
            ..outputs[0].clone()
        };
        250
    ]);
    net.post(&record, outputs).await;
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1]))
        .await
        .unwrap();
    assert_eq!(
        net.json("audit").await["challenges"][0]["answers_cost"]["vbytes"],
        662
    );
}

#[tokio::test]
async fn a_request_too_dear_to_post_holds_up_no_other_and_a_stakers_budget_spans_its_challenges() {
    let tune = |options: &mut covenant_devnet::Options| {
        Net::eager(options);
        options.coordinator.daily_fee_budget_sat = 12_000;
    };
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, tune).await;
    let small = net.request("a").await;
    let mut large = small.clone();
    large.funding.output[1].script_pubkey = vec![0; 9_000].into();
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    net.mine(8).await;
    net.stop("signer-3").await.unwrap();
    let coordinator = net.coordinator();
    coordinator
        .request(&large, std::time::Duration::ZERO, |_| ())
        .await
        .unwrap_err();
    until!(coordinator.bond(large.id()).await.unwrap().reason.is_some());
    coordinator
        .request(&small, std::time::Duration::ZERO, |_| ())
        .await
        .unwrap_err();
    let txid = net.director.mine_challenge().await.unwrap();
    assert_eq!(
        net.ledger().await.challenge(txid).unwrap().request_id,
        small.id()
    );
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();

    // The staker's first challenge is signed, and then ages beyond use.
    let flags = Net::flags("a", "--lock-blocks 31");
    let line = format!("bond challenge {flags} --fee-key-file fee.key --budget 9000sat --wait 0s");
    net.run(&line).await.fails(1, "pending");
    let txid = net.director.mine_challenge().await.unwrap();
    net.director
        .mine_verdict(txid, &members([1, 2]))
        .await
        .unwrap();
    net.mine(110).await;
    net.run(&line).await.fails(1, "the budget leaves");
}
