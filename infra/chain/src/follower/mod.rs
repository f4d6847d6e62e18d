//! Keeps a committee's ledger or another fold, and a fee wallet, at the node's tip.

mod probe;
mod refill;
mod repair;
mod standing;
mod state;
mod sync;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bitcoin::{Amount, Transaction, Txid};
use covenant_protocol::fallback::{BlockDigest, Fold, Ledger};
use covenant_protocol::{BlockRef, Committee, Height, PublicKey};
use covenant_store::StoreError;

use self::refill::Refill;
use self::repair::Rebuilding;
use self::state::State;
use crate::index::{Index, Mark};
use crate::{ChainError, Node, Wallet};

/// What becomes of the size and fee of each record's transaction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Costing {
    /// The node is not asked for fees.
    #[default]
    Off,
    /// The index has them, for the audits that share it.
    Indexed,
    /// [`Follower::cost`] gives them too.
    Shown,
}

/// What a follower tracks besides the ledger.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scope {
    /// The key whose coins at `tr(key)` make up the wallet.
    pub(crate) wallet: Option<PublicKey>,
    /// The block to begin with, if that is before the fold's start height.
    pub(crate) from_height: Option<Height>,
    pub(crate) costs: Costing,
}

impl Scope {
    /// The first block to read for `fold`.
    fn first_height(&self, fold: &impl Fold) -> Height {
        let start = fold.start_height();
        self.from_height.map_or(start, |from| from.min(start))
    }

    /// An index stores this sentence. If its wording changed, every index would read all its blocks
    /// again.
    fn describe(&self, first: Height) -> String {
        let wallet = self.wallet.map_or("none".to_owned(), |key| key.to_string());
        let has_costs = self.costs != Costing::Off;
        format!("from {first}, wallet {wallet}, costs {has_costs}")
    }
}

/// A reader of the chain. It fetches each block once, resumes where it stopped, and follows reorgs
/// of any depth. It sets a damaged index aside, and reads its blocks again.
#[derive(Debug)]
pub struct Follower<F = Ledger> {
    node: Node,
    index: Index,
    scope: Scope,
    state: State<F>,
    /// The best block that is known to exist, while the index ends below it. The index stores it.
    goal: Option<Mark>,
    /// It is there while a new index has fewer blocks than `state` has taken.
    refill: Option<Refill<F>>,
    rebuilding: Option<Rebuilding>,
    /// Why the index could not be used when it was last examined.
    index_obstacle: Option<String>,
    index_checked_at: Option<Instant>,
    /// Whether the node's network and version have been checked.
    checked: bool,
}

impl Follower {
    /// Opens a follower without a wallet, which caches blocks at `path`.
    ///
    /// Without a path, or if another process is using that file, the cache is in memory.
    pub async fn open_cache(
        node: Node,
        committee: Arc<Committee>,
        path: Option<&Path>,
    ) -> Result<Self, ChainError> {
        Self::open_shared(node, Ledger::new(committee), path, Costing::Shown).await
    }

    /// Like [`Self::open_cache`], but it holds neither void challenges nor costs in memory.
    #[doc(hidden)]
    pub async fn open_lean_cache(
        node: Node,
        committee: Arc<Committee>,
        path: Option<&Path>,
    ) -> Result<Self, ChainError> {
        let ledger = Ledger::lean_on_shared_index(committee);
        Self::open_shared(node, ledger, path, Costing::Indexed).await
    }

    async fn open_shared(
        node: Node,
        ledger: Ledger,
        path: Option<&Path>,
        costs: Costing,
    ) -> Result<Self, ChainError> {
        let scope = Scope {
            costs,
            ..Scope::default()
        };
        match Self::open(node.clone(), ledger.clone(), path, scope).await {
            Err(ChainError::Store(StoreError::InUse(_))) => {
                Self::open(node, ledger, None, scope).await
            }
            other => other,
        }
    }
}

impl<F: Fold> Follower<F> {
    /// Loads the index at `path`, or begins one in memory. It does not call the node.
    pub(crate) async fn open(
        node: Node,
        fold: F,
        path: Option<&Path>,
        scope: Scope,
    ) -> Result<Self, ChainError> {
        let first = scope.first_height(&fold);
        let mut follower = Self {
            node,
            index: Index::new(path, fold.owner(), scope.describe(first)),
            scope,
            state: State::new(fold, scope),
            goal: None,
            refill: None,
            rebuilding: None,
            index_obstacle: None,
            index_checked_at: None,
            checked: false,
        };
        if let Err(error) = follower.load().await {
            follower.close().await;
            return Err(error.into());
        }
        Ok(follower)
    }

    /// The state before the first block.
    fn blank_state(&self) -> State<F> {
        State::new(self.ledger().restarted(), self.scope)
    }

    /// What was kept of the block at `height`, if that has been read.
    ///
    /// Each transaction has its own txid, and may lack a large witness that nothing needs. If the
    /// index lacks more of one than that, the node is asked for the block.
    pub async fn stored(&self, height: Height) -> Result<Option<BlockDigest>, ChainError> {
        let Some(stored) = self.index.block(height).await? else {
            return Ok(None);
        };
        let excerpts = || stored.cuts.excerpts(&stored.digest);
        if excerpts().all(|tx| tx.has_its_txid()) {
            return Ok(Some(stored.digest));
        }
        let txids: HashSet<Txid> = excerpts().map(|tx| tx.txid()).collect();
        let mut transactions = probe::block(&self.node, stored.digest.block).await?.txdata;
        transactions.retain(|tx| txids.contains(&tx.compute_txid()));
        Ok(Some(BlockDigest {
            transactions,
            ..stored.digest
        }))
    }

    /// What the fold needed of the transaction `txid` in the block at `height`. It has another txid
    /// only if it had over a kilobyte of other inputs and outputs.
    #[doc(hidden)]
    pub async fn stored_transaction(
        &self,
        height: Height,
        txid: Txid,
    ) -> Result<Option<Transaction>, ChainError> {
        let Some(stored) = self.index.block(height).await? else {
            // An index that is being refilled lacks blocks that the fold has taken.
            let mut transactions = self.node.block(height).await?.txdata.into_iter();
            return Ok(transactions.find(|tx| tx.compute_txid() == txid));
        };
        let mut excerpts = stored.cuts.excerpts(&stored.digest);
        let found = excerpts.find(|tx| tx.txid() == txid);
        Ok(found.map(|tx| tx.kept.clone()))
    }

    /// The fees and the size in vbytes of the block at `height`, if that is among the last few
    /// read or the index has it.
    #[doc(hidden)]
    pub async fn block_fees(&self, height: Height) -> Result<Option<(Amount, u64)>, ChainError> {
        if let Some(fees) = self.state.recent_fees(height) {
            return Ok(Some(fees));
        }
        let stored = self.index.block(height).await?;
        Ok(stored.map(|stored| (stored.digest.fees, stored.digest.vbytes)))
    }

    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    /// The node that it follows.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The ledger as of the last block read.
    pub fn ledger(&self) -> &Arc<F> {
        &self.state.ledger
    }

    /// The wallet as of the last block read.
    pub fn wallet(&self) -> &Wallet {
        &self.state.wallet
    }

    /// The size in vbytes and the fee of a record's transaction, for a follower from
    /// [`Follower::open_cache`].
    pub fn cost(&self, txid: Txid) -> Option<(u64, Option<Amount>)> {
        let cost = self.state.costs.get(&txid)?;
        Some((cost.weight.to_vbytes_ceil(), cost.fee))
    }

    /// The last block read.
    pub fn tip(&self) -> Option<BlockRef> {
        self.state.tip.map(|tip| tip.block)
    }

    /// The time in the header of the last block read, in seconds since 1970.
    #[doc(hidden)]
    pub fn tip_time(&self) -> Option<u32> {
        self.state.tip_time
    }

    /// Closes the index, which leaves it complete in one file.
    pub async fn close(mut self) {
        self.index.close().await;
    }
}
