//! The RPC methods for the node's chain and its blocks.

use std::collections::BTreeMap;

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Block, BlockHash, Network, Txid};
use covenant_protocol::{BlockRef, Height};
use serde::Deserialize;
use serde_json::json;

use crate::{ChainError, Node, RpcFailure};

/// The first version of Bitcoin Core that relays version 3 transactions.
const MIN_MAJOR_VERSION: u32 = 28;

/// A node whose headers lead its blocks by more than this is lagging. A smaller gap is a block in
/// transit.
const MAX_LAG_BLOCKS: u32 = 6;

/// The state of a node that has caught up.
#[derive(Debug, Clone, Copy)]
pub struct ChainInfo {
    /// Its best block.
    pub tip: BlockRef,
    /// The lowest block that it still has.
    pub first_stored: Height,
}

#[derive(Deserialize)]
struct BlockchainInfo {
    chain: String,
    blocks: Height,
    headers: Height,
    bestblockhash: BlockHash,
    initialblockdownload: bool,
    pruneheight: Option<Height>,
}

impl Node {
    async fn blockchain_info(&self) -> Result<BlockchainInfo, ChainError> {
        let info: BlockchainInfo = self.call("getblockchaininfo", json!([])).await?;
        if info.chain != self.network.to_core_arg() {
            return Err(ChainError::WrongNetwork {
                expected: self.network,
                found: info.chain,
            });
        }
        Ok(info)
    }

    /// Checks that the node is on the right network, and recent enough.
    pub(crate) async fn check(&self) -> Result<(), ChainError> {
        #[derive(Deserialize)]
        struct NetworkInfo {
            version: u32,
        }
        self.blockchain_info().await?;
        let info: NetworkInfo = self.call("getnetworkinfo", json!([])).await?;
        // Core reports version 28.1 as 280100.
        let major = info.version / 10_000;
        if major < MIN_MAJOR_VERSION {
            return Err(ChainError::TooOld(major));
        }
        Ok(())
    }

    /// Returns the node's tip. It fails if the node is on another network or has not caught up.
    pub async fn info(&self) -> Result<ChainInfo, ChainError> {
        let info = self.blockchain_info().await?;
        // A regtest node calls itself syncing whenever its last block is a day old.
        let syncing = info.initialblockdownload && self.network != Network::Regtest;
        if syncing || info.headers.since(info.blocks) > MAX_LAG_BLOCKS {
            return Err(ChainError::Behind(info.blocks, info.headers));
        }
        let tip = BlockRef {
            height: info.blocks,
            hash: info.bestblockhash,
        };
        Ok(ChainInfo {
            tip,
            first_stored: info.pruneheight.unwrap_or_default(),
        })
    }

    /// The hash of the block at `height`.
    pub async fn block_hash(&self, height: Height) -> Result<BlockHash, ChainError> {
        self.call("getblockhash", json!([height])).await
    }

    /// The block at `height`, checked against its hash.
    pub async fn block(&self, height: Height) -> Result<Block, ChainError> {
        let hash = self.block_hash(height).await?;
        let hex: String = match self.call("getblock", json!([hash, 0])).await {
            Err(error) if error.rpc_failure() == Some(RpcFailure::Pruned) => {
                return Err(ChainError::Pruned(height));
            }
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotDownloaded) => {
                return Err(ChainError::NotDownloaded(height));
            }
            answer => answer?,
        };
        match deserialize_hex::<Block>(&hex) {
            Ok(block) if block.block_hash() == hash && block.check_merkle_root() => Ok(block),
            _ => Err(ChainError::Garbled(
                "getblock",
                format!("this is not block {hash}"),
            )),
        }
    }

    /// The fee of each transaction in a block, where the node knows it.
    pub async fn block_fees(&self, hash: BlockHash) -> Result<BTreeMap<Txid, Amount>, ChainError> {
        #[derive(Deserialize)]
        struct Decoded {
            tx: Vec<Entry>,
        }
        #[derive(Deserialize)]
        struct Entry {
            txid: Txid,
            #[serde(default, with = "as_btc::opt")]
            fee: Option<Amount>,
        }
        let block: Decoded = self.call("getblock", json!([hash, 2])).await?;
        Ok(block
            .tx
            .into_iter()
            .filter_map(|entry| Some((entry.txid, entry.fee?)))
            .collect())
    }
}
