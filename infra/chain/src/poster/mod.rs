//! Gets records into blocks before their deadlines.
//!
//! Every signed transaction is stored before it is sent. Which of them are alive is never stored: the node
//! and the wallet are asked each time, so a restart, an eviction or a reorganisation needs no special case.

mod build;
mod drive;
mod post;
mod shelf;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bitcoin::{Amount, Txid};
use covenant_config::{BitcoinConfig, CarrierChoice};
use covenant_protocol::api::FallbackStatus;
use covenant_protocol::fallback::{Fold, Ledger, Window};
use covenant_protocol::{Height, IdentityKey, RequestId};
use covenant_store::StoreError;

pub use self::drive::escalated;
use self::post::Job;
pub use self::post::{Post, PostId, record_hex};
pub use self::shelf::Shelf;
use crate::{ChainError, Follower, Node, Scope};

/// A challenge is reported for two more weeks, so that it counts against the budget of those that follow it.
const BUDGET_BLOCKS: u32 = 2_016;

/// How far a post has come.
#[derive(Debug)]
pub enum PostState {
    /// It is in the mempool, or partly in blocks.
    Pending,
    /// It cannot go on at present. It is tried again, if anything was signed for it.
    Stuck(ChainError),
    /// It is whole in the chain.
    Confirmed {
        /// Its last transaction.
        txid: Txid,
        /// That one's block.
        height: Height,
    },
    /// Its deadline has passed.
    Expired,
}

/// A post and its state.
#[derive(Debug)]
pub struct Report {
    /// The post's id.
    pub id: PostId,
    /// The request, if the post is a challenge.
    pub request: Option<RequestId>,
    /// The last block in which it counts.
    pub deadline: Height,
    /// How far it has come.
    pub state: PostState,
    /// The most that it can cost with what has been signed for it.
    pub spent: Amount,
}

impl Report {
    /// If this is a challenge that is being posted, is open, or has a verdict that is not deep yet: which.
    pub fn challenge_status(&self, ledger: &Ledger) -> Option<FallbackStatus> {
        let height = ledger.height();
        match self.request.and(Some(&self.state))? {
            PostState::Confirmed { txid, .. } => {
                ledger.challenge(*txid)?.status(ledger.committee(), height)
            }
            PostState::Expired => None,
            PostState::Stuck(_) if self.spent == Amount::ZERO => None,
            _ => Some(FallbackStatus {
                challenge: None,
                window: Window::Posting,
                until_height: self.deadline,
                height,
            }),
        }
    }
}

/// Posts with the coins of one key.
pub struct Poster {
    key: Arc<IdentityKey>,
    max_sat_per_vbyte: u64,
    carrier: CarrierChoice,
    jobs: BTreeMap<PostId, Job>,
    /// Without one, posts are in the follower's index.
    shelf: Option<Arc<dyn Shelf>>,
}

impl Poster {
    async fn open(
        follower: &Follower<impl Fold>,
        key: Arc<IdentityKey>,
        config: &BitcoinConfig,
    ) -> Result<Self, ChainError> {
        let max_sat_per_vbyte = config.max_sat_per_vbyte.into();
        let jobs = load(&follower.index.0).await?;
        Ok(Self {
            key,
            max_sat_per_vbyte,
            carrier: config.carrier,
            jobs,
            shelf: None,
        })
    }

    /// Goes on with the posts on `shelf` and no others, and keeps new ones there.
    #[doc(hidden)]
    pub async fn take_over(&mut self, shelf: Arc<dyn Shelf>) -> Result<(), ChainError> {
        (self.jobs, self.shelf) = (load(&*shelf).await?, Some(shelf));
        Ok(())
    }

    fn shelf<'a>(&'a self, follower: &'a Follower<impl Fold>) -> &'a dyn Shelf {
        self.shelf.as_deref().unwrap_or(&follower.index.0)
    }

    /// A follower of `key`'s wallet with its index at `path`, and the poster that goes with it.
    pub async fn with_follower<F: Fold>(
        node: Node,
        fold: F,
        path: &Path,
        key: Arc<IdentityKey>,
        config: &BitcoinConfig,
    ) -> Result<(Follower<F>, Self), ChainError> {
        let scope = Scope {
            wallet: Some(key.public()),
            from_height: config.scan_from_height,
            costs: false,
        };
        let follower = Follower::open(node, fold, Some(path), scope).await?;
        let poster = Self::open(&follower, key, config).await?;
        Ok((follower, poster))
    }

    /// Takes on a post for the next [`Self::drive`]. Given the same record again, it updates the rest.
    pub fn add(&mut self, post: Post) {
        let job = self.jobs.entry(post.id()).or_insert_with(|| Job {
            post: post.clone(),
            signed: Vec::new(),
        });
        job.post = post;
    }

    /// Forgets a post and what was signed for it.
    pub async fn forget(
        &mut self,
        follower: &Follower<impl Fold>,
        id: PostId,
    ) -> Result<(), ChainError> {
        self.shelf(follower).remove(id).await?;
        self.jobs.remove(&id);
        Ok(())
    }

    /// Sends, resends or raises every post, the most urgent first. Call it after each sync of `follower`.
    ///
    /// A post for which nothing could be signed is reported as stuck and dropped.
    pub async fn drive(
        &mut self,
        follower: &Follower<impl Fold>,
    ) -> Result<Vec<Report>, ChainError> {
        let Some(tip) = follower.tip() else {
            return Ok(Vec::new());
        };
        let keep_blocks = follower.ledger().interest_blocks();
        let mut order: Vec<_> = self
            .jobs
            .iter()
            .map(|(&id, job)| (job.post.deadline, id))
            .collect();
        order.sort_unstable();

        let mut reports = Vec::new();
        for (deadline, id) in order {
            let counts_for_budget = self.jobs[&id].post.budget.map_or(0, |_| BUDGET_BLOCKS);
            if tip.height > deadline.plus(keep_blocks + counts_for_budget) {
                self.forget(follower, id).await?;
                continue;
            }
            let mut job = self.jobs[&id].clone();
            let state = self.advance(follower, &mut job, tip).await;
            let request = job.post.record.request().map(|request| request.id());
            let spent = job.exposure();
            if job.signed.is_empty() {
                self.jobs.remove(&id);
            } else {
                self.jobs.insert(id, job);
            }
            let state = match state {
                Ok(state) => state,
                Err(
                    stuck @ (ChainError::Funds { .. }
                    | ChainError::Budget(..)
                    | ChainError::TooLong { .. }
                    | ChainError::Rejected(_)),
                ) => PostState::Stuck(stuck),
                Err(error) => return Err(error),
            };
            reports.push(Report {
                id,
                request,
                deadline,
                state,
                spent,
            });
        }
        Ok(reports)
    }

    async fn save(&self, follower: &Follower<impl Fold>, job: &Job) -> Result<(), ChainError> {
        Ok(self
            .shelf(follower)
            .put(
                job.post.id(),
                job.post.deadline,
                serde_json::json!(job).to_string(),
            )
            .await?)
    }
}

async fn load(shelf: &dyn Shelf) -> Result<BTreeMap<PostId, Job>, StoreError> {
    let parse = |row: &String| serde_json::from_str::<Job>(row).map(|job| (job.post.id(), job));
    shelf
        .load()
        .await?
        .iter()
        .map(parse)
        .collect::<Result<_, _>>()
        .map_err(|_| StoreError::Damaged("post"))
}
