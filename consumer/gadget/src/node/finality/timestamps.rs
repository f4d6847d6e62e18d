//! Makes the periodic and the emergency timestamps of final blocks.

use covenant_finality::timestamping::{Client, Schedule, Timestamp};
use covenant_finality::{Proof, Registry};
use covenant_protocol::Height;
use covenant_store::StoreError;

use super::FinalityNode;
use crate::api::Due;
use crate::node::problem::ProblemKey;

/// The most periodic timestamps in one answer.
const MAX_DUE: usize = 32;
/// How much of a record one Bitcoin block can take, if the record must travel in pieces.
const BYTES_IN_PIECES_PER_BLOCK: usize = 1_400;

impl FinalityNode {
    /// The timestamps that Bitcoin lacks of periods' last blocks. A watchtower posts them.
    pub(crate) async fn due_timestamps(&self) -> Result<Vec<Due>, StoreError> {
        let state = self.state();
        let Some(choice) = state.fork_choice() else {
            return Ok(Vec::new());
        };
        let registry = self.collector.registry();
        let mut due = Vec::new();
        for &(height, deadline) in choice.due.iter().take(MAX_DUE) {
            let Some(proof) = self.proof(height).await? else {
                continue;
            };
            let timestamp = self.periodic(proof).await?;
            let made = records(timestamp.as_slice(), deadline, &registry);
            let problem = made.is_empty().then(|| {
                format!("the votes for height {height} are deleted, or too many for one record")
            });
            self.collector
                .problems
                .set(ProblemKey::MakingTimestamps, problem);
            due.extend(made);
        }
        Ok(due)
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

    /// Reports a fee wallet that could pay for no emergency timestamp.
    pub(super) fn check_reserve(&self) {
        let has_no_coins = self.collector.state.borrow().coins.is_empty();
        let is_problem = has_no_coins && self.config.emergency_bytes > 0;
        let problem =
            "empty, so no emergency timestamp can be sent; pay a few coins to the fee wallet";
        self.collector
            .problems
            .set(ProblemKey::FeeReserve, is_problem.then_some(problem));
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
