//! The RPC methods for blocks, fees and sending, with Bitcoin Core's quirks handled once.

use std::collections::BTreeMap;

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, Block, BlockHash, Network, Transaction, Txid};
use covenant_protocol::{BlockRef, Height};
use serde::Deserialize;
use serde_json::json;

use crate::{ChainError, Node};

const MISC_ERROR: i64 = -1;
const VERIFY_ERROR: i64 = -25;
const VERIFY_REJECTED: i64 = -26;
const ALREADY_CONFIRMED: i64 = -27;

/// More headers than blocks by this much is a node that lags, not a block in transit.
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

/// What `tx` pays to `OP_RETURN`. Core refuses to relay more than the caller names.
fn burned(tx: &Transaction) -> Amount {
    tx.output
        .iter()
        .filter(|output| output.script_pubkey.is_op_return())
        .map(|output| output.value)
        .sum()
}

fn btc(amount: Amount) -> String {
    amount.to_string_in(bitcoin::Denomination::Bitcoin)
}

fn sat_per_vbyte(per_kvb: Amount) -> u64 {
    per_kvb.to_sat().div_ceil(1_000)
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

    pub(crate) async fn check(&self) -> Result<(), ChainError> {
        #[derive(Deserialize)]
        struct NetworkInfo {
            version: u32,
        }
        self.blockchain_info().await?;
        let major = self
            .call::<NetworkInfo>("getnetworkinfo", json!([]))
            .await?
            .version
            / 10_000;
        if major < 28 {
            Err(ChainError::TooOld(major))
        } else {
            Ok(())
        }
    }

    /// The node's tip. An error if it is on another network or has not caught up.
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
        let hex: String =
            self.call("getblock", json!([hash, 0]))
                .await
                .map_err(|error| match error {
                    ChainError::Rpc {
                        code: MISC_ERROR,
                        message,
                        ..
                    } if message.contains("pruned") => ChainError::Pruned(height),
                    other => other,
                })?;
        let block = deserialize_hex::<Block>(&hex)
            .ok()
            .filter(|block| block.block_hash() == hash && block.check_merkle_root());
        block.ok_or_else(|| ChainError::Garbled("getblock", format!("this is not block {hash}")))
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

    /// The rate in sat/vB for confirmation within `blocks`: the node's estimate if it has one, and never
    /// below what its mempool takes.
    pub async fn fee_rate(&self, blocks: u32) -> Result<u64, ChainError> {
        #[derive(Deserialize)]
        struct Estimate {
            #[serde(default, with = "as_btc::opt")]
            feerate: Option<Amount>,
        }
        #[derive(Deserialize)]
        struct Mempool {
            #[serde(with = "as_btc")]
            mempoolminfee: Amount,
        }
        let estimate = match self
            .call::<Estimate>("estimatesmartfee", json!([blocks.clamp(1, 1_008)]))
            .await
        {
            Ok(estimate) => estimate.feerate,
            // A node may run without estimation.
            Err(ChainError::Rpc { .. }) => None,
            Err(error) => return Err(error),
        };
        let floor = self
            .call::<Mempool>("getmempoolinfo", json!([]))
            .await?
            .mempoolminfee;
        Ok(sat_per_vbyte(estimate.unwrap_or_default().max(floor)).max(1))
    }

    /// Why the mempool would not take `tx`, or `None` if it would.
    pub async fn objection(&self, tx: &Transaction) -> Result<Option<String>, ChainError> {
        #[derive(Deserialize)]
        struct Tested {
            #[serde(rename = "reject-reason")]
            reason: Option<String>,
        }
        let [tested]: [Tested; 1] = self
            .call("testmempoolaccept", json!([[serialize_hex(tx)]]))
            .await?;
        Ok(tested.reason)
    }

    /// Sends `tx`, allowing exactly what it burns. One that the node has already is no error.
    pub async fn broadcast(&self, tx: &Transaction) -> Result<Txid, ChainError> {
        match self
            .call(
                "sendrawtransaction",
                json!([serialize_hex(tx), null, btc(burned(tx))]),
            )
            .await
        {
            Err(ChainError::Rpc {
                code: ALREADY_CONFIRMED,
                ..
            }) => Ok(tx.compute_txid()),
            Err(ChainError::Rpc {
                code: VERIFY_ERROR | VERIFY_REJECTED,
                message,
                ..
            }) => Err(ChainError::Rejected(message)),
            other => other,
        }
    }

    /// Sends a parent with the child that pays for it.
    pub async fn broadcast_package(
        &self,
        parent: &Transaction,
        child: &Transaction,
    ) -> Result<(), ChainError> {
        #[derive(Deserialize)]
        struct Submitted {
            package_msg: String,
            #[serde(rename = "tx-results", default)]
            results: BTreeMap<String, Outcome>,
        }
        #[derive(Deserialize)]
        struct Outcome {
            error: Option<String>,
        }
        let params = json!([
            [serialize_hex(parent), serialize_hex(child)],
            null,
            btc(burned(parent))
        ]);
        let submitted: Submitted = match self.call("submitpackage", params).await {
            Err(ChainError::Rpc {
                code: VERIFY_ERROR,
                message,
                ..
            }) => {
                return Err(ChainError::Rejected(message));
            }
            other => other?,
        };
        // A rejected package is a successful call.
        if submitted.package_msg == "success" {
            return Ok(());
        }
        let errors = submitted
            .results
            .into_values()
            .filter_map(|outcome| outcome.error);
        Err(ChainError::Rejected(
            std::iter::once(submitted.package_msg)
                .chain(errors)
                .collect::<Vec<_>>()
                .join("; "),
        ))
    }
}
