//! What a block follower can keep at the chain's tip.

use std::sync::Arc;

use bitcoin::Transaction;

use super::{BlockDigest, Cuts, Ledger, Needs};
use crate::{Committee, Height};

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
    /// The parts of transactions that it reads. With `None` it gets transactions whole.
    #[doc(hidden)]
    fn needed_parts(&self) -> Option<Needs> {
        None
    }
    /// Takes the next block, which was cut to [`Self::needed_parts`]. A fold must implement both of
    /// these methods or neither.
    #[doc(hidden)]
    fn take_cut_block(&mut self, block: &BlockDigest, _cuts: &Cuts) {
        self.take_block(block);
    }
}

/// What becomes of the void challenges that a ledger reads. Anyone can post them for a fee alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Voids {
    /// The ledger lists them.
    Listed,
    /// The ledger forgets them, and its index keeps them for an audit.
    Indexed,
    /// The ledger forgets them, and its index keeps only those that have a valid one's size.
    Forgotten,
}

impl Ledger {
    /// A ledger that forgets void challenges, and is the same in all else.
    #[doc(hidden)]
    pub fn lean(committee: Arc<Committee>) -> Self {
        Self::new(committee).with_voids(Voids::Forgotten)
    }

    /// Like [`Self::lean`], for an index that audits read too.
    #[doc(hidden)]
    pub fn lean_on_shared_index(committee: Arc<Committee>) -> Self {
        Self::new(committee).with_voids(Voids::Indexed)
    }

    fn with_voids(mut self, voids: Voids) -> Self {
        self.voids = voids;
        self
    }
}

impl Fold for Ledger {
    fn restarted(&self) -> Self {
        Self::new(Arc::clone(self.committee())).with_voids(self.voids)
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

    /// Long enough for a challenge or roll call that confirmed at its deadline to reach a deep
    /// verdict.
    fn interest_blocks(&self) -> u32 {
        let rules = self.committee().terms().fallback;
        let roll_calls = self.committee().roll_call_rules();
        let roll_call_blocks = roll_calls.map_or(0, |rules| rules.roll_call_blocks.into());
        rules.length_blocks().max(roll_call_blocks) + 2 * u32::from(rules.confirmations)
    }

    fn needed_parts(&self) -> Option<Needs> {
        Some(match self.voids {
            Voids::Listed | Voids::Indexed => Needs::of_audit(self.committee()),
            Voids::Forgotten => Needs::of_verdicts(self.committee()),
        })
    }

    fn take_cut_block(&mut self, block: &BlockDigest, cuts: &Cuts) {
        self.apply_cut(block, cuts);
    }
}
