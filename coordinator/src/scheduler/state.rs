//! What the scheduler holds. The files beside this one give it its rules.

use std::collections::{BTreeSet, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

use covenant_protocol::api::FallbackStatus;
use covenant_protocol::{BlockRef, Committee, Height, MemberIndex, Refusal, RequestId};

use super::leadership::Term;
use super::queue::Queue;
use super::quota::RequestQuota;
use super::types::{Action, FallbackStep, Limits};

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

/// What the scheduler knows of the fallback.
#[derive(Default)]
pub(super) struct Fallback {
    /// The challenge that failing requests wait for.
    pub(super) challenge: Option<FallbackStatus>,
    /// What keeps a challenge from being posted, in words for the operator.
    pub(super) obstacle: Option<Refusal>,
    /// The waiting requests for which the last ledger had a package.
    pub(super) signed_on_chain: BTreeSet<RequestId>,
    /// The term for which the poster has taken over the stored posts.
    pub(super) posts_term: Option<Term>,
    pub(super) turn: Option<Turn>,
}

/// One look at Bitcoin. Its findings are shown only at its end, so that a status does not flicker
/// between steps.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) steps: VecDeque<FallbackStep>,
    /// The term in which it began.
    pub(super) term: Option<Term>,
    pub(super) has_added_challenge: bool,
    pub(super) challenge: Option<FallbackStatus>,
    pub(super) obstacle: Option<Refusal>,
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
    /// The members whose signer has a link.
    pub(super) connected: BTreeSet<MemberIndex>,
    /// The members of the roster whose signer has no link.
    pub(super) missing: BTreeSet<MemberIndex>,
    /// It is `None` while another coordinator leads, or none does.
    pub(super) term: Option<Term>,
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
            connected: BTreeSet::new(),
            missing: committee.indices().collect(),
            term: None,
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

    /// The members that sign off chain, in order.
    pub fn roster(&self) -> &[MemberIndex] {
        &self.chain.roster
    }

    pub(super) fn is_on_roster(&self, member: MemberIndex) -> bool {
        self.chain.roster.binary_search(&member).is_ok()
    }
}
