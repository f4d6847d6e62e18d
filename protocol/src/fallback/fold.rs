//! What a block follower can keep at the chain's tip.

use std::sync::Arc;

use bitcoin::Transaction;

use super::{BlockDigest, Ledger};
use crate::Height;

/// A pure function of the blocks from some height on.
pub trait Fold: Clone + Send + Sync {
    /// The same fold before its first block.
    fn restarted(&self) -> Self;
    /// Takes the next block. One below [`Self::start_height`] changes nothing.
    fn take_block(&mut self, block: &BlockDigest);
    /// Whether it needs `tx`, though that carries no record.
    fn wants(&self, _tx: &Transaction) -> bool {
        false
    }
    /// The first block that counts.
    fn start_height(&self) -> Height;
    /// Whose records these are, in words. A stored index is bound to this.
    fn owner(&self) -> String;
    /// For how long after its deadline a posted record is still of interest.
    fn interest_blocks(&self) -> u32;
}

impl Fold for Ledger {
    fn restarted(&self) -> Self {
        Self::new(Arc::clone(self.committee()))
    }

    fn take_block(&mut self, block: &BlockDigest) {
        self.apply(block);
    }

    fn start_height(&self) -> Height {
        self.committee().terms().start_height
    }

    fn owner(&self) -> String {
        self.committee().id().to_string()
    }

    /// Long enough for a challenge that confirmed at its deadline to reach a deep verdict.
    fn interest_blocks(&self) -> u32 {
        let rules = self.committee().terms().fallback;
        rules.length_blocks() + 2 * u32::from(rules.confirmations)
    }
}
