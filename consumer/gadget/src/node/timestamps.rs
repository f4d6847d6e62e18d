//! Makes the periodic and the emergency timestamps of final blocks, and has a watchtower post the periodic ones.

use std::time::Duration;

use covenant_finality::timestamping::{Client, Schedule, Timestamp};
use covenant_finality::{ConsumerHeight, Proof};
use covenant_protocol::Height;

use super::{Node, finals};
use crate::api::Due;
use crate::{GadgetError, NodeClient};

/// What a finality node can make a watchtower pay for at one time.
const MAX_OPEN: usize = 32;
const BYTES_IN_PIECES_PER_BLOCK: usize = 1_400;

fn full(node: &Node, proof: Proof) -> Option<Timestamp> {
    Timestamp::full(&node.consumer, &proof.set, proof.votes)
}

fn records(
    node: &Node,
    timestamps: &[Timestamp],
    deadline: Height,
) -> impl Iterator<Item = Due> + use<> {
    // No longer than pieces could carry in time, in case the Bitcoin node relays nothing larger.
    let shared_bytes = BYTES_IN_PIECES_PER_BLOCK
        * deadline.since(node.state.borrow().registry().height()) as usize;
    Timestamp::records(&node.consumer.chain_id, timestamps, shared_bytes)
        .into_iter()
        .map(move |(heights, record)| Due {
            heights,
            record,
            deadline,
        })
}

/// A period's timestamp is full if the chain says so, or too few validators have endorsed its last block.
pub(super) async fn periodic(node: &Node) -> Result<Vec<Due>, GadgetError> {
    let wanted = node.state.borrow().due.clone();
    let mut due = Vec::new();
    let always_full = node
        .consumer
        .timestamps
        .as_ref()
        .is_some_and(|schedule| schedule.full);
    for (height, deadline) in wanted.into_iter().take(MAX_OPEN) {
        let Some(proof) = finals::proof(&node.feed, height).await? else {
            continue;
        };
        let mut endorsements = node.feed.endorsements_at(height).await?;
        endorsements
            .retain(|endorsement| endorsement.block_hash == proof.block_hash && !always_full);
        let timestamp = Timestamp::compact(&node.consumer, &proof.set, &endorsements)
            .or_else(|| full(node, proof));
        let made: Vec<_> = records(node, timestamp.as_slice(), deadline).collect();
        node.troubles.set(
            "making timestamps",
            made.is_empty().then(|| {
                format!("the votes for height {height} are deleted, or too many for one record")
            }),
        );
        due.extend(made);
    }
    Ok(due)
}

/// Queues what the client owes, as far as `budget_bytes` go. What is on Bitcoin or on its way there uses up the
/// budget too, so that a restart does not pay again.
pub(super) async fn queue_emergency(
    node: &Node,
    client: &Client,
    schedule: &Schedule,
    budget_bytes: u32,
) -> Result<(), GadgetError> {
    let registry = std::sync::Arc::clone(node.state.borrow().registry());
    let owed = client.owed(&registry);
    let mut left = budget_bytes as usize;
    let mut timestamps = Vec::new();
    let mut covered = 0;
    for &height in &owed {
        let Some(proof) = finals::proof(&node.feed, height).await? else {
            continue;
        };
        let is_sent = node.outbox.holds(height) || registry.has_full_timestamp(&proof);
        let Some(timestamp) = full(node, proof) else {
            continue;
        };
        let bytes = timestamp.encode().len();
        let Some(rest) = left
            .checked_sub(bytes)
            .filter(|_| bytes <= Timestamp::MAX_RECORD_BYTES)
        else {
            break;
        };
        (left, covered) = (rest, covered + 1);
        if !is_sent {
            timestamps.push(timestamp);
        }
    }
    if !owed.is_empty() {
        tracing::warn!(
            new = timestamps.len(),
            "emergency timestamps cover {covered} of the {} recent final blocks",
            owed.len()
        );
    }
    let deadline = registry
        .height()
        .plus(schedule.inclusion_blocks - node.consumer.confirmations);
    Ok(node
        .outbox
        .add(
            &node.feed.db,
            records(node, &timestamps, deadline).collect(),
        )
        .await?)
}

pub(super) fn check_reserve(node: &Node, budget_bytes: u32) {
    let is_empty = budget_bytes > 0 && node.state.borrow().coins.is_empty();
    node.troubles.set(
        "fee reserve",
        is_empty.then_some(
            "empty, so no emergency timestamp can be sent; pay a few coins to the fee wallet",
        ),
    );
}

/// The watchtower's duty.
pub(super) async fn post_periodic(
    node: &Node,
    source: &NodeClient,
    schedule: &Schedule,
    poll_interval: Duration,
) {
    _ = node
        .state
        .subscribe()
        .wait_for(|state| state.synced_at.is_some())
        .await;
    loop {
        let turn = async {
            let mut due = source.due_timestamps().await?;
            let tip = node.state.borrow().registry().height();
            // One record for a height: a later one would differ by a latecomer's signature, and cost the same again.
            let is_new =
                |&height: &ConsumerHeight| schedule.is_last(height) && !node.outbox.holds(height);
            due.retain(|due| {
                matches!(&due.heights[..], [height] if is_new(height)) && due.deadline > tip
            });
            due.truncate(MAX_OPEN.saturating_sub(node.outbox.open()));
            for due in &mut due {
                due.deadline = due
                    .deadline
                    .min(tip.plus(schedule.delays(&node.consumer).timestamp()));
            }
            Ok::<_, GadgetError>(node.outbox.add(&node.feed.db, due).await?)
        };
        node.troubles.set("fetching timestamps", turn.await.err());
        tokio::time::sleep(poll_interval).await;
    }
}
