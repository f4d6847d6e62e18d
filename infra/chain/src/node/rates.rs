//! The RPC methods for fee rates, and for the fees that a replacement must outbid.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bitcoin::amount::serde::as_btc;
use bitcoin::{Amount, BlockHash, FeeRate, SignedAmount, Txid, Weight};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::fees::{self, Descendants, FeeRates, ONE_SAT_PER_VBYTE, Paid, RECENT_BLOCKS};
use crate::{ChainError, Node, RpcFailure};

/// The longest confirmation target that `estimatesmartfee` accepts.
const MAX_TARGET_BLOCKS: u32 = 1_008;

/// What the blocks up to one tip paid.
#[derive(Clone, Copy)]
struct RecentRate {
    tip: BlockHash,
    rate: Option<FeeRate>,
}

/// The last [`RecentRate`], which a client's clones share. A node must read six blocks from its
/// disk to tell it, and daemons ask for fee rates every few seconds.
#[derive(Clone, Default)]
pub(super) struct RecentRateCache(Arc<Mutex<Option<RecentRate>>>);

impl RecentRateCache {
    fn lock(&self) -> MutexGuard<'_, Option<RecentRate>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The answer to `getmempoolinfo`. Its rates are for 1,000 vB.
#[derive(Deserialize)]
struct MempoolInfo {
    #[serde(with = "as_btc")]
    mempoolminfee: Amount,
    #[serde(default, with = "as_btc::opt")]
    incrementalrelayfee: Option<Amount>,
    /// In spite of its name, this is in vbytes.
    #[serde(default)]
    bytes: u64,
}

impl MempoolInfo {
    fn incremental(&self) -> FeeRate {
        self.incrementalrelayfee
            .map_or(ONE_SAT_PER_VBYTE, fees::from_amount_per_kvb)
    }
}

/// The answer to `getmempoolentry`. Each total for the descendants includes the transaction itself.
/// A node that leaves them out is taken to know of none.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    vsize: u32,
    descendantcount: u32,
    descendantsize: u32,
    fees: EntryFees,
}

/// `prioritisetransaction` can make either of these negative.
#[derive(Default, Deserialize)]
#[serde(default)]
struct EntryFees {
    #[serde(with = "as_btc")]
    modified: SignedAmount,
    #[serde(with = "as_btc")]
    descendant: SignedAmount,
}

impl Entry {
    fn descendants(&self) -> Descendants {
        let fee = self.fees.descendant.checked_sub(self.fees.modified);
        let fee = fee.and_then(|fee| fee.to_unsigned().ok());
        Descendants {
            count: self.descendantcount.saturating_sub(1) as usize,
            vbytes: self.descendantsize.saturating_sub(self.vsize).into(),
            fee: fee.unwrap_or_default().min(Amount::MAX_MONEY),
        }
    }
}

impl Node {
    /// The rate in sat/vB, rounded up, for confirmation within `blocks`.
    ///
    /// This is the node's fee estimate if it has one, and never less than its mempool accepts. If
    /// it has no estimate or hardly any mempool, the rate is also what recent blocks paid.
    pub async fn fee_rate(&self, blocks: u32) -> Result<u64, ChainError> {
        let rates = self.fee_rates(blocks).await?;
        Ok(fees::to_sat_per_vbyte(rates.market()))
    }

    /// The node's fee estimate for confirmation within `blocks`, the rates that its mempool
    /// demands, and if need be what recent blocks paid.
    #[doc(hidden)]
    pub async fn fee_rates(&self, blocks: u32) -> Result<FeeRates, ChainError> {
        let mut rates = self.mempool_rates(blocks).await?;
        if rates.needs_blocks() {
            // A slash must not fail because the node was too busy for this.
            rates.recent = self.recent_rate().await.unwrap_or_default();
        }
        Ok(rates)
    }

    /// As [`Self::fee_rates`], for a caller that fills in the recent blocks itself.
    pub(crate) async fn mempool_rates(&self, blocks: u32) -> Result<FeeRates, ChainError> {
        let estimate = self.estimate(blocks).await?;
        let mempool = self.mempool_info().await?;
        Ok(FeeRates {
            estimate,
            mempool_minimum: fees::from_amount_per_kvb(mempool.mempoolminfee),
            mempool_vbytes: mempool.bytes,
            incremental: mempool.incremental(),
            recent: None,
        })
    }

    /// What the latest blocks paid, if they were busy and the node tells.
    async fn recent_rate(&self) -> Result<Option<FeeRate>, ChainError> {
        #[derive(Deserialize)]
        struct Chain {
            blocks: u32,
            bestblockhash: BlockHash,
        }
        let chain: Option<Chain> = self.call_optional("getblockchaininfo", json!([])).await?;
        let Some(chain) = chain else {
            return Ok(None);
        };
        let tip = chain.bestblockhash;
        let known = *self.recent_rate.lock();
        if let Some(known) = known.filter(|known| known.tip == tip) {
            return Ok(known.rate);
        }
        let rate = fees::recent_rate(self.latest_blocks(chain.blocks).await?);
        *self.recent_rate.lock() = Some(RecentRate { tip, rate });
        Ok(rate)
    }

    /// The fees and sizes of the blocks from `tip` down, as far as the node tells them.
    async fn latest_blocks(&self, tip: u32) -> Result<Vec<Paid>, ChainError> {
        #[derive(Deserialize)]
        struct Stats {
            totalfee: u64,
            total_weight: u32,
        }
        let mut blocks = Vec::new();
        for height in (1..=tip).rev().take(RECENT_BLOCKS as usize) {
            let params = json!([height, ["totalfee", "total_weight"]]);
            let Some(stats) = self.call_optional::<Stats>("getblockstats", params).await? else {
                break;
            };
            blocks.push(Paid {
                fee: Amount::from_sat(stats.totalfee),
                weight: Weight::from_wu(stats.total_weight.into()),
            });
        }
        Ok(blocks)
    }

    /// The rate that a replacement must pay on top of the fees that it evicts.
    #[doc(hidden)]
    pub async fn incremental_rate(&self) -> Result<FeeRate, ChainError> {
        Ok(self.mempool_info().await?.incremental())
    }

    /// All that descends from `txid` in the mempool, or `None` if the mempool does not hold `txid`.
    #[doc(hidden)]
    pub async fn descendants(&self, txid: Txid) -> Result<Option<Descendants>, ChainError> {
        match self.call::<Entry>("getmempoolentry", json!([txid])).await {
            Ok(entry) => Ok(Some(entry.descendants())),
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn mempool_info(&self) -> Result<MempoolInfo, ChainError> {
        self.call("getmempoolinfo", json!([])).await
    }

    async fn estimate(&self, blocks: u32) -> Result<Option<FeeRate>, ChainError> {
        #[derive(Deserialize)]
        struct Estimate {
            #[serde(default, with = "as_btc::opt")]
            feerate: Option<Amount>,
        }
        let params = json!([blocks.clamp(1, MAX_TARGET_BLOCKS)]);
        let estimate: Option<Estimate> = self.call_optional("estimatesmartfee", params).await?;
        let per_kvb = estimate.and_then(|estimate| estimate.feerate);
        Ok(per_kvb.map(fees::from_amount_per_kvb))
    }

    /// Calls a method that a fee can do without. A node may run without fee estimation, may have
    /// pruned a block, or may keep the method off its whitelist.
    async fn call_optional<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<T>, ChainError> {
        match self.call(method, params).await {
            Ok(answer) => Ok(Some(answer)),
            Err(error @ ChainError::Unreachable(..)) => Err(error),
            Err(error) => {
                tracing::debug!(method, %error, "choosing a fee without this method");
                Ok(None)
            }
        }
    }
}
