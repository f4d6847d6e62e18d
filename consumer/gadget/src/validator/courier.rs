//! Brings the recorded votes to one finality node, in order, however long it is away.

use std::time::Duration;

use covenant_finality::ConsumerHeight;
use covenant_protocol::Tag;
use tokio::time::sleep;

use super::Validator;
use crate::GadgetError;
use crate::api::{Batch, Item};

pub(super) const DUTY: &str = "sending votes to";
const BATCH: u8 = 100;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(super) async fn deliver(validator: &Validator, index: usize) {
    let duty = format!("{DUTY} {}", validator.nodes[index].url());
    let mut pause = FIRST_PAUSE;
    loop {
        let Err(error) = send_all(validator, index, || {
            validator.troubles.set(&duty, None::<String>);
            pause = FIRST_PAUSE;
        })
        .await;
        validator.troubles.set(&duty, Some(error));
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Begins at what the node says that it needs, so a vote that it refused is left once its height is final.
async fn send_all(
    validator: &Validator,
    index: usize,
    mut sent: impl FnMut(),
) -> Result<std::convert::Infallible, GadgetError> {
    let node = &validator.nodes[index];
    let mut standing = validator.standing.subscribe();
    let own = standing
        .wait_for(|standing| standing.next.is_some())
        .await
        .ok()
        .and_then(|standing| standing.next);
    let mut from: ConsumerHeight = node
        .status()
        .await?
        .progress
        .next_height
        .or(own)
        .unwrap_or_default();
    loop {
        let votes = validator.log.votes(from, BATCH).await?;
        let heights: Vec<_> = votes.iter().map(|vote| vote.height).collect();
        if heights.is_empty() {
            sent();
            _ = standing.changed().await;
            continue;
        }
        // Before the votes, so that a final block has its endorsements. Without them its timestamp is only larger.
        if let Some((endorser, schedule)) = validator
            .endorser
            .as_ref()
            .zip(validator.consumer.timestamps.as_ref())
        {
            for vote in votes.iter().filter(|vote| schedule.is_last(vote.height)) {
                node.send(&Batch {
                    items: vec![Item::Endorsement(endorser.endorse(vote))],
                    sender: None,
                })
                .await?;
            }
        }
        let receipt = node
            .send(&Batch {
                items: votes.into_iter().map(Item::Vote).collect(),
                sender: None,
            })
            .await?;
        let held = heights.get(receipt.taken).copied();
        let rootless = held.filter(|_| {
            receipt
                .refusal
                .as_ref()
                .is_some_and(|refusal| refusal.tag == Tag::RootUnconfirmed)
        });
        validator.awaited.send_modify(|awaited| {
            _ = match rootless {
                Some(height) => awaited.insert(index, height),
                None => awaited.remove(&index),
            }
        });
        if held.is_some() {
            return Err(receipt
                .refusal
                .map_or(GadgetError::Stuck("it took no vote".into()), Into::into));
        }
        from = heights[heights.len() - 1].next();
        sent();
    }
}
