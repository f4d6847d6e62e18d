//! Reading up to the node's tip, through reorgs, and never back to where a lagging node is.

use std::time::{Duration, Instant};

use bitcoin::Network;
use covenant_protocol::fallback::Fold;
use covenant_protocol::{BlockRef, Height};

use super::refill::Refill;
use super::standing::{InvalidBranch, NodeView, Standing, judge};
use super::state::State;
use super::{Costing, Follower, probe};
use crate::ChainError;
use crate::index::{Goal, Mark, StoredBlock};

/// How often the node's chain may change under one sync.
const MAX_RESTARTS: u32 = 16;

/// How long one sync may spend on an index that is being refilled. The daemon's turn waits for it.
const REFILL_TIME: Duration = Duration::from_secs(2);

impl<F: Fold> Follower<F> {
    /// Reads up to the node's tip, and returns that tip. `progress` gets each height read and the
    /// one aimed for.
    ///
    /// Blocks are given up only for a branch with as much work, or if the node holds them to be
    /// invalid. While the node merely lacks them, this fails with [`ChainError::WentBack`] and
    /// changes nothing. It also fails while the index cannot be written.
    pub async fn sync(
        &mut self,
        mut progress: impl FnMut(Height, Height),
    ) -> Result<BlockRef, ChainError> {
        if self.index_obstacle.is_some() || self.index.fault().is_some() {
            self.tend_index().await?;
        }
        if !self.checked {
            self.node.check().await?;
            self.checked = true;
        }
        let mut outcome = self.reach_tip(&mut progress).await;
        // A reorg reads the whole index, and so may be the first to find damage.
        if outcome.is_err() && self.index.fault().is_some() {
            self.tend_index().await?;
            outcome = self.reach_tip(&mut progress).await;
        }
        if outcome.is_ok() {
            self.go_on_rebuilding().await?;
        } else if let Err(ChainError::Pruned(height)) = outcome {
            self.note_pruned(Some(height));
        }
        outcome
    }

    async fn reach_tip(
        &mut self,
        progress: &mut impl FnMut(Height, Height),
    ) -> Result<BlockRef, ChainError> {
        for _ in 0..MAX_RESTARTS {
            let info = self.node.info().await?;
            let known = self.best_known().map(|known| known.block);
            if self.tip() == Some(info.tip) && known == Some(info.tip) {
                return Ok(info.tip);
            }
            let target = probe::front(&self.node).await?.tip;
            self.adopt_chain_of(target).await?;

            let end = target.block.height;
            if self.state.next_height() < info.first_stored {
                return Err(ChainError::Pruned(self.state.next_height()));
            }
            while self.state.next_height() <= end {
                let Some(block) = self.fetch_next(&self.state, target).await? else {
                    break;
                };
                self.take_block(&block, end).await?;
                progress(block.digest.block.height, end);
            }
            // Nothing is read if the node's chain ends below the first block.
            if self.tip() == Some(target.block) || end < self.state.first {
                return Ok(target.block);
            }
        }
        let flaw = "its tip is never where its blocks lead".to_owned();
        Err(ChainError::Garbled("getblockchaininfo", flaw))
    }

    /// The best block that is known to exist. It is beyond the tip while blocks are read again.
    pub(super) fn best_known(&self) -> Option<Mark> {
        let marks = [self.state.tip, self.goal];
        marks
            .into_iter()
            .flatten()
            .max_by_key(|mark| mark.block.height)
    }

    pub(super) async fn set_goal(&mut self, goal: Option<Mark>) -> Result<(), ChainError> {
        if self.goal != goal {
            self.index.set_note(goal.map(Goal).as_ref()).await?;
            self.goal = goal;
        }
        Ok(())
    }

    /// Leaves the follower with only blocks of the chain that ends with the node's tip, or fails if
    /// the node is behind.
    async fn adopt_chain_of(&mut self, node_tip: Mark) -> Result<(), ChainError> {
        let Some(known) = self.best_known() else {
            return Ok(());
        };
        match self.standing(known, node_tip).await? {
            Standing::Holds if self.state.tip == Some(known) => return Ok(()),
            Standing::Holds => {}
            // The proof is stored first. Until its blocks are read, the index has less work than
            // it had, and must not take a node that goes back for one that has caught up.
            Standing::Replaced => self.set_goal(Some(node_tip)).await?,
            Standing::Behind => {
                let is_regtest = self.node.network() == Network::Regtest;
                let index = self.index.path().filter(|_| is_regtest);
                return Err(ChainError::WentBack {
                    tip: node_tip.block.height,
                    reached: known.block.height,
                    regtest_index: index.map(ToOwned::to_owned),
                });
            }
        }
        if self.refill.is_some() && !self.is_on_chain(self.tip(), node_tip).await? {
            if let Some(snapshot) = self.take_snapshot_on_chain(node_tip).await? {
                let from = snapshot.next_height();
                let blocks = self.state.next_height().since(from);
                tracing::info!(%from, blocks, "the chain has reorganised");
                self.state = snapshot;
                return Ok(());
            }
            // Only the blocks in the index can be folded again.
            if let Some(refill) = self.refill.take() {
                self.state = refill.indexed;
            }
        }
        if let Some(state) = self.rewound(&self.state, node_tip).await? {
            self.state = state;
        }
        Ok(())
    }

    /// Takes out the refill's newest snapshot whose blocks are all in the node's chain.
    async fn take_snapshot_on_chain(
        &mut self,
        node_tip: Mark,
    ) -> Result<Option<State<F>>, ChainError> {
        let snapshots = self.refill.iter().flat_map(Refill::snapshots);
        let tips: Vec<Mark> = snapshots.filter_map(|snapshot| snapshot.tip).collect();
        for tip in tips.into_iter().rev() {
            if self.is_on_chain(Some(tip.block), node_tip).await? {
                let fork = tip.block.height.next();
                return Ok(self.refill.as_mut().and_then(|refill| refill.rewind(fork)));
            }
        }
        Ok(None)
    }

    async fn standing(&self, ours: Mark, tip: Mark) -> Result<Standing, ChainError> {
        let mut view = NodeView {
            tip,
            at_our_height: None,
            has_ours_aside: false,
            is_at_rest: false,
            invalid_branches: None,
        };
        if ours.block.height <= tip.block.height {
            view.at_our_height = Some(self.node.block_hash(ours.block.height).await?);
        }
        let standing = judge(ours, &view);
        if standing != Standing::Behind {
            return Ok(standing);
        }

        // These calls cost the node more, and can only turn up a block that is invalid.
        view.invalid_branches = self.invalid_branches(ours).await?;
        view.has_ours_aside = probe::has_aside(&self.node, ours.block.hash).await;
        // This comes last, so that it covers any header that the answers above have shown.
        let front = probe::front(&self.node).await?;
        view.is_at_rest = front.tip.block == tip.block && front.best_header <= tip.block.height;
        Ok(judge(ours, &view))
    }

    async fn invalid_branches(&self, ours: Mark) -> Result<Option<Vec<InvalidBranch>>, ChainError> {
        let Some(tips) = probe::invalid_tips(&self.node).await else {
            return Ok(None);
        };
        let mut branches = Vec::new();
        for tip in tips {
            let stored = self.index.block(tip.height).await?;
            let is_stored = stored.is_some_and(|block| block.digest.block.hash == tip.hash);
            branches.push(InvalidBranch {
                fork: tip.height.minus(tip.branchlen),
                end: tip.height,
                ends_in_ours: is_stored || tip.hash == ours.block.hash,
            });
        }
        Ok(Some(branches))
    }

    /// Whether the node's chain has `block`. Every chain has what precedes the first block.
    async fn is_on_chain(
        &self,
        block: Option<BlockRef>,
        node_tip: Mark,
    ) -> Result<bool, ChainError> {
        let Some(block) = block else {
            return Ok(true);
        };
        if block.height > node_tip.block.height {
            return Ok(false);
        }
        Ok(self.node.block_hash(block.height).await? == block.hash)
    }

    /// Deletes the blocks of `state` that the node's chain lacks, if any, and folds the others.
    async fn rewound(
        &self,
        state: &State<F>,
        node_tip: Mark,
    ) -> Result<Option<State<F>>, ChainError> {
        let tip = state.tip.map(|tip| tip.block);
        if self.is_on_chain(tip, node_tip).await? {
            return Ok(None);
        }
        let mut fork = state.next_height().minus(1u32);
        fork = fork.min(node_tip.block.height.next()).max(state.first);
        while fork > state.first {
            let below = fork.minus(1u32);
            let stored = self.index.block(below).await?;
            let block = stored.map(|stored| stored.digest.block);
            if block.is_some() && self.is_on_chain(block, node_tip).await? {
                break;
            }
            fork = below;
        }
        let blocks = state.next_height().since(fork);
        tracing::info!(from = %fork, blocks, "the chain has reorganised");
        // A fold cannot undo a block, so it begins again.
        let rewound = self.blank_state().replay(&self.index, fork).await?;
        self.index.truncate(rewound.next_height()).await?;
        Ok(Some(rewound))
    }

    /// Fetches and cuts down the block that follows `state`. It gives `None` if the node's block at
    /// that height has another parent.
    async fn fetch_next(
        &self,
        state: &State<F>,
        target: Mark,
    ) -> Result<Option<StoredBlock>, ChainError> {
        let block = self.node.block(state.next_height()).await?;
        let parent = block.header.prev_blockhash;
        if state.tip.is_some_and(|tip| tip.block.hash != parent) {
            return Ok(None);
        }
        let mut block = state.digest(block, self.node.network());
        let read = block.digest.block;
        if read == target.block {
            block.work = target.work;
        }
        // The node must decode the whole block for this, so it is asked only about blocks with
        // records.
        if self.scope.costs != Costing::Off && !block.digest.transactions.is_empty() {
            block.take_costs(self.node.block_fees(read.hash).await?);
        }
        Ok(Some(block))
    }

    /// Stores the next block on the way to the one at `end`, and then folds it.
    async fn take_block(&mut self, block: &StoredBlock, end: Height) -> Result<(), ChainError> {
        let mark = block.mark();
        let is_at_goal = self
            .goal
            .is_none_or(|goal| goal.block.height <= mark.block.height);
        if self.refill.is_none() {
            self.index.put_blocks(std::slice::from_ref(block)).await?;
        }
        if is_at_goal {
            // An index that is being refilled has no place for the block yet.
            let goal = self.refill.as_ref().map(|_| mark);
            self.set_goal(goal).await?;
        }
        if let Some(refill) = &mut self.refill {
            refill.remember(&self.state, end);
        }
        self.state.apply(block);
        Ok(())
    }

    /// Reads some of the blocks that the index lacks and the ledger has. The ledger is at the
    /// node's tip.
    pub(super) async fn refill_index(&mut self) -> Result<(), ChainError> {
        let began = Instant::now();
        while let Some(Refill { indexed, .. }) = &self.refill
            && began.elapsed() < REFILL_TIME
        {
            let Some(target) = self.state.tip else {
                self.refill = None;
                break;
            };
            if indexed.tip.map(|tip| tip.block) == Some(target.block) {
                self.set_goal(None).await?;
                self.refill = None;
                break;
            }
            let mut next = None;
            if indexed.next_height() <= target.block.height {
                next = self.fetch_next(indexed, target).await?;
            }
            let Some(block) = next else {
                // The chain has changed meanwhile. If it has left the ledger's, the next sync acts.
                if let Some(rewound) = self.rewound(indexed, target).await? {
                    self.refill = Some(Refill::new(rewound, self.refill.take()));
                }
                break;
            };
            self.index.put_blocks(std::slice::from_ref(&block)).await?;
            if let Some(refill) = &mut self.refill {
                refill.indexed.apply(&block);
            }
        }
        Ok(())
    }
}
