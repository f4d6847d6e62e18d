//! The task that sends the recorded votes to one finality node, in order, however long that node
//! is away.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_finality::ConsumerHeight;
use covenant_protocol::{Refusal, Tag};
use covenant_store::StoreError;

use super::log::RecordedVote;
use super::{ProblemKey, Validator};
use crate::api::{Batch, Item, Receipt};
use crate::health::Source;
use crate::{GadgetError, NodeClient};

const VOTES_PER_BATCH: u8 = 100;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Why a node does not have all of the validator's votes.
#[derive(Debug, thiserror::Error)]
enum SendError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Call(#[from] GadgetError),
    #[error(transparent)]
    Refused(Refusal),
    /// The node stopped short of the batch's end, and gave no reason.
    #[error("it took no vote")]
    NotTaken,
}

/// Sends votes to one of the nodes in the config.
pub(super) async fn run(validator: Arc<Validator>, source: Source) {
    let mut sender = VoteSender {
        validator: &validator,
        node: &validator.nodes.all()[source.index],
        source,
        backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
    };
    loop {
        let Err(error) = sender.send_until_failure().await;
        validator.problems.raise(sender.problem_key(), error);
        sender.backoff.wait().await;
    }
}

struct VoteSender<'a> {
    validator: &'a Validator,
    node: &'a NodeClient,
    source: Source,
    backoff: Backoff,
}

impl VoteSender<'_> {
    fn problem_key(&self) -> ProblemKey {
        ProblemKey::SendingVotes(self.source.clone())
    }

    async fn send_until_failure(&mut self) -> Result<Infallible, SendError> {
        let mut heights = self.validator.heights.subscribe();
        let own_next = loop {
            if let Some(next) = heights.borrow_and_update().next {
                break next;
            }
            _ = heights.changed().await;
        };
        // Each try begins where the node says that it waits, so a vote that the node refuses is
        // left behind once its height is final. A watchtower waits for no height.
        let status = self.node.status().await?;
        let mut from = status.progress.next_height.unwrap_or(own_next);
        loop {
            let votes = self.validator.log.votes(from, VOTES_PER_BATCH).await?;
            if let Some(last) = votes.last() {
                self.send_endorsements(&votes).await?;
                self.send_votes(&votes).await?;
                from = last.vote().height.next();
            }
            self.validator.problems.clear(self.problem_key());
            self.backoff.reset();
            if votes.is_empty() {
                _ = heights.changed().await;
            }
        }
    }

    /// Endorsements go before their votes, so that a block has them when it becomes final. A
    /// refusal is no error: without them the block's timestamp is only larger.
    async fn send_endorsements(&self, votes: &[RecordedVote]) -> Result<(), GadgetError> {
        let Some(endorser) = &self.validator.endorser else {
            return Ok(());
        };
        let Some(schedule) = &self.validator.consumer.timestamps else {
            return Ok(());
        };
        for vote in votes.iter().map(RecordedVote::vote) {
            if schedule.is_last(vote.height) {
                let endorsement = Item::Endorsement(endorser.endorse(vote));
                self.send(vec![endorsement]).await?;
            }
        }
        Ok(())
    }

    async fn send_votes(&self, votes: &[RecordedVote]) -> Result<(), SendError> {
        let items = votes.iter().map(|vote| Item::Vote(vote.vote().clone()));
        let receipt = self.send(items.collect()).await?;
        let first_not_taken = votes.get(receipt.taken).map(|vote| vote.vote().height);
        self.validator.lacking_roots.send_modify(|lacking| {
            match lacking_root(first_not_taken, &receipt) {
                Some(height) => lacking.insert(self.source.index, height),
                None => lacking.remove(&self.source.index),
            };
        });
        if first_not_taken.is_none() {
            return Ok(());
        }
        Err(receipt
            .refusal
            .map_or(SendError::NotTaken, SendError::Refused))
    }

    async fn send(&self, items: Vec<Item>) -> Result<Receipt, GadgetError> {
        // Without a sender's progress, the node ends the batch at its first refusal.
        let sender = None;
        self.node.send(&Batch { items, sender }).await
    }
}

/// Returns the height whose root a node lacks. It is always that of a vote which was sent, so no
/// node can make the validator pay for the root of a window without a vote.
fn lacking_root(
    first_not_taken: Option<ConsumerHeight>,
    receipt: &Receipt,
) -> Option<ConsumerHeight> {
    let refusal = receipt.refusal.as_ref()?;
    first_not_taken.filter(|_| refusal.tag == Tag::RootUnconfirmed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_is_lacking_only_for_a_vote_that_was_sent_and_refused_for_that_reason() {
        let receipt = |tag: Option<Tag>| Receipt {
            taken: 0,
            refusal: tag.map(|tag| Refusal::new(tag, "no")),
        };
        let height = Some(ConsumerHeight(7));
        let no_root = receipt(Some(Tag::RootUnconfirmed));
        assert_eq!(lacking_root(height, &no_root), height);
        assert_eq!(lacking_root(None, &no_root), None);
        assert_eq!(lacking_root(height, &receipt(Some(Tag::Busy))), None);
        assert_eq!(lacking_root(height, &receipt(None)), None);
    }
}
