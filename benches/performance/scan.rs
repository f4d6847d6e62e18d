//! The auditor's scan of full blocks. They come from a stand-in that has its answers ready, so that
//! no node's own time flatters the ratio.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::body::Bytes;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, Block, Network, OutPoint, Transaction, TxIn, TxOut, Txid, Witness, absolute,
    transaction,
};
use covenant_chain::{Follower, Node};
use covenant_protocol::Height;
use serde_json::{Value, json};

use crate::bonds::Bonds;
use crate::median;

const BLOCKS: u32 = 40;
/// Of two inputs and two outputs, which fill a block.
const PAYMENTS: usize = 4_700;

fn payment(output: &TxOut) -> Transaction {
    let input = || TxIn {
        previous_output: OutPoint::new(Txid::hash(&fastrand::u64(..).to_le_bytes()), 0),
        witness: Witness::from_slice(&[vec![7; 64]]),
        ..TxIn::default()
    };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input(), input()],
        output: vec![output.clone(); 2],
    }
}

/// By method and first parameter.
fn answers(first: Height, output: &TxOut) -> HashMap<String, Bytes> {
    let mut block = bitcoin::constants::genesis_block(Network::Regtest);
    let mut answers = HashMap::new();
    let mut answer = |call: String, result: Value| {
        answers.insert(call, json!({"result": result}).to_string().into())
    };
    for height in first.0..first.0 + BLOCKS {
        block.header.prev_blockhash = block.block_hash();
        block
            .txdata
            .splice(1.., (0..PAYMENTS).map(|_| payment(output)));
        block.header.merkle_root = block.compute_merkle_root().expect("it has transactions");
        assert!((3_900_000..=4_000_000).contains(&block.weight().to_wu()));
        let hash = json!(block.block_hash());
        answer(format!("getblock {hash}"), json!(serialize_hex(&block)));
        let info = json!({"chain": "regtest", "blocks": height, "headers": height, "bestblockhash": hash, "initialblockdownload": false});
        answer("getblockchaininfo null".into(), info);
        answer(format!("getblockhash {height}"), hash);
    }
    answer("getnetworkinfo null".into(), json!({"version": 300_000}));
    answers
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let bonds = Bonds::prepare(9).await?;
    let committee = bonds.devnet.committee();
    let output = TxOut {
        value: Amount::ONE_BTC,
        script_pubkey: bonds.validator.public().wallet_script(),
    };
    let first = committee.terms().start_height;
    let answers = Arc::new(answers(first, &output));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let node = Node::new(&listener.local_addr()?.to_string(), None, Network::Regtest)?;
    let serve = async move |Json(call): Json<Value>| {
        let method = call["method"].as_str().unwrap_or_default();
        let key = format!("{method} {}", call["params"][0]);
        answers[&key].clone()
    };
    let server =
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(serve)).into_future());

    let mut bare = Vec::new();
    let mut scans = Vec::new();
    for _ in 0..5 {
        let began = Instant::now();
        for height in first.0..first.0 + BLOCKS {
            let hex: String = node
                .call(
                    "getblock",
                    json!([node.block_hash(Height(height)).await?, 0]),
                )
                .await?;
            anyhow::ensure!(deserialize_hex::<Block>(&hex)?.txdata.len() > PAYMENTS);
        }
        bare.push(began.elapsed() / BLOCKS);
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut follower = Follower::open_cache(
            node.clone(),
            Arc::clone(committee),
            Some(&dir.path().join("index.sqlite")),
        )
        .await?;
        let began = Instant::now();
        anyhow::ensure!(follower.sync(|_, _| ()).await?.height == first.plus(BLOCKS - 1));
        scans.push(began.elapsed() / BLOCKS);
        follower.close().await;
    }
    server.abort();
    let bare = median(bare);
    let scan = median(scans);
    println!(
        "a full block takes {bare:.1?} to fetch and decode, and {scan:.1?} to scan: {:.2} x",
        scan.div_duration_f64(bare)
    );
    Ok(())
}
