//! The conditions that all attempts share: the links, the term and the roster.

use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::fallback::Ledger;
use covenant_protocol::{Height, MemberIndex};

use super::leadership::Term;
use super::state::{ChainView, Scheduler};

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes the news that `member` has its first link.
    pub(super) fn note_connected(&mut self, now: Duration, member: MemberIndex) {
        self.connected.insert(member);
        self.missing.remove(&member);
        self.time_failures(now);
    }

    /// Takes the news that `member` has lost its last link.
    pub(super) fn note_disconnected(&mut self, now: Duration, member: MemberIndex) {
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
        self.time_failures(now);
    }

    /// Takes the term in which this coordinator leads, or `None` if it does not lead.
    ///
    /// Only a leader begins attempts, refuses expired requests and challenges. Running attempts
    /// outlast a term: the store keeps only a request's first end, so two coordinators that both
    /// finish one do no harm.
    pub fn handle_term(&mut self, now: Duration, term: Option<Term>) {
        if term != self.term {
            self.term = term;
            self.review_idle_requests(now);
        }
    }

    /// Takes the news of whether the node is recent and could carry a challenge. It stops no duty,
    /// but lets a coordinator with a better node lead.
    pub fn handle_node_examined(&mut self, is_fit: bool) {
        self.is_node_fit = is_fit;
    }

    /// Makes the ledger's roster the one that attempts use.
    pub(super) fn adopt_roster(&mut self, now: Duration, ledger: &Ledger, tip: Option<Height>) {
        if tip.is_some() {
            self.records.note_ledger(ledger);
        }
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
            self.failures.grant_retry();
        }
        self.review_idle_requests(now);
    }
}
