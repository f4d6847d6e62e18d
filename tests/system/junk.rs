//! What strangers add to transactions stays out of an index, and changes nothing that it shows.

use std::sync::Arc;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::opcodes::all::{OP_ENDIF, OP_IF};
use bitcoin::script::{Builder, PushBytesBuf};
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid, Witness};
use bitcoin::{absolute, transaction};
use covenant_chain::{Follower, Poster};
use covenant_config::BitcoinConfig;
use covenant_protocol::Height;
use covenant_protocol::fallback::{BlockDigest, Carrier, ChallengeState, Fold, Ledger, Record};
use serde_json::json;

use crate::rig::*;

const COIN_SAT: u64 = 100_000;

/// A script of over 9 kB that anyone can satisfy.
fn large_script() -> ScriptBuf {
    let mut script = Builder::new().push_int(0).push_opcode(OP_IF);
    for _ in 0..18 {
        script = script.push_slice(PushBytesBuf::try_from(vec![0; 520]).unwrap());
    }
    script.push_opcode(OP_ENDIF).push_int(1).into_script()
}

fn output(script_pubkey: ScriptBuf, sat: u64) -> TxOut {
    TxOut {
        value: Amount::from_sat(sat),
        script_pubkey,
    }
}

fn data(bytes: &[u8]) -> TxOut {
    let push = PushBytesBuf::try_from(bytes.to_vec()).unwrap();
    output(ScriptBuf::new_op_return(push), 0)
}

fn carrying(record: &Record) -> TxOut {
    output(Carrier::Whole.scripts(record).remove(0), 0)
}

/// Mines one transaction for each list of outputs. Each has the large script in its witness.
async fn mine_padded(net: &mut Net, outputs: Vec<Vec<TxOut>>) -> Vec<Transaction> {
    let coins = vec![output(large_script().to_p2wsh(), COIN_SAT); outputs.len()];
    let funding = net.faucet().pay(coins).await.unwrap();
    net.mine(1).await;
    let spend = |(vout, output)| Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output: OutPoint::new(funding, vout),
            witness: Witness::from_slice(&[large_script()]),
            ..TxIn::default()
        }],
        output,
    };
    let transactions: Vec<_> = (0..).zip(outputs).map(spend).collect();
    let raw: Vec<_> = transactions.iter().map(serialize_hex).collect();
    net.rpc("generateblock", json!([address(9), raw])).await;
    transactions
}

/// Follows the chain with `fold` and the wallet of `key(3)`, and returns the index opened again.
async fn reopened<F: Fold>(net: &Net, fold: F) -> Follower<F> {
    let path = net.path("index.sqlite");
    let config = BitcoinConfig::default();
    let open = async || {
        let node = net.node().clone();
        let opening = Poster::with_follower(node, fold.clone(), &path, Arc::new(key(3)), &config);
        opening.await.unwrap().0
    };
    let mut follower = open().await;
    follower.sync(|_, _| ()).await.unwrap();
    follower.close().await;
    open().await
}

fn txids(ledger: &Ledger) -> Vec<Txid> {
    let challenges = ledger.challenges();
    challenges.map(|challenge| challenge.txid).collect()
}

#[tokio::test]
async fn junk_does_not_grow_a_signers_index() {
    let mut net = Net::running(2).await;
    let reserve_sat = net.reserve_sat("signer-1").await;
    net.stop("signer-1").await.unwrap();
    let index = net.path("net/signer-1/chain.sqlite");
    let before = index.metadata().unwrap().len();

    let wallet = net.seed("signer-1").identity().public().wallet_script();
    let mut too_large = net.request("a").await;
    too_large.funding.output.push(data(&[0; 30_000]));
    let kinds = [
        vec![data(b"COV\xffjunk")],
        vec![carrying(&Record::consumer(vec![0; 30_000]))],
        vec![data(&[&b"COV\x11\xff\xff"[..], &[1; 30_000]].concat())],
        vec![carrying(&Record::challenge(too_large, net.tip().await))],
        vec![data(&[0; 30_000]), output(wallet, 1_000)],
    ];
    mine_padded(&mut net, [&kinds[..]; 4].concat()).await;

    net.spawn("signer-1").unwrap();
    assert_eq!(net.reserve_sat("signer-1").await, reserve_sat + 4_000);
    net.stop("signer-1").await.unwrap();
    let growth = index.metadata().unwrap().len() - before;
    assert!(growth < 10_000, "{growth} bytes");
    let audit = net.json("audit").await;
    assert_eq!(audit["challenges"].as_array().unwrap().len(), 4);
}

#[tokio::test]
async fn a_padded_challenge_keeps_its_txid_stipends_and_cost_and_a_padded_payment_its_coin() {
    let mut net = Net::idle(2).await;
    let request = net.request("a").await;
    let (record, stipends, _) = net.ledger().await.draft_challenge(&request).unwrap();
    let challenge = [vec![carrying(&record)], stipends].concat();
    let padded = [vec![data(&[0; 20_000])], challenge.clone()].concat();
    let payment = vec![
        data(&[0; 20_000]),
        output(address(3).script_pubkey(), 5_000),
    ];
    let sent = mine_padded(&mut net, vec![challenge, padded, payment]).await;
    let sent_txids: Vec<_> = sent.iter().map(Transaction::compute_txid).collect();
    let committee = Arc::clone(net.committee());

    let follower = reopened(&net, Ledger::lean(Arc::clone(&committee))).await;
    assert_eq!(txids(follower.ledger()), sent_txids[..2]);
    let coin = follower.wallet().coins().next().unwrap();
    assert_eq!(coin.outpoint, OutPoint::new(sent_txids[2], 1));
    let stored = follower.stored(net.tip().await).await.unwrap().unwrap();
    assert_eq!(stored.transactions, sent);

    net.json("audit").await;
    let audit = net.json("audit").await;
    for (listed, tx) in audit["challenges"].as_array().unwrap().iter().zip(&sent) {
        let paid_sat: u64 = tx.output.iter().map(|output| output.value.to_sat()).sum();
        assert_eq!(listed["state"], "commit");
        assert_eq!(listed["cost"]["vbytes"], tx.vsize());
        assert_eq!(listed["cost"]["fee_sat"], COIN_SAT - paid_sat);
    }
}

#[tokio::test]
async fn a_daemons_ledger_forgets_void_challenges_and_a_programs_lists_them_from_the_same_index() {
    let mut net = Net::idle(2).await;
    let unpaid = net.request("a").await;
    let mut too_large = unpaid.clone();
    too_large.funding.output.push(data(&[0; 30_000]));
    let tip = net.tip().await;
    let void = [unpaid, too_large].map(|request| vec![carrying(&Record::challenge(request, tip))]);
    let sent = mine_padded(&mut net, void.to_vec()).await;
    let committee = Arc::clone(net.committee());

    let lean = reopened(&net, Ledger::lean(Arc::clone(&committee))).await;
    assert_eq!(lean.ledger().challenges().count(), 0);
    lean.close().await;
    let full = reopened(&net, Ledger::new(committee)).await;
    let sent_txids: Vec<_> = sent.iter().map(Transaction::compute_txid).collect();
    assert_eq!(txids(full.ledger()), sent_txids);
    let mut states = full.ledger().challenges().map(|challenge| &challenge.state);
    assert!(states.all(|state| matches!(state, ChallengeState::Void(_))));
}

/// A program's own fold, which collects every transaction that it is shown.
#[derive(Clone, Default)]
struct Collection(Vec<Transaction>);

impl Fold for Collection {
    fn restarted(&self) -> Self {
        Self::default()
    }

    fn take_block(&mut self, block: &BlockDigest) {
        self.0.extend(block.transactions.iter().cloned());
    }

    fn start_height(&self) -> Height {
        Height(100)
    }

    fn owner(&self) -> String {
        "a collector".to_owned()
    }

    fn interest_blocks(&self) -> u32 {
        0
    }
}

#[tokio::test]
async fn a_programs_own_fold_gets_its_transactions_whole() {
    let mut net = Net::idle(2).await;
    let sent = mine_padded(&mut net, vec![vec![data(b"COV\xffits own frame")]]).await;
    let follower = reopened(&net, Collection::default()).await;
    assert_eq!(follower.ledger().0, sent);
}
