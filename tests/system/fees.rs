//! Records and pre-signed transactions whose first fee is not enough.

use std::ops::RangeBounds;
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, TxIn, TxOut};
use covenant_chain::{Follower, Post, Poster};
use covenant_config::BitcoinConfig;
use covenant_protocol::Request;
use covenant_protocol::fallback::Ledger;

use crate::rig::*;

/// All the transactions in the mempool, taken together.
#[derive(Debug)]
struct Mempool {
    transactions: usize,
    sat_per_vbyte: f64,
}

impl Mempool {
    async fn of(net: &Net) -> Self {
        let mut transactions = 0;
        let mut fee_sat = 0;
        let mut vbytes = 0;
        for txid in net.mempool().await {
            // A transaction may have been replaced since the list was made.
            if let Some((tx, fee)) = net.node().mempool_transaction(txid).await.unwrap() {
                transactions += 1;
                fee_sat += fee.to_sat();
                vbytes += tx.vsize();
            }
        }
        Self {
            transactions,
            sat_per_vbyte: fee_sat as f64 / vbytes as f64,
        }
    }

    fn holds(&self, transactions: usize, sat_per_vbyte: impl RangeBounds<f64>) -> bool {
        self.transactions == transactions && sat_per_vbyte.contains(&self.sat_per_vbyte)
    }
}

/// Has miners pass over a signer's commitment until it pays the cap, both as one transaction and in
/// pieces.
async fn check_raise_to_the_cap(with_restart: bool) {
    for (flag, pieces) in [("-datacarriersize=100000", 1), ("-datacarriersize=83", 4)] {
        let bitcoin = Bitcoin::any(&[flag]).await;
        let mut net = Net::on(bitcoin, 1, |options| {
            options.signer.bitcoin.max_sat_per_vbyte = 150
        })
        .await;
        net.draft("a").await;
        net.pay_fee_key(Amount::ONE_BTC).await;
        // Empty blocks bring the stipend down to its floor, which is far below what the cap costs.
        net.mine(8).await;
        let reserve_before = net.reserve_sat("signer-1").await;
        let challenge = format!("{} --wait 0s", Net::challenge_line("a"));
        net.run(&challenge).await.fails(1, "still pending");
        let txid = net.mine_challenge().await;

        net.mine_empty(1).await;
        until!(Mempool::of(&net).await.holds(pieces, 1.0..=1.0));
        net.mine_empty(3).await;
        until!(Mempool::of(&net).await.sat_per_vbyte > 5.0);
        if with_restart {
            // The last raise must be left for the restarted signer to make.
            assert!(Mempool::of(&net).await.sat_per_vbyte < 150.0);
            net.crash_and_restart("signer-1").await;
        }
        net.mine_empty(2).await;
        until!(Mempool::of(&net).await.holds(pieces, 150.0..=150.0));
        net.mine_verdict(txid, &members([1])).await;
        assert_eq!(net.verdicts(txid).await, ["signed"]);
        assert!(net.reserve_sat("signer-1").await < reserve_before);
    }
}

#[tokio::test]
async fn a_record_that_miners_pass_over_is_raised_to_the_cap_from_the_reserve() {
    check_raise_to_the_cap(false).await;
}

mod needs_no_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn a_record_that_miners_pass_over_is_raised_to_the_cap_from_the_reserve_across_a_restart()
    {
        require_no_swap();
        check_raise_to_the_cap(true).await;
    }
}

/// A challenge of many pieces, and its poster. A coordinator would choose a smaller request.
struct LongChallenge {
    net: Net,
    request: Request,
    follower: Follower,
    poster: Poster,
}

impl LongChallenge {
    /// Challenges with a draft of so many more inputs, and mines the first twenty pieces.
    async fn begin(extra_inputs: u32) -> Self {
        let mut net = Net::on(Bitcoin::any(&["-datacarriersize=83"]).await, 2, |_| ()).await;
        let mut request = net.request("a").await;
        let input = request.funding.input[0].clone();
        for vout in 10..10 + extra_inputs {
            request.funding.input.push(TxIn {
                previous_output: OutPoint::new(input.previous_output.txid, vout),
                ..input.clone()
            });
        }
        net.pay_fee_key(Amount::ONE_BTC).await;
        net.mine(1).await;
        let ledger = net.ledger().await;
        let (follower, mut poster) = Poster::with_follower(
            net.node().clone(),
            Ledger::new(Arc::clone(ledger.committee())),
            &net.path("poster.sqlite"),
            Arc::new(key(3)),
            &BitcoinConfig::default(),
        )
        .await
        .unwrap();
        poster.add(Post::challenge(&ledger, &request, Amount::ONE_BTC).unwrap());
        let mut challenge = Self {
            net,
            request,
            follower,
            poster,
        };
        assert_eq!(challenge.drive().await.transactions, 20);
        challenge.net.mine(1).await;
        challenge
    }

    /// Gives the poster a turn, and returns what is then in the mempool.
    async fn drive(&mut self) -> Mempool {
        self.follower.sync(|_, _| ()).await.unwrap();
        self.poster.drive(&self.follower).await.unwrap();
        Mempool::of(&self.net).await
    }

    async fn assert_completes(mut self) {
        self.drive().await;
        let txid = self.net.mine_challenge().await;
        let ledger = self.net.ledger().await;
        assert_eq!(ledger.challenge(txid).unwrap().record.value, self.request);
    }
}

#[tokio::test]
async fn a_challenge_of_more_pieces_than_a_mempool_chains_goes_out_over_several_blocks() {
    let mut challenge = LongChallenge::begin(80).await;
    assert_eq!(challenge.drive().await.transactions, 20);
    challenge.net.mine(1).await;
    challenge.assert_completes().await;
}

#[tokio::test]
async fn pieces_that_a_reorganisation_returns_to_the_mempool_are_raised_together() {
    // This makes 24 pieces: more than the poster sends at once, and within the 25 that every node
    // chains.
    let mut challenge = LongChallenge::begin(38).await;
    assert_eq!(challenge.drive().await.transactions, 4);
    let net = &challenge.net;
    net.undo_from(net.tip().await).await;
    net.mine_empty(10).await;
    assert!(challenge.drive().await.holds(24, 2.0..));
    challenge.assert_completes().await;
}

#[tokio::test]
async fn a_signer_warns_of_a_low_reserve_while_it_can_still_answer() {
    // The reserve is split into a coin for each open challenge and one for roll calls, and 65 such
    // coins are too small.
    let net = Net::on(Bitcoin::any(&[]).await, 1, |options| {
        options.fallback.max_open_challenges = 64
    })
    .await;
    let advice = "fee reserve: low; make 65 more payments of at least 28000 sat each to bcrt1p";
    until!(net.read_log("signer-1").contains(advice));
    until!(
        net.status_text("signer-1")
            .await
            .contains("999960 sat (low")
    );
}

#[tokio::test]
async fn a_bump_lifts_a_parent_below_the_mempools_minimum_and_goes_again_with_one_coin() {
    let mut net = Net::on(Bitcoin::any(&["-minrelaytxfee=0.0001"]).await, 2, |_| ()).await;
    net.presign("a", "--lock-blocks 30").await;
    net.pay_fee_key(Amount::from_sat(100_000)).await;
    net.fund("a").await;
    let bump = "bond bump a.json --fee-key-file fee.key";
    net.run("bond unbond a.json --key-file validator.key")
        .await
        .fails(1, "covenant bond bump");
    net.run(bump).await.fails(1, "none of this bond's");

    for (parent, state) in [("unbond", "unbonding"), ("slash_unbonding", "slashed")] {
        let first = net
            .json(&format!("{bump} --tx {parent} --key-file validator.key"))
            .await;
        // The node's fee estimate is its minimum of 10 sat/vB.
        assert!(Mempool::of(&net).await.holds(2, 10.0..11.0));
        let bump_to = async |rate: u32| net.json(&format!("{bump} --fee-rate {rate}")).await;
        let second = bump_to(60).await;
        assert!(Mempool::of(&net).await.holds(2, 60.0..61.0));
        assert_ne!(second["child"], first["child"]);

        // A rate that is paid already sends nothing, and one that the coin cannot pay asks for
        // more.
        assert_eq!(bump_to(60).await["sent"], false);
        assert_eq!(
            bump_to(20).await["child"],
            second["child"].as_str().unwrap()
        );
        net.run(&format!("{bump} --fee-rate 900"))
            .await
            .fails(1, "pay to bcrt1p");
        net.mine(1).await;
        assert_eq!(net.state("a").await, state);
    }
}

#[tokio::test]
async fn crumbs_beside_the_stipend_are_not_spent_with_it() {
    let mut net = Net::running(1).await;
    let request = net.request("a").await;
    let (record, mut outputs, _) = net.ledger().await.draft_challenge(&request).unwrap();
    let crumb = TxOut {
        value: Amount::from_sat(330),
        ..outputs[0].clone()
    };
    outputs.extend(vec![crumb; 250]);
    net.post(&record, outputs).await;
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &members([1])).await;
    // That is the size of two answers with one input each.
    let audit = net.json("audit").await;
    assert_eq!(audit["challenges"][0]["answers_cost"]["vbytes"], 662);
}

#[tokio::test]
async fn a_request_too_dear_to_post_delays_no_verdict_and_a_stakers_budget_spans_its_challenges() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, |options| {
        Net::eager(options);
        options.coordinator.daily_fee_budget_sat = 12_000;
    })
    .await;
    let mut large = net.request("a").await;
    large.funding.output[1].script_pubkey = vec![0; 9_000].into();
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.mine(8).await;
    net.stop("signer-3").await.unwrap();
    net.submit_pending(&large).await;
    let txid = net.mine_challenge().await;
    assert_ne!(
        net.ledger().await.challenge(txid).unwrap().request_id,
        large.id()
    );
    net.mine_verdict(txid, &members([1, 2])).await;
    net.package_for(&large).await;

    // The staker's first challenge is signed, and then ages beyond use. The budget does not cover a
    // second.
    let flags = Net::flags("a", "--lock-blocks 31");
    let line = format!("bond challenge {flags} --fee-key-file fee.key --budget 9000sat --wait 0s");
    net.run(&line).await.fails(1, "still pending");
    let txid = net.mine_challenge().await;
    net.mine_verdict(txid, &members([1, 2])).await;
    net.mine(110).await;
    net.run(&line).await.fails(1, "the budget leaves");
}
