//! The tasks that keep the validator's roots on Bitcoin, and its BLS key if the chain needs one.
//!
//! One task builds the roots that are wanted, which is slow. The other follows Bitcoin, and posts
//! what [`RootPlanner`] finds missing there.

mod plan;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::{ChainError, Follower, Post, PostState, Poster};
use covenant_daemon::{FollowLoop, Tasks};
use covenant_finality::{Registry, TreeNode, Window};
use covenant_protocol::fallback::Record;
use covenant_protocol::{BlockRef, Height};
use covenant_service::ChainGauges;
use covenant_store::StoreError;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub(super) use self::plan::AHEAD_BLOCKS;
use self::plan::{ForeignRoot, OverdueRoot, Position, RootPlanner};
use super::status::RootsNote;
use super::{ProblemKey, Validator};

/// Why a root may not reach Bitcoin, or may not count there.
#[derive(Debug, thiserror::Error)]
enum RootError {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Foreign(ForeignRoot),
    #[error(transparent)]
    Overdue(OverdueRoot),
}

/// The validator's root for one window, and the record that publishes it.
#[derive(Debug, Clone)]
struct OwnRoot {
    root: TreeNode,
    record: Record,
}

/// The roots that Bitcoin should have. There are none until the first are built.
type WantedRoots = BTreeMap<Window, OwnRoot>;

pub(super) fn spawn(
    tasks: &Tasks,
    validator: &Arc<Validator>,
    follower: Follower<Registry>,
    poster: Poster,
    poll_interval: Duration,
) {
    validator.problems.await_check(ProblemKey::PostingRoots);
    let wanted = watch::Sender::default();
    let root_poster = RootPoster {
        validator: Arc::clone(validator),
        follower,
        poster,
        planner: RootPlanner::new(validator.key.public()),
        wanted: wanted.clone(),
        stored_note: None,
    };
    tasks.spawn_graceful("following Bitcoin", |stop| {
        root_poster.run(poll_interval, stop)
    });
    tasks.spawn("building roots", build(Arc::clone(validator), wanted));
}

/// Returns where the validator stands, once it has begun to vote.
fn position(validator: &Validator) -> Option<Position> {
    let heights = *validator.heights.borrow();
    Some(Position {
        next: heights.next?,
        decided: heights.decided,
        lacking_root: validator.lacking_roots.borrow().values().copied().min(),
    })
}

/// Keeps `wanted` at the roots that the validator's position calls for.
async fn build(validator: Arc<Validator>, wanted: watch::Sender<WantedRoots>) {
    let mut heights = validator.heights.subscribe();
    let mut lacking_roots = validator.lacking_roots.subscribe();
    loop {
        if let Some(position) = position(&validator) {
            let windows = position.wanted_windows(&validator.consumer);
            let is_current = wanted.borrow().keys().eq(&windows);
            if !is_current {
                let mut roots = WantedRoots::new();
                for window in windows {
                    let known = wanted.borrow().get(&window).cloned();
                    let root = match known {
                        Some(root) => root,
                        None => build_root(&validator, window).await,
                    };
                    roots.insert(window, root);
                }
                wanted.send_replace(roots);
            }
        }
        tokio::select! {
            _ = heights.changed() => {}
            _ = lacking_roots.changed() => {}
        }
    }
}

async fn build_root(validator: &Validator, window: Window) -> OwnRoot {
    let tree = validator.trees.get(window).await;
    OwnRoot {
        root: tree.root(),
        record: tree.record(&validator.key),
    }
}

/// The task that follows Bitcoin and posts on it.
struct RootPoster {
    validator: Arc<Validator>,
    follower: Follower<Registry>,
    poster: Poster,
    planner: RootPlanner,
    wanted: watch::Sender<WantedRoots>,
    /// What `status` finds in the database after a stop, so that only a change is written.
    stored_note: Option<RootsNote>,
}

impl RootPoster {
    async fn run(mut self, poll_interval: Duration, stop: CancellationToken) {
        let mut turns = FollowLoop::new(poll_interval, stop.clone());
        let mut wanted = self.wanted.subscribe();
        while let Some(synced) = turns
            .next_or_sooner(&mut self.follower, wanted.changed())
            .await
        {
            if let Some(outcome) = stop.run_until_cancelled(self.turn(synced)).await {
                let problems = &self.validator.problems;
                problems.set(ProblemKey::PostingRoots, outcome.err());
                problems.set(ProblemKey::ChainIndex, self.follower.check_index().await);
            }
        }
        self.follower.close().await;
    }

    async fn turn(&mut self, synced: Result<BlockRef, ChainError>) -> Result<(), RootError> {
        let tip = synced?.height;
        self.publish_bitcoin(tip);
        let wanted = self.wanted.borrow().clone();
        let Some(position) = position(&self.validator).filter(|_| !wanted.is_empty()) else {
            return Ok(());
        };

        let registry = self.follower.ledger();
        if let Some(endorser) = &self.validator.endorser
            && let Some(deadline) = self.planner.plan_bls_key(registry, tip)
        {
            let record = endorser.record().clone();
            self.poster.add(Post::new(record, deadline, None));
        }
        let roots = wanted.iter().map(|(&window, own)| (window, own.root));
        let plan = self.planner.plan(position, &roots.collect(), registry, tip);
        for (window, deadline) in plan.posts {
            let record = wanted[&window].record.clone();
            self.poster.add(Post::new(record, deadline, None));
        }

        let mut problem = plan.foreign.map(RootError::Foreign);
        for report in self.poster.drive(&self.follower).await? {
            if let PostState::Stuck(error) = report.state {
                problem.get_or_insert(error.into());
            }
        }
        // A post that is stuck says better why a root is late.
        let problem = problem.or(plan.overdue.map(RootError::Overdue));
        let covered = Some(plan.covered_heights);
        self.validator
            .update_heights(|heights| heights.covered = covered);
        let note = RootsNote(plan.statuses, self.reserve_sat());
        self.validator.roots.send_replace(note.clone());
        if self.stored_note.as_ref() != Some(&note) {
            note.write(self.validator.log.database()).await?;
            self.stored_note = Some(note);
        }
        problem.map_or(Ok(()), Err)
    }

    /// Shows the other tasks what has been read of Bitcoin.
    fn publish_bitcoin(&self, tip: Height) {
        self.validator.gauges.send_replace(ChainGauges {
            height: Some(tip),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(self.reserve_sat()),
            deadline: self.planner.earliest_deadline(),
        });
        // Sharing the registry makes the follower copy it for each block, so it is shared only
        // on a chain that has references.
        if self.validator.consumer.timestamps.is_some() {
            let registry = self.follower.ledger();
            self.validator.registry.send_if_modified(|shared| {
                let before = shared.replace(Arc::clone(registry));
                before.is_none_or(|before| !Arc::ptr_eq(&before, registry))
            });
        }
    }

    fn reserve_sat(&self) -> u64 {
        self.follower.wallet().balance().to_sat()
    }
}
