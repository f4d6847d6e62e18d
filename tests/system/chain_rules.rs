//! One suite of Bitcoin's rules for the embedded chain and for Bitcoin Core, so that the two cannot
//! drift apart.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::script::PushBytesBuf;
use bitcoin::transaction::Version;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, Sequence, Transaction, TxOut};
use covenant_chain::{ChainError, Coin, Node, spend};
use covenant_devnet::Faucet;
use covenant_protocol::Height;
use serde_json::{Value, json};

use crate::rig::*;

const FLAGS: &[&str] = &["-datacarriersize=83"];

/// Core's error code for a transaction whose outputs are in the UTXO set already.
const ALREADY_IN_UTXO_SET: i64 = -27;

/// Spends a coin of `key(1)` back to that key. `change` edits the transaction before it is signed.
fn paying(coin: Coin, fee_sat: u64, change: impl FnOnce(&mut Transaction)) -> Transaction {
    let output = |value| TxOut {
        value,
        script_pubkey: key(1).public().wallet_script(),
    };
    let rest = coin.value - Amount::from_sat(fee_sat);
    let mut tx = spend(&key(1), &[coin], vec![output(rest)]);
    change(&mut tx);
    key(1)
        .sign_wallet_inputs(tx, &[output(coin.value)])
        .unwrap()
}

fn unchanged(_: &mut Transaction) {}

/// Makes a transaction version 3, for which the rules of BIP 431 (TRUC) hold.
fn truc(tx: &mut Transaction) {
    tx.version = Version(3);
}

/// Sends the first output's coins to an `OP_RETURN`.
fn burning(tx: &mut Transaction) {
    tx.output[0].script_pubkey = data_output(20).script_pubkey;
}

fn data_output(bytes: usize) -> TxOut {
    let data = PushBytesBuf::try_from(vec![0; bytes]).unwrap();
    TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(data),
    }
}

fn first_output(tx: &Transaction) -> Coin {
    Coin {
        outpoint: OutPoint::new(tx.compute_txid(), 0),
        value: tx.output[0].value,
    }
}

#[track_caller]
fn assert_rejected<T: std::fmt::Debug>(answer: Result<T, ChainError>, reason: &str) {
    assert!(
        matches!(&answer, Err(ChainError::Rejected(cause)) if cause.contains(reason)),
        "expected {reason}: {answer:?}"
    );
}

/// Runs each part on the state that the one before has left.
async fn suite(bitcoin: Bitcoin) {
    let node = &bitcoin.node;
    let mut faucet = Faucet::new(node.clone()).await.unwrap();
    let script = key(1).public().wallet_script();
    let coin = faucet.pay_to(script, Amount::ONE_BTC).await.unwrap();
    let height = check_confirmation(node, &faucet, coin).await;
    check_invalid_transactions(node, coin, height).await;
    check_data_and_burn_limits(node, coin).await;
    let winner = check_packages_and_replacement(node, coin).await;
    check_mining_and_reorg(node, &faucet, coin, &winner).await;
    check_coinbase_maturity(node, &faucet).await;
    check_access(&bitcoin).await;
}

/// Mines `coin`, and returns the height of its block.
async fn check_confirmation(node: &Node, faucet: &Faucet, coin: Coin) -> Height {
    // Version 3 cannot spend an unconfirmed coin of another version.
    assert_rejected(node.broadcast(&paying(coin, 500, truc)).await, "TRUC");
    let unconfirmed = node.utxo(coin.outpoint, true).await.unwrap().unwrap();
    assert_eq!(unconfirmed.height, None);
    faucet.mine(1).await.unwrap();
    let height = node.info().await.unwrap().tip.height;
    let confirmed = node.utxo(coin.outpoint, false).await.unwrap().unwrap();
    assert_eq!(confirmed.height, Some(height));
    height
}

async fn check_invalid_transactions(node: &Node, coin: Coin, tip: Height) {
    let overspent = paying(coin, 500, |tx| tx.output[0].value = Amount::MAX_MONEY);
    let free = paying(coin, 0, unchanged);
    let too_young = paying(coin, 500, |tx| {
        tx.input[0].sequence = Sequence::from_height(2)
    });
    let too_early = paying(coin, 500, |tx| {
        tx.lock_time = LockTime::from_consensus(tip.0 + 1)
    });
    let no_such_coin = paying(coin, 500, |tx| tx.input[0].previous_output.vout = 7);
    let tiny = paying(coin, 500, |tx| tx.output = vec![data_output(0)]);
    let dust = paying(coin, 500, |tx| tx.output[0].value = Amount::from_sat(329));
    // A Taproot signature covers the amount that is spent.
    let misstated = Coin {
        value: coin.value / 2,
        ..coin
    };
    let badly_signed = paying(misstated, 500, unchanged);
    for (tx, reason) in [
        (overspent, "in-belowout"),
        (free, "min relay fee"),
        (too_young, "non-BIP68-final"),
        (too_early, "non-final"),
        (no_such_coin, "missingorspent"),
        (tiny, "tx-size-small"),
        (badly_signed, "script-verify-flag-failed"),
        (dust, "dust"),
    ] {
        assert_rejected(node.broadcast(&tx).await, reason);
    }
}

async fn check_data_and_burn_limits(node: &Node, coin: Coin) {
    let objection_to = async |bytes| {
        let tx = paying(coin, 500, |tx| tx.output.push(data_output(bytes)));
        node.objection(&tx).await.unwrap()
    };
    assert_eq!(objection_to(80).await, None);
    // The reason depends on Core's version.
    let objection = objection_to(81).await;
    assert!(
        matches!(objection.as_deref(), Some("datacarrier" | "scriptpubkey")),
        "{objection:?}"
    );

    let burn = serialize_hex(&paying(coin, 500, burning));
    for (method, params) in [
        ("sendrawtransaction", json!([burn])),
        ("submitpackage", json!([[burn]])),
    ] {
        let error = node.call::<Value>(method, params).await.unwrap_err();
        assert!(error.to_string().contains("maxburnamount"), "{error}");
    }
}

/// Returns the spend of `coin` that is left in the mempool. It pays 2,000 sat.
async fn check_packages_and_replacement(node: &Node, coin: Coin) -> Transaction {
    // A parent that pays nothing gets in only with a child that pays for both (CPFP).
    let parent = paying(coin, 0, truc);
    let poor_child = paying(first_output(&parent), 1, truc);
    assert_rejected(
        node.broadcast_package(&parent, &poor_child).await,
        "min relay fee",
    );
    let child = paying(first_output(&parent), 500, truc);
    node.broadcast_package(&parent, &child).await.unwrap();
    let grandchild = paying(first_output(&child), 500, truc);
    assert_rejected(node.broadcast(&grandchild).await, "TRUC");

    // A replacement (RBF) must pay more than all that it evicts.
    let same_fee = paying(coin, 500, burning);
    assert_rejected(node.broadcast(&same_fee).await, "insufficient fee");
    assert_eq!(
        node.spender(coin.outpoint).await.unwrap(),
        Some(parent.compute_txid())
    );
    let winner = paying(coin, 2_000, unchanged);
    let txid = node.broadcast(&winner).await.unwrap();
    assert!(!node.in_mempool(child.compute_txid()).await.unwrap());
    assert!(!node.is_unspent(coin.outpoint).await.unwrap());
    assert_eq!(
        node.mempool_transaction(txid).await.unwrap(),
        Some((winner.clone(), Amount::from_sat(2_000)))
    );
    winner
}

async fn check_mining_and_reorg(node: &Node, faucet: &Faucet, coin: Coin, winner: &Transaction) {
    let txid = winner.compute_txid();
    let tip_before = node.info().await.unwrap().tip;
    faucet.mine(1).await.unwrap();
    let block = node.info().await.unwrap().tip.hash;
    assert_eq!(
        node.block_fees(block).await.unwrap(),
        [(txid, Amount::from_sat(2_000))].into()
    );
    assert_eq!(node.spender(coin.outpoint).await.unwrap(), None);
    let again = node
        .call::<Value>("sendrawtransaction", json!([serialize_hex(winner)]))
        .await;
    assert!(
        matches!(
            again,
            Err(ChainError::Rpc {
                code: ALREADY_IN_UTXO_SET,
                ..
            })
        ),
        "{again:?}"
    );
    let double_spend = paying(coin, 500, burning);
    assert_rejected(node.broadcast(&double_spend).await, "missingorspent");
    let coins = node.scan(&[key(1).public().wallet_script()]).await.unwrap();
    assert_eq!(coins[0].outpoint, first_output(winner).outpoint);

    node.call::<Value>("invalidateblock", json!([block]))
        .await
        .unwrap();
    assert_eq!(node.info().await.unwrap().tip, tip_before);
    assert!(node.in_mempool(txid).await.unwrap());
}

async fn check_coinbase_maturity(node: &Node, faucet: &Faucet) {
    let height = node.info().await.unwrap().tip.height.next();
    node.call::<Value>("generatetoaddress", json!([99, address(1)]))
        .await
        .unwrap();
    let block = node.block(height).await.unwrap();
    let spend = paying(first_output(&block.txdata[0]), 500, unchanged);
    assert_rejected(node.broadcast(&spend).await, "premature-spend-of-coinbase");
    faucet.mine(1).await.unwrap();
    node.broadcast(&spend).await.unwrap();
}

async fn check_access(bitcoin: &Bitcoin) {
    let url = &bitcoin.access.url;
    let on_signet = Node::connect(url, bitcoin.access.cookie.as_deref(), Network::Signet).await;
    assert!(matches!(on_signet, Err(ChainError::WrongNetwork { .. })));
    let without_cookie = Node::connect(url, None, Network::Regtest).await;
    assert!(matches!(without_cookie, Err(ChainError::Unauthorized)));
}

#[tokio::test]
async fn the_embedded_chain_keeps_the_rules() {
    suite(Bitcoin::embedded(FLAGS).await).await;
}

mod needs_core {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Bitcoin Core"]
    async fn bitcoin_core_keeps_the_same_rules() {
        suite(Bitcoin::core(FLAGS).await).await;
    }
}
