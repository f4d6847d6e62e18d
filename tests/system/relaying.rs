//! Records and children that must get past strict peers, pins, and the replacement rules of every
//! version of Core.

use bitcoin::script::PushBytesBuf;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use covenant_chain::{Coin, Node, spend, vbytes};
use covenant_protocol::IdentityKey;
use serde_json::{Value, json};

use crate::rig::*;

const LARGE_RECORDS: &str = "-datacarriersize=100000";

/// The fee and the size of a transaction in the mempool.
#[derive(Debug, Clone, Copy)]
struct Paid {
    fee_sat: u64,
    vbytes: u64,
}

impl Paid {
    /// There is none if the transaction has been replaced.
    async fn by(net: &Net, txid: Txid) -> Option<Self> {
        let (tx, fee) = net.node().mempool_transaction(txid).await.unwrap()?;
        Some(Self {
            fee_sat: fee.to_sat(),
            vbytes: tx.vsize() as u64,
        })
    }

    fn sat_per_vbyte(self) -> f64 {
        self.fee_sat as f64 / self.vbytes as f64
    }
}

/// Spends `coin` back to `key` with so many bytes of data. The first output is the change.
fn padded(key: &IdentityKey, coin: Coin, data_bytes: usize, sat_per_kvb: u64) -> Transaction {
    let change = TxOut {
        value: coin.value,
        script_pubkey: key.public().wallet_script(),
    };
    let data = PushBytesBuf::try_from(vec![0; data_bytes]).unwrap();
    let padding = TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(data),
    };
    let mut outputs = vec![change, padding];
    let fee_sat = (vbytes(1, &outputs) * sat_per_kvb).div_ceil(1_000);
    outputs[0].value -= Amount::from_sat(fee_sat);
    spend(key, &[coin], outputs)
}

fn output_of(tx: &Transaction, vout: u32) -> Coin {
    Coin {
        outpoint: OutPoint::new(tx.compute_txid(), vout),
        value: tx.output[vout as usize].value,
    }
}

/// A challenge that waits in the mempool, because `signer-2` is down.
struct Waiting {
    net: Net,
    challenge: Transaction,
    absent_key: IdentityKey,
    /// What the challenge pays the absent member.
    stipend: Coin,
}

async fn waiting_challenge() -> Waiting {
    waiting_challenge_on(Bitcoin::any(&[LARGE_RECORDS]).await).await
}

async fn waiting_challenge_on(bitcoin: Bitcoin) -> Waiting {
    let mut net = Net::on(bitcoin, 2, |options| {
        Net::eager(options);
        // The stipend alone then pays for the pin.
        options.fallback.floor_sat_per_vbyte = 150;
    })
    .await;
    let request = net.request("a").await;
    net.stop("signer-2").await.unwrap();
    net.submit_pending(&request).await;
    let txid = until_some!(net.mempool().await.pop());
    let (challenge, _) = net.node().mempool_transaction(txid).await.unwrap().unwrap();
    Waiting {
        absent_key: net.seed("signer-2").identity(),
        stipend: output_of(&challenge, 3),
        challenge,
        net,
    }
}

/// A challenge's deadline is 20 blocks after the last confirmed one, so the next block after these
/// is the last in which it counts.
const BLOCKS_TO_LAST_BID: u32 = 18;

#[tokio::test]
async fn a_challenge_that_a_member_pins_with_a_large_child_is_paid_for_within_the_cap() {
    let mut waiting = waiting_challenge().await;
    let net = &mut waiting.net;
    let txid = waiting.challenge.compute_txid();
    let pin = padded(&waiting.absent_key, waiting.stipend, 90_000, 2_000);
    net.node().broadcast(&pin).await.unwrap();
    let parent = Paid::by(net, txid).await.unwrap();

    let change = OutPoint::new(txid, 1);
    let child_at = async |net: &Net, rate: std::ops::RangeInclusive<f64>| {
        let child = net.node().spender(change).await.unwrap()?;
        let paid = Paid::by(net, child).await?;
        let both = Paid {
            fee_sat: parent.fee_sat + paid.fee_sat,
            vbytes: parent.vbytes + paid.vbytes,
        };
        rate.contains(&both.sat_per_vbyte()).then_some(child)
    };
    net.mine_empty(12).await;
    until_some!(child_at(net, 5.0..=50.0).await);
    net.crash_and_restart("coordinator").await;
    net.mine_empty(BLOCKS_TO_LAST_BID - 12).await;
    let child = until_some!(child_at(net, 200.0..=200.0).await);

    net.rpc("generateblock", json!([address(9), [txid, child]]))
        .await;
    assert_eq!(net.ledger().await.open_challenges().count(), 1);
}

#[tokio::test]
async fn a_poster_that_may_not_test_transactions_still_pays_for_a_pinned_challenge() {
    let mut bitcoin = Bitcoin::any(&[LARGE_RECORDS]).await;
    let proxy = Proxy::start(&bitcoin.access).await;
    proxy.intercept(|call| (call.method == "testmempoolaccept").then(|| Reply::status(403, "")));
    bitcoin.access = proxy.access();
    let waiting = waiting_challenge_on(bitcoin).await;
    let net = &waiting.net;
    let pin = padded(&waiting.absent_key, waiting.stipend, 90_000, 2_000);
    net.node().broadcast(&pin).await.unwrap();

    net.mine_empty(12).await;
    let change = OutPoint::new(waiting.challenge.compute_txid(), 1);
    until!(net.node().spender(change).await.unwrap().is_some());
}

#[tokio::test]
async fn a_pin_that_leaves_no_room_for_a_child_is_evicted() {
    let mut waiting = waiting_challenge().await;
    let net = &mut waiting.net;
    let mut coin = waiting.stipend;
    for _ in 0..24 {
        let pin = padded(&waiting.absent_key, coin, 10, 1_000);
        net.node().broadcast(&pin).await.unwrap();
        coin = output_of(&pin, 0);
    }

    net.mine_empty(BLOCKS_TO_LAST_BID).await;
    until!(match net.mempool().await[..] {
        [only] => Paid::by(net, only).await.map(Paid::sat_per_vbyte) == Some(200.0),
        _ => false,
    });
    assert_ne!(net.mine_challenge().await, waiting.challenge.compute_txid());
}

#[tokio::test]
async fn a_node_that_forbids_the_methods_for_estimates_is_asked_once_and_still_gives_a_rate() {
    let net = Net::idle(1).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(|call| {
        let is_optional = ["estimatesmartfee", "getblockstats"].contains(&call.method.as_str());
        is_optional.then(|| Reply::status(403, ""))
    });
    let access = proxy.access();
    let node = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
    for _ in 0..2 {
        assert_eq!(node.fee_rate(6).await.unwrap(), 1);
    }
    let mut calls = proxy.calls();
    calls.retain(|call| call.method == "getblockstats");
    assert_eq!(calls.len(), 1);
}

#[tokio::test]
async fn a_bump_that_needs_a_second_coin_pays_a_higher_rate_of_its_own() {
    let mut net = Net::running(2).await;
    net.presign("a", "--lock-blocks 30").await;
    for _ in 0..2 {
        net.pay_fee_key(Amount::from_sat(9_000)).await;
    }
    net.fund("a").await;
    let bump = "bond bump a.json --tx unbond --key-file validator.key --fee-key-file fee.key";
    let child_at = async |rate: u32| {
        let mut bumped: Value = net.json(&format!("{bump} --fee-rate {rate}")).await;
        let child = serde_json::from_value(bumped["child"].take()).unwrap();
        Paid::by(&net, child).await.unwrap()
    };
    let first = child_at(29).await;
    let second = child_at(32).await;
    assert!(second.vbytes > first.vbytes);
    assert!(second.sat_per_vbyte() > first.sat_per_vbyte());
}

mod needs_core {
    use covenant_config::CarrierChoice;

    use super::*;

    const MINERS_FLOOR_SAT_PER_VBYTE: f64 = 3.0;

    /// Whether the members' node holds transactions, and the miner takes each of them.
    async fn all_can_relay(net: &Net) -> bool {
        let waiting = net.mempool().await;
        for &txid in &waiting {
            let paid = Paid::by(net, txid).await;
            if paid.is_none_or(|paid| paid.sat_per_vbyte() < MINERS_FLOOR_SAT_PER_VBYTE) {
                return false;
            }
        }
        !waiting.is_empty()
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_member_whose_node_is_laxer_than_the_miners_gets_its_pieces_mined_in_time() {
        let strict = ["-minrelaytxfee=0.00003", "-datacarriersize=83"];
        let (bitcoin, miner) = Miner::with_peer(&[LARGE_RECORDS], &strict).await;
        let mut net = Net::on(bitcoin, 1, |options| {
            options.signer.bitcoin.carrier = CarrierChoice::Pieces;
        })
        .await;
        let request = net.request("a").await;
        miner.agree_with(&net).await;
        let txid = net.challenge(&request).await;

        let mut blocks_without_the_pieces = 0;
        while net.ledger().await.challenge(txid).unwrap().ended.is_none() {
            net.signer_at_tip("signer-1").await;
            let waiting = net.mempool().await;
            if all_can_relay(&net).await {
                until!(miner.mempool().await.len() == waiting.len());
            } else if !waiting.is_empty() {
                assert_eq!(miner.mempool().await, []);
                blocks_without_the_pieces += 1;
            }
            miner.mine(&net).await;
        }
        assert!(blocks_without_the_pieces >= 2);
        assert_eq!(net.verdicts(txid).await, ["signed"]);
    }

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn a_node_without_an_estimate_goes_by_recent_blocks_and_not_by_a_stuffed_one() {
        let mut net = Net::on(Bitcoin::core(&[LARGE_RECORDS]).await, 1, |_| ()).await;
        let mut coins = Vec::new();
        for _ in 0..6 {
            let script = key(4).public().wallet_script();
            coins.push(net.faucet().pay_to(script, Amount::ONE_BTC).await.unwrap());
        }
        let request = net.request("a").await;
        assert_eq!(net.node().fee_rate(6).await.unwrap(), 1);

        for sat_per_kvb in [11_900, 11_900, 300_000] {
            for coin in &mut coins {
                let filler = padded(&key(4), *coin, 90_000, sat_per_kvb);
                net.node().broadcast(&filler).await.unwrap();
                *coin = output_of(&filler, 0);
            }
            net.mine(1).await;
        }
        assert_eq!(net.node().fee_rate(6).await.unwrap(), 12);

        net.challenge(&request).await;
        net.mine(1).await;
        let commitment = until_some!(net.mempool().await.pop());
        let paid = Paid::by(&net, commitment).await.unwrap();
        assert_eq!(paid.sat_per_vbyte(), 12.0);
    }
}
