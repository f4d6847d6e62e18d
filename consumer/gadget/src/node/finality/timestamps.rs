//! Makes the periodic and the emergency timestamps of final blocks.

use std::sync::Arc;

use covenant_finality::timestamping::{Client, Schedule, Timestamp};
use covenant_finality::{ConsumerHeight, Proof, Registry};
use covenant_protocol::Height;
use covenant_store::StoreError;

use super::FinalityNode;
use crate::api::Due;
use crate::health::CHECK_EVERY;
use crate::node::problem::ProblemKey;

/// The most periodic timestamps in one answer.
const MAX_DUE: usize = 32;
/// How much of a record one Bitcoin block can take, if the record must travel in pieces.
const BYTES_IN_PIECES_PER_BLOCK: usize = 1_400;

impl FinalityNode {
    /// The timestamps that Bitcoin lacks of periods' last blocks. A watchtower posts them.
    pub(crate) async fn due_timestamps(&self) -> Result<Vec<Due>, StoreError> {
        let mut due = Vec::new();
        for (height, deadline) in self.due_heights() {
            due.extend(self.records_of(height, deadline).await?.unwrap_or_default());
        }
        Ok(due)
    }

    /// The first few periods' last blocks that lack a timestamp, with their deadlines.
    fn due_heights(&self) -> Vec<(ConsumerHeight, Height)> {
        let state = self.state.borrow();
        let due = state
            .fork_choice()
            .into_iter()
            .flat_map(|choice| &choice.due);
        due.take(MAX_DUE).copied().collect()
    }

    /// The record of one period's timestamp, or none if that cannot be made. It is `None` if the
    /// height is not final.
    async fn records_of(
        &self,
        height: ConsumerHeight,
        deadline: Height,
    ) -> Result<Option<Vec<Due>>, StoreError> {
        let Some(proof) = self.proof(height).await? else {
            return Ok(None);
        };
        let timestamp = self.periodic(proof).await?;
        let registry = self.collector.registry();
        Ok(Some(records(timestamp.as_slice(), deadline, &registry)))
    }

    /// Makes each timestamp that is due, so that a failure shows before a watchtower asks. It never
    /// returns.
    pub(super) async fn check_timestamps(self: Arc<Self>) {
        loop {
            let problem = match self.first_unmade().await {
                Ok(unmade) => unmade.map(|height| {
                    format!("the votes for height {height} are deleted, or too many for one record")
                }),
                Err(error) => Some(error.to_string()),
            };
            let problems = &self.collector.problems;
            problems.set(ProblemKey::MakingTimestamps, problem);
            tokio::time::sleep(CHECK_EVERY).await;
        }
    }

    async fn first_unmade(&self) -> Result<Option<ConsumerHeight>, StoreError> {
        for (height, deadline) in self.due_heights() {
            let records = self.records_of(height, deadline).await?;
            if records.is_some_and(|records| records.is_empty()) {
                return Ok(Some(height));
            }
        }
        Ok(None)
    }

    /// A period's timestamp is compact, unless the chain asks for full ones or too few validators
    /// have endorsed.
    async fn periodic(&self, proof: Proof) -> Result<Option<Timestamp>, StoreError> {
        let consumer = &self.collector.consumer;
        let schedule = consumer.timestamps.as_ref();
        if schedule.is_some_and(|schedule| schedule.full) {
            return Ok(self.full(proof));
        }
        let mut endorsements = self.collector.feed.endorsements_at(proof.height).await?;
        endorsements.retain(|endorsement| endorsement.block_hash == proof.block_hash);
        let compact = Timestamp::compact(consumer, &proof.set, &endorsements);
        Ok(compact.or_else(|| self.full(proof)))
    }

    fn full(&self, proof: Proof) -> Option<Timestamp> {
        Timestamp::full(&self.collector.consumer, &proof.set, proof.votes)
    }

    /// Queues the emergency timestamps that `client` owes, as far as `emergency_bytes` go.
    pub(super) async fn queue_emergency(
        &self,
        client: &Client,
        schedule: &Schedule,
    ) -> Result<(), StoreError> {
        let collector = &self.collector;
        let registry = collector.registry();
        let owed = client.owed(&registry);
        let mut bytes_left = self.config.emergency_bytes as usize;
        let mut covered = 0;
        let mut unsent = Vec::new();
        for &height in &owed {
            let Some(proof) = self.proof(height).await? else {
                continue;
            };
            let is_sent = collector.outbox.holds(height) || registry.has_full_timestamp(&proof);
            let Some(timestamp) = self.full(proof) else {
                continue;
            };
            let bytes = timestamp.encode().len();
            if bytes > bytes_left.min(Timestamp::MAX_RECORD_BYTES) {
                break;
            }
            // What is on Bitcoin or on its way there uses up the budget too, so that a restart does
            // not pay for more.
            bytes_left -= bytes;
            covered += 1;
            if !is_sent {
                unsent.push(timestamp);
            }
        }
        if !owed.is_empty() {
            tracing::warn!(
                new = unsent.len(),
                "emergency timestamps cover {covered} of the {} recent final blocks",
                owed.len()
            );
        }
        // The inclusion delay lasts until a transaction is confirmed, so the transaction must be
        // mined sooner.
        let blocks = schedule.inclusion_blocks - collector.consumer.confirmations;
        let due = records(&unsent, registry.height().plus(blocks), &registry);
        collector.outbox.add(&collector.feed.db, due).await
    }
}

/// Packs `timestamps` into records that must be mined by `deadline`.
fn records(timestamps: &[Timestamp], deadline: Height, registry: &Registry) -> Vec<Due> {
    // The Bitcoin node may relay no large `OP_RETURN`, so timestamps share no more than pieces
    // could carry in time.
    let blocks_left = deadline.since(registry.height()) as usize;
    let shared_bytes = BYTES_IN_PIECES_PER_BLOCK * blocks_left;
    let chain = &registry.consumer().chain_id;
    let mut due = Vec::new();
    for (heights, record) in Timestamp::records(chain, timestamps, shared_bytes) {
        due.push(Due {
            heights,
            record,
            deadline,
        });
    }
    due
}
