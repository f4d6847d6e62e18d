//! Decides which attempt runs, when to challenge, and for which request.
//!
//! The [`Scheduler`] is the only owner of the waiting requests. It has no I/O, no clock and no randomness of its own.
//! A driver, which is the daemon or the simulator, tells it what happened through `handle_*`, and carries out what
//! `poll_*` yields. Every `now` is the time since any fixed point, on a clock that does not go back.
//!
//! A driver has two loops:
//!
//! - After every event, and at [`Scheduler::poll_timeout`], it calls [`Scheduler::poll_action`] until that yields
//!   nothing. Actions may take any time, and may overlap.
//! - After every look at Bitcoin it calls [`Scheduler::handle_ledger`], and then [`Scheduler::poll_fallback_step`]
//!   until that yields nothing. It finishes each step before it polls for the next.
//!
//! A scheduler stores nothing. After a restart the driver makes another, and gives it every pending row through
//! [`Scheduler::handle_stored_request`].
//!
//! An event about one request or one attempt never looks at the other requests. They are all looked at only when the
//! tip, the roster or the term changes, when the roster's first link is lost, and once in each look at Bitcoin.

mod admission;
mod attempts;
mod budget;
mod fallback;
mod queue;
mod quota;
mod status;
#[cfg(test)]
mod tests;
mod types;

use std::collections::{BTreeSet, VecDeque};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::fallback::Ledger;
use covenant_protocol::{BlockRef, Committee, Height, MemberIndex};

pub use self::budget::{BUDGET_PERIOD_SECS, Spending, fee_reserve_needed, spent_in_period};
use self::fallback::Fallback;
use self::queue::Queue;
use self::quota::RequestQuota;
pub use self::types::{
    Accounts, Action, Admission, Attempt, FallbackStep, Fitness, Limits, RequestEnd, Term,
};

/// What the coordinator's ledger and node say about off-chain attempts.
#[derive(Debug, Clone, PartialEq, Eq)]
struct ChainView {
    /// The roster at the last confirmed block that was read, in order.
    roster: Vec<MemberIndex>,
    /// That block, if the roster is not the whole committee.
    as_of: Option<BlockRef>,
    /// The node's height. It is `None` without a node, or while the node is down or behind.
    tip: Option<Height>,
}

/// The coordinator's decisions. `C` names a client, for the quota.
pub struct Scheduler<C> {
    committee: Arc<Committee>,
    limits: Limits,
    queue: Queue<C>,
    quota: RequestQuota<C>,
    chain: ChainView,
    /// The members whose signer has a link.
    connected: BTreeSet<MemberIndex>,
    /// The members of the roster whose signer has no link.
    missing: BTreeSet<MemberIndex>,
    /// It is `None` while another coordinator leads, or none does.
    term: Option<Term>,
    fallback: Fallback,
    actions: VecDeque<Action>,
    jitter: fastrand::Rng,
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// A scheduler with no requests, no links, no node and no term. `jitter_seed` spreads the retries in time.
    pub fn new(committee: Arc<Committee>, limits: Limits, jitter_seed: u64) -> Self {
        Self {
            limits,
            queue: Queue::new(),
            quota: RequestQuota::new(limits.max_pending, limits.max_client_pending),
            chain: ChainView {
                roster: committee.indices().collect(),
                as_of: None,
                tip: None,
            },
            connected: BTreeSet::new(),
            missing: committee.indices().collect(),
            term: None,
            fallback: Fallback::default(),
            actions: VecDeque::new(),
            jitter: fastrand::Rng::with_seed(jitter_seed),
            committee,
        }
    }

    /// Takes the news that `member`'s signer has a link.
    pub fn handle_connected(&mut self, member: MemberIndex) {
        self.connected.insert(member);
        self.missing.remove(&member);
    }

    /// Takes the news that `member`'s signer has no link. Running attempts go on, since it may be back in time.
    pub fn handle_disconnected(&mut self, now: Duration, member: MemberIndex) {
        self.connected.remove(&member);
        if !self.is_on_roster(member) {
            return;
        }
        let is_first = self.missing.is_empty();
        self.missing.insert(member);
        // While a member is missing, a request counts as failing from the moment that it is ready.
        if is_first {
            self.queue.mark_ready_as_failing(now);
        }
    }

    /// Takes the term in which this coordinator leads, or `None` if it does not lead.
    ///
    /// Only a leader begins attempts, refuses expired requests and challenges. Running attempts outlast a term: the
    /// store keeps only a request's first end, so two coordinators that both finish one do no harm.
    pub fn handle_term(&mut self, now: Duration, term: Option<Term>) {
        if term != self.term {
            self.term = term;
            self.review_idle_requests(now);
        }
    }

    /// Makes the ledger's roster the one that attempts use.
    fn adopt_roster(&mut self, now: Duration, ledger: &Ledger, tip: Option<Height>) {
        let (roster, as_of) = ledger.signing_roster();
        let chain = ChainView { roster, as_of, tip };
        if chain == self.chain {
            return;
        }
        let roster_changed = chain.roster != self.chain.roster;
        self.chain = chain;
        if roster_changed {
            let roster = self.chain.roster.iter().copied();
            self.missing = roster
                .filter(|member| !self.connected.contains(member))
                .collect();
            self.restart_requests();
        }
        self.review_idle_requests(now);
    }
}
