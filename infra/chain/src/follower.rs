//! Keeps a committee's ledger or another fold, and a fee wallet, at the node's tip.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use bitcoin::{Amount, Transaction, Txid};
use covenant_protocol::fallback::{BlockDigest, Fold, Ledger};
use covenant_protocol::{BlockRef, Committee, Height, PublicKey};
use covenant_store::StoreError;

use crate::index::{Costs, Index};
use crate::{ChainError, Node, Wallet};

/// What a follower tracks besides the ledger.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scope {
    /// The coins of `tr(key)`.
    pub(crate) wallet: Option<PublicKey>,
    /// Where to begin, if that is before the committee's start height.
    pub(crate) from_height: Option<Height>,
    /// What each record's transaction weighs and pays.
    pub(crate) costs: bool,
}

/// All that follows from the blocks read so far.
#[derive(Debug)]
struct State<F> {
    ledger: Arc<F>,
    wallet: Wallet,
    costs: HashMap<Txid, (u64, Option<Amount>)>,
    tip: Option<BlockRef>,
}

impl<F: Fold> State<F> {
    fn apply(&mut self, digest: &BlockDigest, costs: Option<&Costs>) {
        Arc::make_mut(&mut self.ledger).take_block(digest);
        self.wallet.apply(digest);
        if let Some(costs) = costs {
            for tx in &digest.transactions {
                let txid = tx.compute_txid();
                self.costs.insert(
                    txid,
                    (tx.weight().to_vbytes_ceil(), costs.get(&txid).copied()),
                );
            }
        }
        self.tip = Some(digest.block);
    }
}

/// Reads each block once, resumes where it stopped, and follows reorganisations of any depth.
#[derive(Debug)]
pub struct Follower<F = Ledger> {
    node: Node,
    pub(crate) index: Index,
    scope: Scope,
    first: Height,
    state: State<F>,
    checked: bool,
}

impl Follower {
    /// A follower for a reader's cache at `path`. If another process has that, it reads into memory.
    pub async fn open_cache(
        node: Node,
        committee: Arc<Committee>,
        path: Option<&Path>,
    ) -> Result<Self, ChainError> {
        let scope = Scope {
            costs: true,
            ..Scope::default()
        };
        match Self::open(
            node.clone(),
            Ledger::new(Arc::clone(&committee)),
            path,
            scope,
        )
        .await
        {
            Err(ChainError::Store(StoreError::InUse(_))) => {
                Self::open(node, Ledger::new(committee), None, scope).await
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
        let start = fold.start_height();
        let first = scope.from_height.map_or(start, |from| from.min(start));
        let wallet = scope
            .wallet
            .map_or("none".to_owned(), |key| key.to_string());
        let description = format!("from {first}, wallet {wallet}, costs {}", scope.costs);
        let index = Index::open(path, fold.owner(), &description).await?;
        let state = replay(&index, fold, scope, first, Height(u32::MAX)).await?;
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
        Ok(self
            .index
            .page(height, height.next())
            .await?
            .pop()
            .map(|(digest, _)| digest))
    }

    /// The node.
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

    /// The size in vbytes and the fee of a record's transaction, if costs are in scope.
    pub fn cost(&self, txid: Txid) -> Option<(u64, Option<Amount>)> {
        self.state.costs.get(&txid).copied()
    }

    /// The last block read.
    pub fn tip(&self) -> Option<BlockRef> {
        self.state.tip
    }

    fn next(&self) -> Height {
        self.state.tip.map_or(self.first, |tip| tip.height.next())
    }

    /// Reads up to the node's tip and returns it. `progress` gets each height read and the one aimed for.
    pub async fn sync(
        &mut self,
        mut progress: impl FnMut(Height, Height),
    ) -> Result<BlockRef, ChainError> {
        if !self.checked {
            self.node.check().await?;
            self.checked = true;
        }
        'again: loop {
            let info = self.node.info().await?;
            if self.state.tip == Some(info.tip) {
                return Ok(info.tip);
            }
            self.rewind(info.tip.height).await?;
            if self.next() < info.first_stored {
                return Err(ChainError::Pruned(self.next()));
            }
            while self.next() <= info.tip.height {
                if !self.read_next().await? {
                    continue 'again;
                }
                progress(self.next().minus(1u32), info.tip.height);
            }
            return Ok(self.state.tip.unwrap_or(info.tip));
        }
    }

    /// Drops the blocks that are no longer on the node's chain.
    async fn rewind(&mut self, node_height: Height) -> Result<(), ChainError> {
        let mut end = self.next().min(node_height.next()).max(self.first);
        while end > self.first {
            let last = end.minus(1u32);
            if self.index.hash(last).await? == Some(self.node.block_hash(last).await?) {
                break;
            }
            end = last;
        }
        if end < self.next() {
            tracing::info!(from = %end, blocks = self.next().since(end), "the chain has reorganised");

            let state = replay(
                &self.index,
                self.ledger().restarted(),
                self.scope,
                self.first,
                end,
            )
            .await?;
            self.index.truncate(end).await?;
            self.state = state;
        }
        Ok(())
    }

    /// False if the chain changed under us, so that the next block does not follow the last.
    async fn read_next(&mut self) -> Result<bool, ChainError> {
        let height = self.next();
        let block = self.node.block(height).await?;
        if self
            .state
            .tip
            .is_some_and(|tip| tip.hash != block.header.prev_blockhash)
        {
            return Ok(false);
        }
        let mut paid_us = HashSet::new();
        let keep = |tx: &Transaction| {
            self.state.wallet.concerns(tx, &mut paid_us) || self.state.ledger.wants(tx)
        };
        let digest = BlockDigest::new(block, height, self.node.network, keep);
        let mut costs = Costs::new();
        if self.scope.costs && !digest.transactions.is_empty() {
            let kept: HashSet<_> = digest
                .transactions
                .iter()
                .map(Transaction::compute_txid)
                .collect();
            costs = self.node.block_fees(digest.block.hash).await?;
            costs.retain(|txid, _| kept.contains(txid));
        }
        self.index.push(&digest, &costs).await?;
        self.state
            .apply(&digest, self.scope.costs.then_some(&costs));
        Ok(true)
    }

    /// Leaves the index complete in one file.
    pub async fn close(self) {
        self.index.0.close().await;
    }
}

/// Folds the stored blocks from `first` up to but not including `end`.
async fn replay<F: Fold>(
    index: &Index,
    fold: F,
    scope: Scope,
    first: Height,
    end: Height,
) -> Result<State<F>, ChainError> {
    let ledger = Arc::new(fold);
    let wallet = Wallet::new(scope.wallet);
    let mut state = State {
        ledger,
        wallet,
        costs: HashMap::new(),
        tip: None,
    };
    loop {
        let page = index
            .page(state.tip.map_or(first, |tip| tip.height.next()), end)
            .await?;
        if page.is_empty() {
            return Ok(state);
        }
        page.iter()
            .for_each(|(digest, costs)| state.apply(digest, scope.costs.then_some(costs)));
    }
}
