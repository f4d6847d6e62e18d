//! What the scheduler holds. The files beside this one give it its rules.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{AttemptId, BlockRef, Committee, Height, MemberIndex, RequestId};

use super::clocks::Failures;
use super::crowding::Crowding;
use super::findings::Fallback;
use super::invitations::Invitations;
use super::leadership::Term;
use super::pace::Pace;
use super::queue::Queue;
use super::quota::RequestQuota;
use super::records::Records;
use super::run::Run;
use super::signers::Signers;
use super::types::{Action, Limits};

/// What the coordinator's ledger and node say about off-chain attempts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ChainView {
    /// The roster at the last confirmed block that was read, in order.
    pub(super) roster: Vec<MemberIndex>,
    /// That block, if the roster is not the whole committee.
    pub(super) as_of: Option<BlockRef>,
    /// The node's height. It is `None` without a node, or while the node is down or behind.
    pub(super) tip: Option<Height>,
}

/// The coordinator's decisions. `C` names a client, for the quota.
pub struct Scheduler<C> {
    pub(super) committee: Arc<Committee>,
    pub(super) limits: Limits,
    pub(super) queue: Queue<C>,
    pub(super) quota: RequestQuota<C>,
    pub(super) chain: ChainView,
    /// Whether the node's last examination found nothing wrong. It is true before the first.
    pub(super) is_node_fit: bool,
    pub(super) signers: Signers,
    pub(super) runs: BTreeMap<AttemptId, Run>,
    pub(super) pace: Pace<C>,
    pub(super) invitations: Invitations,
    pub(super) records: Records,
    pub(super) crowding: Crowding,
    /// When the requests were last reviewed because the guests had become enough or too few.
    pub(super) guests_reviewed_at: Option<Duration>,
    /// When that is next due.
    pub(super) review_guests_at: Option<Duration>,
    /// The members that have any link.
    pub(super) connected: BTreeSet<MemberIndex>,
    /// The members of the roster that have no link.
    pub(super) missing: BTreeSet<MemberIndex>,
    /// It is `None` while another coordinator leads, or none does.
    pub(super) term: Option<Term>,
    pub(super) failures: Failures,
    pub(super) fallback: Fallback,
    pub(super) actions: VecDeque<Action>,
    pub(super) jitter: fastrand::Rng,
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// A scheduler with no requests, no links, no node and no term. `jitter_seed` spreads the
    /// retries in time.
    pub fn new(committee: Arc<Committee>, limits: Limits, jitter_seed: u64) -> Self {
        Self {
            limits,
            queue: Queue::new(),
            quota: RequestQuota::new(limits),
            chain: ChainView {
                roster: committee.indices().collect(),
                as_of: None,
                tip: None,
            },
            is_node_fit: true,
            signers: Signers::default(),
            runs: BTreeMap::new(),
            pace: Pace::new(limits.max_attempts),
            invitations: Invitations::default(),
            records: Records::new(&committee),
            crowding: Crowding::default(),
            guests_reviewed_at: None,
            review_guests_at: None,
            connected: BTreeSet::new(),
            missing: committee.indices().collect(),
            term: None,
            failures: Failures::new(&committee),
            fallback: Fallback::default(),
            actions: VecDeque::new(),
            jitter: fastrand::Rng::with_seed(jitter_seed),
            committee,
        }
    }

    /// Whether the request is stored and has not ended.
    pub fn is_waiting(&self, id: RequestId) -> bool {
        self.queue.get(id).is_some()
    }

    /// The ids of all waiting requests.
    pub fn waiting_ids(&self) -> Vec<RequestId> {
        self.queue.iter().map(|(id, _)| id).collect()
    }

    /// The members that must sign off chain, in order.
    pub fn roster(&self) -> &[MemberIndex] {
        &self.chain.roster
    }

    pub(super) fn is_on_roster(&self, member: MemberIndex) -> bool {
        self.chain.roster.binary_search(&member).is_ok()
    }
}
