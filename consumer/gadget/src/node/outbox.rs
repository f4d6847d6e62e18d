//! The timestamps that this node pays for, until their deadlines.

use covenant_chain::{Follower, Post, PostState, Poster};
use covenant_finality::{ConsumerHeight, Registry};
use covenant_protocol::Height;
use covenant_store::{Database, StoreError};
use tokio::sync::watch;

use crate::api::Due;
use crate::{GadgetError, notes};

const NOTE: &str = "timestamps";

pub(super) struct Outbox {
    queued: watch::Sender<Vec<Due>>,
    /// How many turns have ended, and the deadlines of the posts that were not in a block then.
    open: watch::Sender<(u64, Vec<Height>)>,
}

impl Outbox {
    pub(super) async fn load(db: &Database) -> Result<Self, StoreError> {
        Ok(Self {
            queued: watch::Sender::new(notes::read(db, NOTE).await?.unwrap_or_default()),
            open: watch::Sender::default(),
        })
    }

    pub(super) fn holds(&self, height: ConsumerHeight) -> bool {
        self.queued
            .borrow()
            .iter()
            .any(|due| due.heights.contains(&height))
    }

    pub(super) fn open(&self) -> usize {
        self.open.borrow().1.len()
    }

    pub(super) fn deadline(&self) -> Option<Height> {
        self.open.borrow().1.iter().min().copied()
    }

    /// They are posted even if the database fails.
    pub(super) async fn add(&self, db: &Database, new: Vec<Due>) -> Result<(), StoreError> {
        if new.is_empty() {
            return Ok(());
        }
        new.iter().for_each(|due| {
            tracing::info!(
                heights = due.heights.len(),
                "timestamping height {} by Bitcoin block {}",
                due.heights[0],
                due.deadline
            )
        });
        self.queued.send_modify(|queued| queued.extend(new));
        let queued = self.queued.borrow().clone();
        notes::write(db.pool(), NOTE, &queued).await
    }

    pub(super) fn changes(&self) -> watch::Receiver<Vec<Due>> {
        self.queued.subscribe()
    }

    /// Returns once a whole turn has passed, so that all that is queued has been sent if it can be.
    pub(super) async fn flush(&self) {
        let mut turns = self.open.subscribe();
        for _ in 0..if self.queued.borrow().is_empty() {
            0
        } else {
            2
        } {
            self.queued.send_modify(|_| ());
            _ = turns.changed().await;
        }
    }

    /// One turn, after a sync of `follower`.
    pub(super) async fn drive(
        &self,
        poster: &mut Poster,
        follower: &Follower<Registry>,
    ) -> Result<(), GadgetError> {
        let tip = follower.ledger().height();
        self.queued.send_if_modified(|queued| {
            queued.retain(|due| tip < due.deadline);
            queued
                .iter()
                .for_each(|due| poster.add(Post::new(due.record.clone(), due.deadline, None)));
            false
        });
        let mut outcome = Ok(());
        let mut open = Vec::new();
        for report in poster.drive(follower).await? {
            match report.state {
                PostState::Confirmed { .. } => continue,
                PostState::Expired => {
                    outcome = outcome.and(Err(GadgetError::Stuck(format!(
                        "one was not mined by block {}",
                        report.deadline
                    ))));
                    continue;
                }
                PostState::Stuck(error) => outcome = Err(error.into()),
                PostState::Pending => {}
            }
            open.push(report.deadline);
        }
        self.open.send_modify(|now| *now = (now.0 + 1, open));
        outcome
    }
}
