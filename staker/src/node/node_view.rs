//! Asking a node about the coins that a transaction spends, and about the rates that it demands.

use bitcoin::amount::serde::as_btc;
use bitcoin::{Amount, BlockHash, ScriptBuf, Transaction, TxIn, TxOut};
use covenant_chain::{ChainError, Node, fees};
use covenant_protocol::Height;
use serde::Deserialize;
use serde_json::json;

use crate::rules::draft_check::{CoinState, Minimums, NodeView, UnspentCoin};

/// The answer to `getmempoolinfo`. Its rates are for 1,000 vB.
#[derive(Deserialize)]
struct MempoolInfo {
    #[serde(with = "as_btc")]
    minrelaytxfee: Amount,
    #[serde(with = "as_btc")]
    mempoolminfee: Amount,
}

/// The answer to `gettxout`.
#[derive(Deserialize)]
struct Found {
    confirmations: u32,
    #[serde(with = "as_btc")]
    value: Amount,
    #[serde(rename = "scriptPubKey")]
    script: FoundScript,
    #[serde(default)]
    coinbase: bool,
}

#[derive(Deserialize)]
struct FoundScript {
    hex: ScriptBuf,
}

/// Gathers the facts on which it depends whether `node` takes `tx`.
pub(crate) async fn observe(tx: &Transaction, node: &Node) -> Result<NodeView, ChainError> {
    let tip = node.info().await?.tip;
    let minimums = minimums(node).await?;
    let mut coins = Vec::new();
    for input in &tx.input {
        coins.push(coin_state(input, tip.height, node).await?);
    }
    let has_time_lock = tx.lock_time.is_block_time()
        || tx.input.iter().any(|input| input.sequence.is_time_locked());
    let mut median_time = None;
    if has_time_lock {
        median_time = median_time_of(tip.hash, node).await?;
    }
    Ok(NodeView {
        tip: tip.height,
        median_time,
        minimums,
        coins,
    })
}

/// `None` if the node does not tell, as a hosted one may not.
async fn minimums(node: &Node) -> Result<Option<Minimums>, ChainError> {
    match node.call::<MempoolInfo>("getmempoolinfo", json!([])).await {
        Ok(info) => Ok(Some(Minimums {
            relay: fees::from_amount_per_kvb(info.minrelaytxfee),
            mempool: fees::from_amount_per_kvb(info.mempoolminfee),
        })),
        Err(error) if error.is_outage() => Err(error),
        Err(_) => Ok(None),
    }
}

async fn coin_state(input: &TxIn, tip: Height, node: &Node) -> Result<CoinState, ChainError> {
    let coin = input.previous_output;
    let with_mempool = true;
    let params = json!([coin.txid, coin.vout, with_mempool]);
    let Some(found) = node.call::<Option<Found>>("gettxout", params).await? else {
        // The coin is gone either way, and the spender only makes the message clearer.
        let spender = node.spender(coin).await.unwrap_or_default();
        return Ok(spender.map_or(CoinState::Missing, CoinState::SpentInMempool));
    };
    let mut start_time = None;
    if input.sequence.is_time_locked() {
        let block_before = node.block_hash(tip.minus(found.confirmations)).await?;
        start_time = median_time_of(block_before, node).await?;
    }
    Ok(CoinState::Unspent(UnspentCoin {
        output: TxOut {
            value: found.value,
            script_pubkey: found.script.hex,
        },
        confirmations: found.confirmations,
        is_coinbase: found.coinbase,
        start_time,
    }))
}

async fn median_time_of(block: BlockHash, node: &Node) -> Result<Option<u32>, ChainError> {
    #[derive(Deserialize)]
    struct Header {
        mediantime: Option<u32>,
    }
    let header: Header = node.call("getblockheader", json!([block])).await?;
    Ok(header.mediantime)
}
