//! The RPC methods for fee rates.

use bitcoin::amount::serde::as_btc;
use bitcoin::{Amount, FeeRate};
use serde::Deserialize;
use serde_json::json;

use crate::fees::{self, FeeRates, ONE_SAT_PER_VBYTE};
use crate::{ChainError, Node};

/// The longest confirmation target that `estimatesmartfee` accepts.
const MAX_TARGET_BLOCKS: u32 = 1_008;

/// The rates of `getmempoolinfo`, each for 1,000 vB.
#[derive(Deserialize)]
struct MempoolInfo {
    #[serde(with = "as_btc")]
    mempoolminfee: Amount,
    #[serde(default, with = "as_btc::opt")]
    incrementalrelayfee: Option<Amount>,
}

impl MempoolInfo {
    fn incremental(&self) -> FeeRate {
        self.incrementalrelayfee
            .map_or(ONE_SAT_PER_VBYTE, fees::from_amount_per_kvb)
    }
}

impl Node {
    /// The rate in sat/vB, rounded up, for confirmation within `blocks`.
    ///
    /// This is the node's fee estimate if it has one, and never less than its mempool accepts.
    pub async fn fee_rate(&self, blocks: u32) -> Result<u64, ChainError> {
        let rates = self.fee_rates(blocks).await?;
        Ok(fees::to_sat_per_vbyte(rates.market()))
    }

    /// The node's fee estimate for confirmation within `blocks`, and the rates that its mempool
    /// demands.
    #[doc(hidden)]
    pub async fn fee_rates(&self, blocks: u32) -> Result<FeeRates, ChainError> {
        let estimate = self.estimate(blocks).await?;
        let mempool = self.mempool_info().await?;
        Ok(FeeRates {
            estimate,
            mempool_minimum: fees::from_amount_per_kvb(mempool.mempoolminfee),
            incremental: mempool.incremental(),
        })
    }

    /// The rate that a replacement must pay on top of the fees that it evicts.
    #[doc(hidden)]
    pub async fn incremental_rate(&self) -> Result<FeeRate, ChainError> {
        Ok(self.mempool_info().await?.incremental())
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
        match self.call::<Estimate>("estimatesmartfee", params).await {
            Ok(estimate) => Ok(estimate.feerate.map(fees::from_amount_per_kvb)),
            // A node may run without fee estimation.
            Err(ChainError::Rpc { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
