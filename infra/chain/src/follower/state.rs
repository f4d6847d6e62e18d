//! All that follows from the blocks that have been read, and folding it from an index.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bitcoin::{Amount, Block, Network, Transaction, Txid, Weight};
use covenant_protocol::Height;
use covenant_protocol::fallback::{BlockDigest, Cuts, Fold, Omitted, Sieve, WalletView};
use covenant_store::StoreError;

use super::{Costing, Scope};
use crate::Wallet;
use crate::fees::RECENT_BLOCKS;
use crate::index::{Costs, Index, Mark, StoredBlock};

/// The size of a transaction, and its fee if the node knew that.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cost {
    pub(super) weight: Weight,
    pub(super) fee: Option<Amount>,
}

#[derive(Debug, Clone)]
pub(super) struct State<F> {
    pub(super) ledger: Arc<F>,
    pub(super) wallet: Wallet,
    pub(super) costs: HashMap<Txid, Cost>,
    pub(super) tip: Option<Mark>,
    /// The time in the header of the tip.
    pub(super) tip_time: Option<u32>,
    /// The fees and the size in vbytes of the last [`RECENT_BLOCKS`] blocks, newest first. A poster
    /// needs them also while the index lacks those blocks.
    recent: VecDeque<(Amount, u64)>,
    /// The first block to read.
    pub(super) first: Height,
    /// A fold that does not say what it needs has none, and gets transactions whole.
    sieve: Option<Sieve>,
    /// The most that a stored block may lack for this fold.
    may_omit: Omitted,
    costing: Costing,
}

impl<F: Fold> State<F> {
    /// The state before the first block. `fold` must not have taken any.
    pub(super) fn new(fold: F, scope: Scope) -> Self {
        let needs = fold.needed_parts();
        Self {
            wallet: Wallet::new(scope.wallet),
            costs: HashMap::new(),
            tip: None,
            tip_time: None,
            recent: VecDeque::new(),
            first: scope.first_height(&fold),
            may_omit: needs
                .as_ref()
                .map_or(Omitted::Nothing, |needs| needs.omitted()),
            sieve: needs.map(Sieve::new),
            costing: scope.costs,
            ledger: Arc::new(fold),
        }
    }

    pub(super) fn next_height(&self) -> Height {
        self.tip.map_or(self.first, |tip| tip.block.height.next())
    }

    /// The fees and the size in vbytes of the block at `height`, if it is among the last few.
    pub(super) fn recent_fees(&self, height: Height) -> Option<(Amount, u64)> {
        let depth = self.tip?.block.height.0.checked_sub(height.0)?;
        self.recent.get(depth as usize).copied()
    }

    /// Folds the blocks of `index` that are below `end`, one page at a time. A block that was
    /// stored whole is cut down in its place.
    pub(super) async fn replay(mut self, index: &Index, end: Height) -> Result<Self, StoreError> {
        loop {
            let page = index.page(self.next_height(), end).await?;
            if page.is_empty() {
                return Ok(self);
            }
            let mut changed = Vec::new();
            for mut block in page {
                // A fold that needs less has used the index, so the rest must be read again.
                if block.omitted > self.may_omit {
                    index.give_back(self.next_height()).await?;
                    break;
                }
                let is_uncut = block.omitted == Omitted::Nothing && self.sieve.is_some();
                let is_outdated = is_uncut || block.is_unchecked;
                if is_uncut {
                    block = self.cut_down(block);
                }
                self.apply(&block);
                if is_outdated {
                    changed.push(block);
                }
            }
            if !changed.is_empty() {
                index.put_blocks(&changed).await?;
            }
        }
    }

    /// Returns what the fold and the wallet need of the next block, without costs or work.
    pub(super) fn digest(&self, block: Block, network: Network) -> StoredBlock {
        let mut payments = HashSet::new();
        let keep =
            |tx: &Transaction| self.wallet.concerns(tx, &mut payments) || self.ledger.wants(tx);
        self.cut_down(StoredBlock {
            digest: BlockDigest::new(block, self.next_height(), network, keep),
            cuts: Cuts::default(),
            omitted: Omitted::Nothing,
            costs: Costs::new(),
            work: None,
            is_unchecked: false,
        })
    }

    /// Sifts the next block, whose transactions are whole.
    fn cut_down(&self, block: StoredBlock) -> StoredBlock {
        let Some(sieve) = &self.sieve else {
            return block;
        };
        let wallet = WalletView {
            script: self.wallet.script(),
            holds: &|coin| self.wallet.holds(coin),
        };
        let sifted = sieve.sift(block.digest, wallet);
        let mut cut = StoredBlock {
            digest: sifted.digest,
            cuts: sifted.cuts,
            omitted: sifted.omitted,
            costs: Costs::new(),
            ..block
        };
        cut.take_costs(block.costs);
        cut
    }

    /// Folds the next block.
    pub(super) fn apply(&mut self, block: &StoredBlock) {
        let StoredBlock { digest, cuts, .. } = block;
        Arc::make_mut(&mut self.ledger).take_cut_block(digest, cuts);
        self.wallet.apply_cut(digest, cuts);
        if let Some(sieve) = &mut self.sieve {
            sieve.pass(digest, cuts);
        }
        if self.costing == Costing::Shown {
            for tx in cuts.excerpts(digest) {
                let txid = tx.txid();
                let cost = Cost {
                    weight: tx.weight(),
                    fee: block.costs.get(&txid).copied(),
                };
                self.costs.insert(txid, cost);
            }
        }
        self.recent.push_front((digest.fees, digest.vbytes));
        self.recent.truncate(RECENT_BLOCKS as usize);
        self.tip = Some(block.mark());
        self.tip_time = Some(digest.time);
    }
}

impl StoredBlock {
    /// Takes the fees of the block's own transactions from `fees`.
    pub(super) fn take_costs(&mut self, mut fees: Costs) {
        if fees.is_empty() {
            return;
        }
        let txids = self.cuts.excerpts(&self.digest).map(|tx| tx.txid());
        self.costs = txids.filter_map(|txid| fees.remove_entry(&txid)).collect();
    }
}
