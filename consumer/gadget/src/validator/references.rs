//! The task that tells a consumer chain with timestamps which Bitcoin block is confirmed.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_finality::ConsumerHeight;
use covenant_finality::timestamping::Reference;
use covenant_protocol::{BlockRef, Height, PublicKey};

use super::{ProblemKey, Validator};
use crate::api::NodeStatus;
use crate::comet::{CometError, Rejection, Submission};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Short, since references count only if a third of the stake gets them into one block.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Why a reference was not sent.
#[derive(Debug, thiserror::Error)]
enum ReferenceError {
    #[error("no finality node has begun the chain")]
    ChainNotBegun,
    #[error(transparent)]
    Comet(#[from] CometError),
    #[error(transparent)]
    Rejected(Rejection),
}

/// A Bitcoin block to refer to, and the consumer block after which to do so.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Occasion {
    block: BlockRef,
    after: ConsumerHeight,
}

/// What a finality node says of the chain's references, and of this validator.
#[derive(Debug, Clone, Copy)]
struct ChainView {
    /// The highest Bitcoin block that the chain refers to.
    reference: Height,
    has_stake: bool,
}

impl ChainView {
    fn of(status: &NodeStatus, key: PublicKey) -> Option<Self> {
        let mut validators = status.validators.iter();
        Some(Self {
            reference: status.timestamps?.reference_height,
            has_stake: validators.any(|validator| validator.key == key && validator.stake_sat > 0),
        })
    }

    /// Whether this validator's reference to `block` would add anything.
    fn needs(self, block: BlockRef) -> bool {
        self.has_stake && self.reference < block.height
    }
}

/// Decides when to refer to Bitcoin.
///
/// A reference counts only with a third of the stake in one block. So each validator sends its own
/// again after every consumer block, until the chain has it.
#[derive(Debug, Default)]
struct Referrer {
    /// The chain's reference when it was last seen.
    reached: Option<Height>,
    last_done: Option<Occasion>,
}

impl Referrer {
    /// Returns the occasion to act on, given the highest confirmed Bitcoin block and the latest
    /// consumer height.
    fn poll(
        &self,
        confirmed: Option<BlockRef>,
        decided: Option<ConsumerHeight>,
    ) -> Option<Occasion> {
        let occasion = Occasion {
            block: confirmed?,
            after: decided?,
        };
        let is_ahead = Some(occasion.block.height) > self.reached;
        (is_ahead && self.last_done != Some(occasion)).then_some(occasion)
    }

    /// Notes that the reference was sent, or was not needed.
    fn handle_done(&mut self, occasion: Occasion, view: ChainView) {
        self.reached = Some(view.reference);
        self.last_done = Some(occasion);
    }
}

pub(super) async fn run(validator: Arc<Validator>) {
    let mut heights = validator.heights.subscribe();
    let mut registry = validator.registry.subscribe();
    let mut referrer = Referrer::default();
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        let confirmed = registry
            .borrow_and_update()
            .as_ref()
            .and_then(|registry| registry.block(registry.confirmed_height()));
        let decided = heights.borrow_and_update().decided;
        let Some(occasion) = referrer.poll(confirmed, decided) else {
            // Nothing is to be sent, so an earlier failure to send no longer matters.
            validator.problems.clear(ProblemKey::Referring);
            tokio::select! {
                _ = heights.changed() => continue,
                _ = registry.changed() => continue,
            }
        };
        match refer(&validator, occasion).await {
            Ok(view) => {
                referrer.handle_done(occasion, view);
                validator.problems.clear(ProblemKey::Referring);
                backoff.reset();
            }
            Err(error) => {
                validator.problems.raise(ProblemKey::Referring, error);
                backoff.wait().await;
            }
        }
    }
}

/// Sends a reference if the chain needs it, by the word of the first finality node that knows.
async fn refer(validator: &Validator, occasion: Occasion) -> Result<ChainView, ReferenceError> {
    let key = validator.key.public();
    let view = validator.nodes.find(|status| ChainView::of(status, key));
    let view = view.await.ok_or(ReferenceError::ChainNotBegun)?;
    if !view.needs(occasion.block) {
        return Ok(view);
    }
    let chain = &validator.consumer.chain_id;
    let reference = Reference::new(chain, &validator.key, occasion.block, occasion.after);
    match validator.comet.offer(reference.transaction()).await? {
        Submission::Accepted => Ok(view),
        Submission::Rejected(rejection) => Err(ReferenceError::Rejected(rejection)),
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    fn block(height: u32) -> BlockRef {
        BlockRef {
            height: Height(height),
            hash: bitcoin::BlockHash::all_zeros(),
        }
    }

    fn view(reference: u32, has_stake: bool) -> ChainView {
        let reference = Height(reference);
        ChainView {
            reference,
            has_stake,
        }
    }

    fn poll(referrer: &Referrer, confirmed: u32, decided: u64) -> Option<Occasion> {
        referrer.poll(Some(block(confirmed)), Some(ConsumerHeight(decided)))
    }

    #[test]
    fn a_reference_is_sent_once_after_each_consumer_block_until_the_chain_has_it() {
        let mut referrer = Referrer::default();
        let first = poll(&referrer, 101, 5).unwrap();
        assert_eq!(poll(&referrer, 101, 5), Some(first), "a failed try");
        referrer.handle_done(first, view(100, true));
        assert_eq!(poll(&referrer, 101, 5), None);

        let second = poll(&referrer, 101, 6).unwrap();
        referrer.handle_done(second, view(101, true));
        assert_eq!(poll(&referrer, 101, 7), None);
        assert_eq!(poll(&referrer, 102, 7).unwrap().block, block(102));
    }

    #[test]
    fn only_a_validator_with_stake_refers_and_only_above_the_chains_reference() {
        assert!(view(100, true).needs(block(101)));
        assert!(!view(101, true).needs(block(101)));
        assert!(!view(100, false).needs(block(101)));
    }
}
