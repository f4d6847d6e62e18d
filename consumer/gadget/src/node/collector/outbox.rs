//! The timestamps that this node pays for, until their deadlines.

use covenant_chain::{ChainError, Follower, Post, PostState, Poster};
use covenant_finality::{ConsumerHeight, Registry};
use covenant_protocol::Height;
use covenant_store::{Database, StoreError};
use tokio::sync::watch;

use crate::api::Due;
use crate::notes;

const NOTE: &str = "timestamps";

/// Why a timestamp is not on its way to Bitcoin.
#[derive(Debug, thiserror::Error)]
pub(super) enum PostingError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error("one was not mined by block {0}")]
    Expired(Height),
}

/// A role adds timestamps here, and the task that follows Bitcoin posts them.
pub(crate) struct Outbox {
    queued: watch::Sender<Vec<Due>>,
    /// The deadlines of the posts that no block held at the last turn. Every turn sends a new
    /// value.
    unconfirmed: watch::Sender<Vec<Height>>,
}

impl Outbox {
    pub(super) async fn load(db: &Database) -> Result<Self, StoreError> {
        let queued = notes::read(db, NOTE).await?.unwrap_or_default();
        Ok(Self {
            queued: watch::Sender::new(queued),
            unconfirmed: watch::Sender::default(),
        })
    }

    /// Whether a timestamp for `height` is queued, be it confirmed or not.
    pub(crate) fn holds(&self, height: ConsumerHeight) -> bool {
        let queued = self.queued.borrow();
        queued.iter().any(|due| due.heights.contains(&height))
    }

    /// How many posts are in no block yet.
    pub(crate) fn unconfirmed(&self) -> usize {
        self.unconfirmed.borrow().len()
    }

    /// The earliest deadline of those posts.
    pub(crate) fn deadline(&self) -> Option<Height> {
        self.unconfirmed.borrow().iter().min().copied()
    }

    /// Queues timestamps. They are posted even if storing them fails.
    pub(crate) async fn add(&self, db: &Database, added: Vec<Due>) -> Result<(), StoreError> {
        if added.is_empty() {
            return Ok(());
        }
        for due in &added {
            tracing::info!(
                heights = due.heights.len(),
                "timestamping height {} by Bitcoin block {}",
                due.heights[0],
                due.deadline
            );
        }
        self.queued.send_modify(|queued| queued.extend(added));
        let queued = self.queued.borrow().clone();
        notes::write(db.pool(), NOTE, &queued).await
    }

    /// A receiver that wakes when a turn is wanted at once.
    pub(super) fn subscribe(&self) -> watch::Receiver<Vec<Due>> {
        self.queued.subscribe()
    }

    /// Returns once all that is queued has been sent, if it can be.
    pub(crate) async fn flush(&self) {
        if self.queued.borrow().is_empty() {
            return;
        }
        let mut turns = self.unconfirmed.subscribe();
        // The first turn to end may have begun before the last timestamp was queued.
        for _ in 0..2 {
            self.queued.send_modify(|_| ());
            _ = turns.changed().await;
        }
    }

    /// Sends, resends or raises each post. Call it after each sync of `follower`.
    pub(super) async fn drive(
        &self,
        poster: &mut Poster,
        follower: &Follower<Registry>,
    ) -> Result<(), PostingError> {
        let tip = follower.ledger().height();
        // This change wakes nobody, or each turn would call for the next.
        self.queued.send_if_modified(|queued| {
            queued.retain(|due| tip < due.deadline);
            false
        });
        for due in self.queued.borrow().iter() {
            poster.add(Post::new(due.record.clone(), due.deadline, None));
        }

        let mut stuck = None;
        let mut expired = None;
        let mut unconfirmed = Vec::new();
        for report in poster.drive(follower).await? {
            match report.state {
                PostState::Confirmed { .. } => {}
                PostState::Expired => expired = expired.or(Some(report.deadline)),
                PostState::Pending => unconfirmed.push(report.deadline),
                PostState::Stuck(error) => {
                    stuck = Some(error);
                    unconfirmed.push(report.deadline);
                }
            }
        }
        self.unconfirmed.send_replace(unconfirmed);
        // A stuck post comes first, since the operator can still save it.
        match (stuck, expired) {
            (Some(error), _) => Err(error.into()),
            (None, Some(deadline)) => Err(PostingError::Expired(deadline)),
            (None, None) => Ok(()),
        }
    }
}
