//! One suite for the embedded chain and Bitcoin Core, so that they cannot drift.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, Sequence, Transaction, TxOut, absolute};
use covenant_chain::{ChainError, Coin, Node, spend};
use covenant_devnet::Faucet;
use serde_json::{Value, json};

use crate::rig::*;

fn paying(coin: Coin, fee_sat: u64, change: impl FnOnce(&mut Transaction)) -> Transaction {
    let output = |value| TxOut {
        value,
        script_pubkey: key(1).public().wallet_script(),
    };
    let mut tx = spend(
        &key(1),
        &[coin],
        vec![output(coin.value - Amount::from_sat(fee_sat))],
    );
    change(&mut tx);
    key(1)
        .sign_wallet_inputs(tx, &[output(coin.value)])
        .unwrap()
}

fn first(tx: &Transaction) -> Coin {
    Coin {
        outpoint: OutPoint::new(tx.compute_txid(), 0),
        value: tx.output[0].value,
    }
}

async fn rejects(node: &Node, tx: &Transaction, reason: &str) {
    let answer = node.broadcast(tx).await;
    assert!(
        matches!(&answer, Err(ChainError::Rejected(cause)) if cause.contains(reason)),
        "expected {reason}: {answer:?}"
    );
}

async fn suite(bitcoin: Bitcoin) {
    let node = &bitcoin.node;
    let mut faucet = Faucet::new(bitcoin.node.clone()).await.unwrap();
    let coin = faucet
        .pay_to(key(1).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    let truc = |tx: &mut Transaction| tx.version = Version(3);
    rejects(node, &paying(coin, 500, truc), "TRUC").await;
    assert_eq!(
        node.utxo(coin.outpoint, true)
            .await
            .unwrap()
            .unwrap()
            .height,
        None
    );
    faucet.mine(1).await.unwrap();
    let tip = node.info().await.unwrap().tip;
    assert_eq!(
        node.utxo(coin.outpoint, false)
            .await
            .unwrap()
            .unwrap()
            .height,
        Some(tip.height)
    );

    let data = |len: usize| TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(
            <&bitcoin::script::PushBytes>::try_from(&vec![0; len][..]).unwrap(),
        ),
    };
    rejects(
        node,
        &paying(coin, 500, |tx| tx.output[0].value = Amount::MAX_MONEY),
        "in-belowout",
    )
    .await;
    rejects(node, &paying(coin, 0, |_| ()), "min relay fee").await;
    rejects(
        node,
        &paying(coin, 500, |tx| {
            tx.input[0].sequence = Sequence::from_height(2)
        }),
        "non-BIP68-final",
    )
    .await;
    rejects(
        node,
        &paying(coin, 500, |tx| {
            tx.lock_time = absolute::LockTime::from_consensus(tip.height.0 + 1)
        }),
        "non-final",
    )
    .await;
    rejects(
        node,
        &paying(coin, 500, |tx| tx.input[0].previous_output.vout = 7),
        "missingorspent",
    )
    .await;
    rejects(
        node,
        &paying(coin, 500, |tx| tx.output = vec![data(0)]),
        "tx-size-small",
    )
    .await;
    rejects(
        node,
        &paying(
            Coin {
                value: coin.value / 2,
                ..coin
            },
            500,
            |_| (),
        ),
        "script-verify-flag-failed",
    )
    .await;
    rejects(
        node,
        &paying(coin, 500, |tx| tx.output[0].value = Amount::from_sat(329)),
        "dust",
    )
    .await;
    assert_eq!(
        node.objection(&paying(coin, 500, |tx| tx.output.push(data(80))))
            .await
            .unwrap(),
        None
    );
    let large = node
        .objection(&paying(coin, 500, |tx| tx.output.push(data(81))))
        .await
        .unwrap();
    assert!(matches!(
        large.as_deref(),
        Some("datacarrier" | "scriptpubkey")
    ));
    let burn = paying(coin, 500, |tx| {
        tx.output[0].script_pubkey = data(20).script_pubkey
    });
    for (method, params) in [
        ("sendrawtransaction", json!([serialize_hex(&burn)])),
        ("submitpackage", json!([[serialize_hex(&burn)]])),
    ] {
        assert!(
            node.call::<Value>(method, params)
                .await
                .unwrap_err()
                .to_string()
                .contains("maxburnamount")
        );
    }

    // Version 3: a package, no grandchild, and no replacement at the same fee.
    let parent = paying(coin, 0, truc);
    assert!(matches!(
        node.broadcast_package(&parent, &paying(first(&parent), 1, truc))
            .await,
        Err(ChainError::Rejected(_))
    ));
    let child = paying(first(&parent), 500, truc);
    node.broadcast_package(&parent, &child).await.unwrap();
    rejects(node, &paying(first(&child), 500, truc), "TRUC").await;
    rejects(node, &burn, "insufficient fee").await;
    assert_eq!(
        node.spender(coin.outpoint).await.unwrap(),
        Some(parent.compute_txid())
    );
    let winner = paying(coin, 2_000, |_| ());
    let txid = node.broadcast(&winner).await.unwrap();
    assert!(
        !node.in_mempool(child.compute_txid()).await.unwrap()
            && !node.is_unspent(coin.outpoint).await.unwrap()
    );
    assert_eq!(
        node.mempool_transaction(txid).await.unwrap(),
        Some((winner.clone(), Amount::from_sat(2_000)))
    );

    faucet.mine(1).await.unwrap();
    let hash = node.info().await.unwrap().tip.hash;
    assert_eq!(
        node.block_fees(hash).await.unwrap(),
        [(txid, Amount::from_sat(2_000))].into()
    );
    assert_eq!(node.spender(coin.outpoint).await.unwrap(), None);
    let again = node
        .call::<Value>("sendrawtransaction", json!([serialize_hex(&winner)]))
        .await;
    assert!(matches!(again, Err(ChainError::Rpc { code: -27, .. })));
    rejects(node, &burn, "missingorspent").await;
    assert_eq!(
        node.scan(&[key(1).public().wallet_script()]).await.unwrap()[0].outpoint,
        first(&winner).outpoint
    );
    node.call::<Value>("invalidateblock", json!([hash]))
        .await
        .unwrap();
    assert!(node.info().await.unwrap().tip == tip && node.in_mempool(txid).await.unwrap());

    node.call::<Value>(
        "generatetoaddress",
        json!([99, key(1).public().wallet_address(Network::Regtest)]),
    )
    .await
    .unwrap();
    let coinbase = node
        .block(tip.height.next())
        .await
        .unwrap()
        .txdata
        .remove(0);
    rejects(
        node,
        &paying(first(&coinbase), 500, |_| ()),
        "premature-spend-of-coinbase",
    )
    .await;
    faucet.mine(1).await.unwrap();
    node.broadcast(&paying(first(&coinbase), 500, |_| ()))
        .await
        .unwrap();

    let url = &bitcoin.access.url;
    let cookie = bitcoin.access.cookie.as_deref();
    assert!(matches!(
        Node::connect(url, cookie, Network::Signet).await,
        Err(ChainError::WrongNetwork { .. })
    ));
    assert!(matches!(
        Node::connect(url, None, Network::Regtest).await,
        Err(ChainError::Unauthorized)
    ));
}

#[tokio::test]
async fn the_embedded_chain_keeps_the_rules() {
    suite(Bitcoin::embedded(&["-datacarriersize=83"]).await).await;
}

#[tokio::test]
async fn bitcoin_core_keeps_the_same_rules() {
    if let Some(core) = Bitcoin::core(&["-datacarriersize=83"]).await {
        suite(core).await;
    }
}
