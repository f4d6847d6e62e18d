//! The posts that one key is paying for.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::{FeeRate, Network, OutPoint, Txid};
use covenant_config::{BitcoinConfig, CarrierChoice};
use covenant_protocol::fallback::Record;
use covenant_protocol::{Committee, Height, IdentityKey, MemberIndex};
use covenant_store::StoreError;

use super::job::Job;
use super::progress::Progress;
use crate::{Post, PostId, Wallet};

/// A challenge is reported for two more weeks, so that it counts against the budget of those that
/// follow it.
const BUDGET_BLOCKS: u32 = 2_016;

/// Holds the posts of one key, and gives each its [`Turn`](super::Turn).
pub struct Planner {
    pub(super) key: Arc<IdentityKey>,
    pub(super) network: Network,
    pub(super) max_rate: FeeRate,
    pub(super) carrier: CarrierChoice,
    pub(super) jobs: BTreeMap<PostId, Job>,
    /// The posts that get no turn.
    paused: BTreeSet<PostId>,
    /// Whether other posts leave a coin for the answer to a roll call.
    pub(super) keeps_coin: bool,
}

impl Planner {
    /// A planner without posts, which keeps to the fee cap and the carrier of `config`.
    pub fn new(key: Arc<IdentityKey>, network: Network, config: &BitcoinConfig) -> Self {
        Self {
            key,
            network,
            max_rate: FeeRate::from_sat_per_vb_u32(config.max_sat_per_vbyte),
            carrier: config.carrier,
            jobs: BTreeMap::new(),
            paused: BTreeSet::new(),
            keeps_coin: false,
        }
    }

    /// Makes other posts leave a coin for the answer to a roll call.
    pub fn keep_coin_for_roll_calls(&mut self) {
        self.keeps_coin = true;
    }

    /// Gives no turn to the posts whose records may not be sent, until this is called again.
    ///
    /// What was signed for them is kept. It may still be mined, and must not be paid for twice.
    pub fn pause_unless(&mut self, may_send: impl Fn(&Record) -> bool) {
        let jobs = self.jobs.iter();
        let paused = jobs.filter(|(_, job)| !may_send(&job.post.record));
        self.paused = paused.map(|(&id, _)| id).collect();
    }

    /// Whether the blocks that `wallet` has read hold all of the post of `record`.
    pub fn is_mined(&self, record: &Record, wallet: &Wallet) -> bool {
        let job = self.jobs.get(&PostId::of(record));
        job.is_some_and(|job| Progress::in_blocks(job, wallet).is_complete())
    }

    /// The posts that are roll calls, each with the members of `committee` that it pays.
    pub fn roll_calls(&self, committee: &Committee) -> BTreeMap<PostId, Vec<MemberIndex>> {
        let jobs = self.jobs.iter();
        jobs.filter_map(|(&id, job)| Some((id, job.post.called_members(committee)?)))
            .collect()
    }

    /// Replaces all posts with the `stored` ones. If one of those is damaged, nothing changes.
    pub fn restore(
        &mut self,
        stored: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), StoreError> {
        let mut jobs = BTreeMap::new();
        for json in stored {
            let job = Job::parse(json.as_ref()).ok_or(StoreError::Damaged("post"))?;
            jobs.insert(job.post.id(), job);
        }
        self.jobs = jobs;
        Ok(())
    }

    /// Takes on a post. A post of a known record replaces the earlier one, and keeps what was
    /// signed for that.
    pub fn add(&mut self, post: Post) {
        let id = post.id();
        let job = match self.jobs.remove(&id) {
            Some(known) => Job { post, ..known },
            None => Job::new(post),
        };
        self.jobs.insert(id, job);
    }

    /// Forgets a post and what was signed for it. Delete the stored copy first.
    pub fn forget(&mut self, id: PostId) {
        self.jobs.remove(&id);
    }

    /// The posts to forget at `tip`, if each is of interest for `interest_blocks` after its
    /// deadline.
    pub fn stale(&self, tip: Height, interest_blocks: u32) -> Vec<PostId> {
        let mut stale = Vec::new();
        for (&id, job) in &self.jobs {
            let mut last_of_interest = job.post.deadline.plus(interest_blocks);
            if job.post.budget.is_some() {
                last_of_interest = last_of_interest.plus(BUDGET_BLOCKS);
            }
            if tip > last_of_interest {
                stale.push(id);
            }
        }
        stale
    }

    /// The posts that are not paused, in the order of their turns. The earliest deadline has the
    /// first choice of coins.
    pub fn by_urgency(&self) -> Vec<PostId> {
        let mut ids: Vec<PostId> = self.jobs.keys().copied().collect();
        ids.retain(|id| !self.paused.contains(id));
        ids.sort_by_key(|id| self.jobs[id].post.deadline);
        ids
    }

    /// The coins that only the next piece of some unexpired post may spend.
    pub(super) fn reserved_coins(&self, tip: Height) -> HashSet<OutPoint> {
        self.jobs
            .values()
            .filter(|job| job.post.deadline > tip)
            .flat_map(Job::links)
            .collect()
    }

    /// The transactions whose coins some unexpired post prefers to pay with.
    pub(super) fn stipends(&self, tip: Height) -> BTreeSet<Txid> {
        let unexpired = self.jobs.values().filter(|job| job.post.deadline > tip);
        unexpired.filter_map(|job| job.post.prefer).collect()
    }

    /// A post that has cost nothing is not kept, so that its owner decides afresh whether it is
    /// still wanted.
    pub(super) fn drop_if_unsigned(&mut self, id: PostId) {
        if self.jobs.get(&id).is_some_and(|job| job.signed.is_empty()) {
            self.forget(id);
        }
    }
}
