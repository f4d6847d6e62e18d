//! What the network charges, going by a node's estimate, its mempool and recent blocks.

use bitcoin::{FeeRate, Weight};

use super::{ONE_SAT_PER_VBYTE, Paid};

/// How many of the latest blocks [`recent_rate`] wants.
pub const RECENT_BLOCKS: u32 = 6;

/// A smaller block had room for any transaction, or its miner did not look for one. Either way its
/// fees are not a price.
const HALF_A_BLOCK: Weight = Weight::from_wu(Weight::MAX_BLOCK.to_wu() / 2);

/// Among this many blocks, one that a miner has stuffed with its own fees cannot be the median.
const MIN_BUSY_BLOCKS: usize = 3;

/// A node whose mempool holds less may have just started, or may hear of no transactions. Its
/// estimate can be days old.
const THIN_MEMPOOL_VBYTES: u64 = 100_000;

/// What a node says about fees.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FeeRates {
    /// Its fee estimate, if it has one.
    pub estimate: Option<FeeRate>,
    /// The lowest rate that its mempool accepts. This is never below its minimum relay rate.
    pub mempool_minimum: FeeRate,
    /// The size of all that its mempool holds.
    pub mempool_vbytes: u64,
    /// The rate that a replacement must pay on top of the fees that it evicts.
    pub incremental: FeeRate,
    /// The [`recent_rate`] of its chain, if that is known.
    pub recent: Option<FeeRate>,
}

impl FeeRates {
    /// Whether the node sees too little of the market, so that recent blocks must speak for it.
    pub fn needs_blocks(&self) -> bool {
        self.estimate.is_none() || self.mempool_vbytes < THIN_MEMPOOL_VBYTES
    }

    /// The rate to offer: the estimate, but never less than the mempool accepts, nor less than
    /// recent blocks paid if the node [needs those](Self::needs_blocks).
    pub fn market(&self) -> FeeRate {
        // A node without an estimate has no evidence that miners take less than 1 sat/vB.
        let estimate = self.estimate.unwrap_or(ONE_SAT_PER_VBYTE);
        let recent = self.recent.filter(|_| self.needs_blocks());
        let least_nonzero = FeeRate::from_sat_per_kwu(1);
        estimate
            .max(self.mempool_minimum)
            .max(recent.unwrap_or(least_nonzero))
            .max(least_nonzero)
    }
}

/// The lower median of the average rates of those `blocks` that are at least half full. There is
/// none unless three are.
pub fn recent_rate(blocks: impl IntoIterator<Item = Paid>) -> Option<FeeRate> {
    let mut rates: Vec<FeeRate> = blocks
        .into_iter()
        .filter(|block| block.weight >= HALF_A_BLOCK)
        .map(Paid::rate)
        .collect();
    rates.sort_unstable();
    (rates.len() >= MIN_BUSY_BLOCKS).then(|| rates[(rates.len() - 1) / 2])
}
