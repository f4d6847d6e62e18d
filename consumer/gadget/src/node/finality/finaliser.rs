//! Finalises a chain without timestamps, each height in turn. It halts for good when two blocks
//! have a quorum at one.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_finality::rules::{Conflict, Tally, dispute, tally};
use tokio::time::timeout;

use super::{FIRST_PAUSE, FinalityError, FinalityNode, HALTED_NOTE, LONGEST_PAUSE, finals};
use crate::node::problem::ProblemKey;
use crate::notes;

const CHECKED_NOTE: &str = "checked";
/// Losing sight of Bitcoin changes no state, so the finaliser looks this often even if nothing
/// wakes it.
const IDLE_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Finaliser {
    node: Arc<FinalityNode>,
    /// The feed's items up to this number have been compared with the final blocks.
    checked: u64,
}

impl Finaliser {
    pub(super) async fn run(node: Arc<FinalityNode>) {
        let collector = Arc::clone(&node.collector);
        // Without the note, the whole feed is compared again.
        let stored = notes::read(&collector.feed.db, CHECKED_NOTE).await;
        let checked = stored.ok().flatten().unwrap_or(0);
        let mut finaliser = Self { node, checked };
        let mut changes = collector.state.subscribe();
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            changes.mark_unchanged();
            match finaliser.advance().await {
                Ok(()) => {
                    collector.problems.clear(ProblemKey::Finalising);
                    backoff.reset();
                    _ = timeout(IDLE_PAUSE, changes.changed()).await;
                }
                Err(error) => {
                    // Votes can outrun the CometBFT node's block by a moment, which is no problem
                    // yet.
                    if backoff.is_at_longest() || !matches!(error, FinalityError::Comet(_)) {
                        collector.problems.raise(ProblemKey::Finalising, error);
                    }
                    backoff.wait().await;
                }
            }
        }
    }

    /// Finalises every height that it can.
    async fn advance(&mut self) -> Result<(), FinalityError> {
        loop {
            if let Some(cause) = self.node.state().halted {
                return Err(FinalityError::Halted(cause));
            }
            self.node.check_sees_bitcoin()?;
            self.check_new_votes().await?;
            if !self.finalise_next().await? {
                return Ok(());
            }
        }
    }

    /// Halts if the votes that have come since the last check give a quorum against a final block.
    async fn check_new_votes(&mut self) -> Result<(), FinalityError> {
        let collector = &self.node.collector;
        let feed = &collector.feed;
        // This is read first, so that a vote that comes during the check is checked again.
        let last_number = collector.state.borrow().last_number;
        for height in finals::disputed(&feed.db, self.checked).await? {
            let Some((header, set)) = finals::get(&feed.db, height).await? else {
                continue;
            };
            let votes = feed.votes_at(height).await?;
            if let Some(conflict) = dispute(&collector.consumer, &set, &header, &votes) {
                return self.halt(conflict).await;
            }
        }
        self.checked = last_number;
        Ok(())
    }

    /// Returns whether the next height has become final.
    async fn finalise_next(&self) -> Result<bool, FinalityError> {
        let collector = &self.node.collector;
        let consumer = &collector.consumer;
        if !collector.state.borrow().has_tried_all_sources() {
            return Ok(false);
        }
        let progress = self.node.state();
        let height = progress.next_height;
        let votes = collector.feed.votes_at(height).await?;
        let set;
        let outcome;
        {
            let state = collector.state.borrow();
            let is_exposed = |key| state.exposed.contains_key(&key);
            set = state
                .stakes()
                .set(state.registry(), consumer.window(height));
            outcome = tally(consumer, &set, height, &votes, is_exposed);
        }
        let quorum = match outcome {
            Tally::Open => return Ok(false),
            Tally::Conflict(conflict) => return self.halt(conflict).await,
            Tally::Quorum(quorum) => quorum,
        };

        let header = self.node.comet.header(height).await?;
        let parent = progress.latest.map(|latest| latest.block_hash);
        quorum.check_header(&header, parent)?;
        let mut tx = collector.feed.db.write().await?;
        let block = finals::insert(&mut tx, &consumer.chain_id, &header, &set).await?;
        notes::write(&mut *tx, CHECKED_NOTE, &self.checked).await?;
        tx.commit().await?;
        tracing::debug!(%height, block = %block.block_hash, "final");
        self.node.update(|state| state.set_latest(block));
        Ok(true)
    }

    /// Records the conflict, so that the halt outlasts a restart. It always returns an error.
    async fn halt<T>(&self, conflict: Conflict) -> Result<T, FinalityError> {
        let cause = conflict.to_string();
        let db = &self.node.collector.feed.db;
        notes::write(db.pool(), HALTED_NOTE, &cause).await?;
        self.node.update(|state| state.halted = Some(cause.clone()));
        Err(FinalityError::Halted(cause))
    }
}
