//! How a fee rate rises as a deadline nears.

use bitcoin::FeeRate;

use super::ONE_SAT_PER_VBYTE;

/// A fee rate that rises slowly at first and steeply at the end, and reaches its cap for the last
/// block that counts.
#[derive(Debug, Clone, Copy)]
pub struct Escalation {
    /// The rate that was offered first.
    pub first: FeeRate,
    /// The highest rate to offer.
    pub cap: FeeRate,
    /// The number of blocks from the tip at the first offer to the deadline.
    pub window_blocks: u32,
}

impl Escalation {
    /// The rate to offer once `elapsed_blocks` have been mined since the first offer.
    ///
    /// From 1 sat/vB upwards it rises in whole sat/vB, because a smaller step does not pay for a
    /// replacement on every node.
    pub fn rate(&self, elapsed_blocks: u32) -> FeeRate {
        let first = self.first.max(FeeRate::from_sat_per_kwu(1)).min(self.cap);
        if first == self.cap {
            return first;
        }
        // The offer for the deadline's block is made while the block before it is the tip.
        let steps = self.window_blocks.saturating_sub(1).max(1);
        let progress = (f64::from(elapsed_blocks) / f64::from(steps)).min(1.0);
        if progress == 1.0 {
            return self.cap;
        }

        let unit = ONE_SAT_PER_VBYTE.to_sat_per_kwu() as f64;
        let from = first.to_sat_per_kwu() as f64 / unit;
        let to = self.cap.to_sat_per_kwu() as f64 / unit;
        let raised = from * (to / from).powf(progress * progress);
        let sat_per_kwu = if raised < 1.0 || elapsed_blocks == 0 {
            (raised * unit).round()
        } else {
            raised.round() * unit
        };
        #[expect(
            clippy::cast_possible_truncation,
            reason = "the value is whole, and the cast saturates"
        )]
        FeeRate::from_sat_per_kwu(sat_per_kwu as u64).clamp(first, self.cap)
    }

    /// As [`Self::rate`], but it follows a `market` that has risen faster, up to the cap.
    pub fn bid(&self, elapsed_blocks: u32, market: FeeRate) -> FeeRate {
        self.rate(elapsed_blocks).max(market).min(self.cap)
    }
}
