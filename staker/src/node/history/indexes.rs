//! The RPC methods of Bitcoin Core's optional indexes.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{BlockHash, OutPoint, ScriptBuf, Transaction, Txid};
use covenant_chain::{ChainError, Node, RpcFailure};
use covenant_protocol::{BlockRef, Height};
use serde::Deserialize;
use serde_json::json;

use crate::rules::status::search::Search;

/// The indexes that a node has finished building.
#[derive(Debug, Default)]
pub(super) struct Indexes {
    /// `txospenderindex`, which Core has from version 31.
    pub(super) has_spenders: bool,
    /// `txindex`.
    pub(super) has_transactions: bool,
    /// The last block in `blockfilterindex`.
    pub(super) filters_up_to: Option<Height>,
}

impl Indexes {
    /// A node that does not tell has none.
    pub(super) async fn of(node: &Node) -> Self {
        #[derive(Deserialize)]
        struct Listed {
            txospenderindex: Option<Index>,
            txindex: Option<Index>,
            #[serde(rename = "basic block filter index")]
            filters: Option<Index>,
        }
        #[derive(Deserialize)]
        struct Index {
            synced: bool,
            best_block_height: Height,
        }
        let Ok(listed) = node.call::<Listed>("getindexinfo", json!([])).await else {
            return Self::default();
        };
        let built = |index: Option<Index>| index.filter(|index| index.synced);
        Self {
            has_spenders: built(listed.txospenderindex).is_some(),
            has_transactions: built(listed.txindex).is_some(),
            filters_up_to: built(listed.filters).map(|index| index.best_block_height),
        }
    }
}

/// The block with this hash. `None` if a reorg has replaced it, which an index need not notice.
async fn active_block(node: &Node, hash: BlockHash) -> Result<Option<BlockRef>, ChainError> {
    #[derive(Deserialize)]
    struct Header {
        height: Height,
        confirmations: i64,
    }
    let header: Header = node.call("getblockheader", json!([hash])).await?;
    let height = header.height;
    Ok((header.confirmations > 0).then_some(BlockRef { height, hash }))
}

fn decode(method: &'static str, hex: &str) -> Result<Transaction, ChainError> {
    deserialize_hex(hex).map_err(|error| ChainError::Garbled(method, error.to_string()))
}

/// Tells `search` what has spent each of the coins that it watches.
pub(super) async fn ask_spender_index(
    node: &Node,
    search: &mut Search<'_>,
) -> Result<(), ChainError> {
    const METHOD: &str = "gettxspendingprevout";
    #[derive(Deserialize)]
    struct Spent {
        txid: Txid,
        vout: u32,
        spendingtx: Option<String>,
        blockhash: Option<BlockHash>,
    }
    let coins = search.watched_coins();
    let name = |coin: &OutPoint| json!({"txid": coin.txid, "vout": coin.vout});
    let named: Vec<_> = coins.iter().map(name).collect();
    let options = json!({"mempool_only": false, "return_spending_tx": true});
    let answers: Vec<Spent> = node.call(METHOD, json!([named, options])).await?;
    let mut is_whole = answers.len() == coins.len();
    let mut last_spender = None;
    for spent in answers {
        // A funding with many coins is the answer for each of them.
        let Some(hash) = spent.blockhash.filter(|_| spent.spendingtx != last_spender) else {
            continue;
        };
        let tx = decode(METHOD, spent.spendingtx.as_deref().unwrap_or_default())?;
        match active_block(node, hash).await? {
            Some(block) => search.see_spend(OutPoint::new(spent.txid, spent.vout), &tx, block),
            None => is_whole = false,
        }
        last_spender = spent.spendingtx;
    }
    if is_whole {
        search.see_all_of_index();
    }
    Ok(())
}

/// Tells `search` the block of each clue that it needs. Returns the scripts of those coins of the
/// funding that it has come across, with which a filter finds their spender.
pub(super) async fn ask_txindex(
    node: &Node,
    search: &mut Search<'_>,
) -> Result<Vec<ScriptBuf>, ChainError> {
    const METHOD: &str = "getrawtransaction";
    #[derive(Deserialize)]
    struct Found {
        hex: String,
        blockhash: Option<BlockHash>,
    }
    let mut scripts = Vec::new();
    let mut is_whole = true;
    for txid in search.clues() {
        if !search.needs(txid) {
            continue;
        }
        let found: Found = match node.call(METHOD, json!([txid, 1])).await {
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotFound) => continue,
            answer => answer?,
        };
        let Some(hash) = found.blockhash else {
            continue;
        };
        match active_block(node, hash).await? {
            Some(block) => search.see_txid(txid, block),
            None => is_whole = false,
        }
        let outputs = decode(METHOD, &found.hex)?.output;
        for coin in search.gone_coins().iter().filter(|coin| coin.txid == txid) {
            let output = outputs.get(coin.vout as usize);
            scripts.extend(output.map(|output| output.script_pubkey.clone()));
        }
    }
    if is_whole {
        search.see_all_of_index();
    }
    Ok(scripts)
}

/// The heights from `first` to `last` whose filters match one of `scripts`, in ascending order.
pub(super) async fn scan_filters(
    node: &Node,
    scripts: &[ScriptBuf],
    first: Height,
    last: Height,
) -> Result<Vec<Height>, ChainError> {
    #[derive(Deserialize)]
    struct Scan {
        relevant_blocks: Vec<BlockHash>,
    }
    let describe = |script: &ScriptBuf| format!("raw({script:x})");
    let descriptors: Vec<_> = scripts.iter().map(describe).collect();
    let params = json!(["start", descriptors, first, last]);
    let scan: Scan = node.call("scanblocks", params).await?;
    let mut heights = Vec::new();
    for hash in scan.relevant_blocks {
        heights.extend(active_block(node, hash).await?.map(|block| block.height));
    }
    Ok(heights)
}
