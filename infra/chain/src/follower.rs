//! Keeps a committee's ledger or another fold, and a fee wallet, at the node's tip.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use bitcoin::{Amount, Block, Transaction, Txid, Weight};
use covenant_protocol::fallback::{BlockDigest, Fold, Ledger};
use covenant_protocol::{BlockRef, Committee, Height, PublicKey};
use covenant_store::StoreError;

use crate::index::{Costs, Index, StoredBlock};
use crate::{ChainError, Node, Wallet};

/// What a follower tracks besides the ledger.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scope {
    /// The key whose coins at `tr(key)` make up the wallet.
    pub(crate) wallet: Option<PublicKey>,
    /// The block to begin with, if that is before the fold's start height.
    pub(crate) from_height: Option<Height>,
    /// Whether to track the size and fee of each record's transaction.
    pub(crate) costs: bool,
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
        format!("from {first}, wallet {wallet}, costs {}", self.costs)
    }
}

/// The size of a transaction, and its fee if the node knew that.
#[derive(Debug, Clone, Copy)]
struct Cost {
    weight: Weight,
    fee: Option<Amount>,
}

/// All that follows from the blocks read so far.
#[derive(Debug)]
struct State<F> {
    ledger: Arc<F>,
    wallet: Wallet,
    costs: HashMap<Txid, Cost>,
    tip: Option<BlockRef>,
}

impl<F: Fold> State<F> {
    /// Folds the blocks of `index` that are below `end`.
    async fn replay(index: &Index, fold: F, scope: Scope, end: Height) -> Result<Self, ChainError> {
        let mut next = scope.first_height(&fold);
        let mut state = Self {
            ledger: Arc::new(fold),
            wallet: Wallet::new(scope.wallet),
            costs: HashMap::new(),
            tip: None,
        };
        loop {
            let page = index.page(next, end).await?;
            if page.is_empty() {
                return Ok(state);
            }
            for block in &page {
                state.apply(block, scope);
                next = next.next();
            }
        }
    }

    fn apply(&mut self, block: &StoredBlock, scope: Scope) {
        let digest = &block.digest;
        Arc::make_mut(&mut self.ledger).take_block(digest);
        self.wallet.apply(digest);
        if scope.costs {
            for tx in &digest.transactions {
                let txid = tx.compute_txid();
                let cost = Cost {
                    weight: tx.weight(),
                    fee: block.costs.get(&txid).copied(),
                };
                self.costs.insert(txid, cost);
            }
        }
        self.tip = Some(digest.block);
    }
}

/// A reader of the chain. It fetches each block once, resumes where it stopped, and follows reorgs
/// of any depth.
#[derive(Debug)]
pub struct Follower<F = Ledger> {
    node: Node,
    index: Index,
    scope: Scope,
    /// The first block to read.
    first: Height,
    state: State<F>,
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
        let scope = Scope {
            costs: true,
            ..Scope::default()
        };
        let ledger = Ledger::new(committee);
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
        let index = Index::open(path, fold.owner(), &scope.describe(first)).await?;
        let state = State::replay(&index, fold, scope, Height(u32::MAX)).await?;
        Ok(Self {
            node,
            index,
            scope,
            first,
            state,
            checked: false,
        })
    }

    /// What was kept of the block at `height`, if that has been read.
    pub async fn stored(&self, height: Height) -> Result<Option<BlockDigest>, ChainError> {
        let mut page = self.index.page(height, height.next()).await?;
        Ok(page.pop().map(|block| block.digest))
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
        self.state.tip
    }

    fn next_height(&self) -> Height {
        self.state.tip.map_or(self.first, |tip| tip.height.next())
    }

    /// Reads up to the node's tip, and returns that tip. `progress` gets each height read and the
    /// one aimed for.
    pub async fn sync(
        &mut self,
        mut progress: impl FnMut(Height, Height),
    ) -> Result<BlockRef, ChainError> {
        if !self.checked {
            self.node.check().await?;
            self.checked = true;
        }
        'after_reorg: loop {
            let info = self.node.info().await?;
            if self.state.tip == Some(info.tip) {
                return Ok(info.tip);
            }
            self.rewind(info.tip.height).await?;
            if self.next_height() < info.first_stored {
                return Err(ChainError::Pruned(self.next_height()));
            }
            while self.next_height() <= info.tip.height {
                let height = self.next_height();
                let block = self.node.block(height).await?;
                let parent = block.header.prev_blockhash;
                if self.state.tip.is_some_and(|tip| tip.hash != parent) {
                    continue 'after_reorg;
                }
                self.take_block(block, height).await?;
                progress(height, info.tip.height);
            }
            // Nothing has been read if the node's chain ends below the first block.
            return Ok(self.state.tip.unwrap_or(info.tip));
        }
    }

    /// Drops the blocks that are no longer on the node's chain.
    async fn rewind(&mut self, node_height: Height) -> Result<(), ChainError> {
        let fork = self.find_fork(node_height).await?;
        let blocks = self.next_height().since(fork);
        if blocks == 0 {
            return Ok(());
        }
        tracing::info!(from = %fork, blocks, "the chain has reorganised");
        // A fold cannot undo a block, so it begins again. The state changes last, in case the index
        // fails.
        let state = State::replay(&self.index, self.ledger().restarted(), self.scope, fork).await?;
        self.index.truncate(fork).await?;
        self.state = state;
        Ok(())
    }

    /// Returns the height above the last block that the index and the node share.
    async fn find_fork(&self, node_height: Height) -> Result<Height, ChainError> {
        let mut fork = self.next_height().min(node_height.next()).max(self.first);
        while fork > self.first {
            let below = fork.minus(1u32);
            if self.index.hash(below).await? == Some(self.node.block_hash(below).await?) {
                break;
            }
            fork = below;
        }
        Ok(fork)
    }

    /// Stores what the ledger and the wallet need of `block`, and then folds it.
    async fn take_block(&mut self, block: Block, height: Height) -> Result<(), ChainError> {
        let mut payments = HashSet::new();
        let keep = |tx: &Transaction| {
            self.state.wallet.concerns(tx, &mut payments) || self.state.ledger.wants(tx)
        };
        let digest = BlockDigest::new(block, height, self.node.network(), keep);
        let costs = self.fetch_costs(&digest).await?;
        let block = StoredBlock { digest, costs };
        self.index.push(&block).await?;
        self.state.apply(&block, self.scope);
        Ok(())
    }

    async fn fetch_costs(&self, digest: &BlockDigest) -> Result<Costs, ChainError> {
        // The node must decode the whole block for this, so it is asked only about blocks with
        // records.
        if !self.scope.costs || digest.transactions.is_empty() {
            return Ok(Costs::new());
        }
        let kept: HashSet<Txid> = digest
            .transactions
            .iter()
            .map(Transaction::compute_txid)
            .collect();
        let mut costs = self.node.block_fees(digest.block.hash).await?;
        costs.retain(|txid, _| kept.contains(txid));
        Ok(costs)
    }

    /// Closes the index, which leaves it complete in one file.
    pub async fn close(self) {
        self.index.close().await;
    }
}
