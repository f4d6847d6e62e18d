//! Keeping the index usable: noticing that it is not, rebuilding it, and saying how that goes.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use covenant_protocol::fallback::Fold;
use covenant_protocol::{BlockRef, Height};
use covenant_store::StoreError;

use super::Follower;
use super::refill::Refill;
use super::state::State;
use crate::ChainError;
use crate::index::{Fault, Goal, Posts, Rebuild};

/// The file is examined no more often than this, however short the poll interval is.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A rebuild that is over is still reported until the next block, for at most this long.
const REPORT_TIME: Duration = Duration::from_secs(30);

/// Only this many of the largest coins are looked for in the mempool. Anyone can send small ones.
const MAX_COINS_ASKED: usize = 200;

/// A rebuild that is still reported.
#[derive(Debug)]
pub(super) struct Rebuilding {
    note: Rebuild,
    /// The block that the node no longer has, if the last attempt stopped at one.
    pruned: Option<Height>,
    /// The tip and the time at which it was over.
    ended: Option<(Option<BlockRef>, Instant)>,
}

impl Rebuilding {
    fn new(note: Rebuild) -> Self {
        Self {
            note,
            pruned: None,
            ended: None,
        }
    }

    fn coin_in_flight(&self) -> Option<OutPoint> {
        self.note.coins_in_flight.as_ref()?.first().copied()
    }

    /// While the follower works from memory, `last_fixed` is the last block that it cannot undo.
    fn describe(&self, last_fixed: Option<Height>) -> String {
        let cause = &self.note.cause;
        let posts = self.note.describe_posts();
        let outcome = match (self.pruned, self.coin_in_flight(), self.ended) {
            (Some(height), ..) => {
                let effect = match last_fixed {
                    Some(fixed) => format!(
                        "new blocks are still followed, but a restart or a reorg that undoes block {fixed} would end that"
                    ),
                    None => "no new blocks are followed".to_owned(),
                };
                format!(
                    "cannot be rebuilt, since the Bitcoin node has pruned block {height}{posts}; {effect}; use a node that has block {height}"
                )
            }
            (None, Some(coin), _) => format!(
                "has been rebuilt{posts}; a transaction in the mempool spends the fee wallet's coin {coin}, and if that is a lost post, its fee cannot be raised"
            ),
            (None, None, Some(_)) => {
                format!("has been rebuilt{posts}; check the disk if this recurs")
            }
            (None, None, None) => format!("is being rebuilt from the Bitcoin node{posts}"),
        };
        format!("it {outcome}. The cause: {cause}")
    }
}

impl<F: Fold> Follower<F> {
    /// Returns what is wrong with the chain index, if anything is. Call it after every sync, failed
    /// ones too.
    ///
    /// If the index cannot be written, [`Self::sync`] fails until it can. One that is damaged or
    /// gone is begun again, and the follower keeps its ledger and its posts meanwhile.
    pub async fn check_index(&mut self) -> Option<String> {
        let is_due = self
            .index_checked_at
            .is_none_or(|last| last.elapsed() >= CHECK_INTERVAL);
        if is_due {
            // The obstacle keeps the error.
            _ = self.tend_index().await;
        }
        let rebuilding = || Some(self.rebuilding.as_ref()?.describe(self.last_fixed_block()));
        self.index_obstacle.clone().or_else(rebuilding)
    }

    /// The last block that cannot be undone without the index, while the follower works from
    /// memory.
    fn last_fixed_block(&self) -> Option<Height> {
        // If the ledger itself needs the pruned block, it follows nothing.
        if self.rebuilding.as_ref()?.pruned == Some(self.state.next_height()) {
            return None;
        }
        let oldest = self.refill.as_ref()?.snapshots().next();
        Some(oldest.unwrap_or(&self.state).tip?.block.height)
    }

    /// Whether a damaged index may have lost a post that is still in the mempool. A further post of
    /// the same thing could then be paid for twice.
    #[doc(hidden)]
    pub fn may_have_lost_a_post(&self) -> bool {
        let rebuilding = self.rebuilding.as_ref();
        rebuilding.is_some_and(|rebuilding| rebuilding.coin_in_flight().is_some())
    }

    /// Opens the index for the first time, and folds its blocks.
    pub(super) async fn load(&mut self) -> Result<(), StoreError> {
        let end = Height(u32::MAX);
        let mut loaded = self.read_index(end).await;
        if let Err(error) = &loaded
            && let Some(damage) = Fault::damage_in(error)
        {
            self.index.close().await;
            let can_post = self.scope.wallet.is_some();
            self.index.replace(&damage, None, can_post).await?;
            self.index.set_fault(None);
            loaded = self.read_index(end).await;
        }
        let contents = loaded?;
        *self.index.posts() = contents.posts;
        self.state = contents.state;
        self.goal = contents.goal.map(|goal| goal.0);
        self.rebuilding = contents.rebuild.map(Rebuilding::new);
        // It needs room for a copy, and the index is as good without it.
        if let Err(error) = self.index.compact().await {
            tracing::warn!("the chain index was not compacted: {error}");
        }
        Ok(())
    }

    /// Opens the index, and reads all that it holds but the blocks from `end` on.
    async fn read_index(&mut self, end: Height) -> Result<Contents<F>, StoreError> {
        let posts = self.index.connect().await?;
        Ok(Contents {
            posts,
            state: self.blank_state().replay(&self.index, end).await?,
            goal: self.index.note().await?,
            rebuild: self.index.note().await?,
        })
    }

    /// Examines the index, and mends it if it has a fault. It fails if the index cannot be used.
    pub(super) async fn tend_index(&mut self) -> Result<(), ChainError> {
        let mut outcome = Ok(());
        if self.index.fault().is_none() {
            outcome = self.index.check().await;
        }
        if let Some(fault) = self.index.fault() {
            outcome = self.mend(fault).await;
        }
        self.index_checked_at = Some(Instant::now());
        self.index_obstacle = outcome.as_ref().err().map(ToString::to_string);
        Ok(outcome?)
    }

    /// Opens the index again, or a new one in its place. The ledger stays, and the blocks that the
    /// index then lacks are read again a few at a time.
    ///
    /// The fault is cleared last, so a failure at any step leads to another attempt.
    async fn mend(&mut self, fault: Fault) -> Result<(), StoreError> {
        self.index.close().await;
        let known = self.best_known();
        let posts = self.index.posts().clone();
        let mut rebuild = Rebuild {
            cause: "its file was deleted or replaced".to_owned(),
            posts_recovered: posts.len(),
            may_have_lost_posts: false,
            coins_in_flight: None,
        };
        if let Fault::Damaged(damage) = fault {
            let knows = Some((posts, known));
            self.index.replace(&damage, knows, false).await?;
            // The file is another one, so a further attempt must not set that aside.
            self.index.set_fault(Some(Fault::Moved));
            rebuild.cause = damage;
        }

        let contents = match self.read_index(self.state.next_height()).await {
            Ok(contents) => contents,
            Err(error) => {
                let Some(damage) = Fault::damage_in(&error) else {
                    return Err(error);
                };
                self.index.set_fault(Some(Fault::Damaged(damage.clone())));
                let obstacle = format!("the chain index is about to be rebuilt ({damage})");
                return Err(StoreError::Unavailable(obstacle));
            }
        };
        self.index.truncate(contents.state.next_height()).await?;
        self.index.store_posts().await?;
        self.index.set_note(known.map(Goal).as_ref()).await?;
        self.index.set_note(Some(&rebuild)).await?;
        self.goal = known;
        self.refill = Some(Refill::new(contents.state, self.refill.take()));
        self.rebuilding = Some(Rebuilding::new(rebuild));
        self.index.set_fault(None);
        Ok(())
    }

    pub(super) fn note_pruned(&mut self, height: Option<Height>) {
        if let Some(rebuilding) = &mut self.rebuilding {
            rebuilding.pruned = height;
        }
    }

    /// Takes any rebuild a step further. The ledger is at the node's tip, so the daemon can do its
    /// duty whatever the node says of older blocks.
    pub(super) async fn go_on_rebuilding(&mut self) -> Result<(), ChainError> {
        match self.refill_index().await {
            Ok(()) => self.note_pruned(None),
            Err(ChainError::Pruned(height)) => self.note_pruned(Some(height)),
            Err(error @ ChainError::Store(_)) => return Err(error),
            Err(error) => tracing::debug!("the chain index was not refilled: {error}"),
        }
        if self.refill.is_some() {
            return Ok(());
        }
        self.set_goal(None).await?;

        let Some(rebuilding) = &self.rebuilding else {
            return Ok(());
        };
        if let Some((tip, time)) = rebuilding.ended {
            if tip != self.tip() || time.elapsed() >= REPORT_TIME {
                self.rebuilding = None;
            }
            return Ok(());
        }
        let mut note = rebuilding.note.clone();
        if note.may_have_lost_posts {
            note.coins_in_flight = Some(self.coins_in_flight(&note).await?);
        }
        let has_changed = note != rebuilding.note;
        let mut rebuilding = Rebuilding::new(note);
        if rebuilding.coin_in_flight().is_none() {
            self.index.set_note::<Rebuild>(None).await?;
            rebuilding.ended = Some((self.tip(), Instant::now()));
        } else if has_changed {
            self.index.set_note(Some(&rebuilding.note)).await?;
        }
        self.rebuilding = Some(rebuilding);
        Ok(())
    }

    /// The wallet's coins that the mempool spends, and has spent ever since the rebuild.
    async fn coins_in_flight(&self, note: &Rebuild) -> Result<Vec<OutPoint>, ChainError> {
        let mut coins: Vec<_> = self.wallet().coins().collect();
        if let Some(earlier) = &note.coins_in_flight {
            coins.retain(|coin| earlier.contains(&coin.outpoint));
        }
        coins.sort_by_key(|coin| Reverse(coin.value));
        let mut in_flight = Vec::new();
        for coin in coins.iter().take(MAX_COINS_ASKED) {
            match self.node.is_unspent(coin.outpoint).await {
                Ok(true) => {}
                Ok(false) => in_flight.push(coin.outpoint),
                // Nothing can be posted through such a node either.
                Err(error) if error.is_method_unavailable() => break,
                Err(error) => return Err(error),
            }
        }
        Ok(in_flight)
    }
}

/// What an index holds.
struct Contents<F> {
    posts: Posts,
    state: State<F>,
    goal: Option<Goal>,
    rebuild: Option<Rebuild>,
}
