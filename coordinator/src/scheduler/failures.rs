//! For how long each member of the roster has kept requests from being signed.
//!
//! A member's clock starts when a request first waits for it. It runs while the member has no link,
//! whatever becomes of the requests, and while attempts fail through the member. At other times it
//! pauses. Only a sign that the member has mended sets it back: a package, or a link that lasts for
//! `challenge_after` while there is nothing to try or another member is overdue.
//!
//! Packages would hide a member that signs all requests but one, so a request that has failed has
//! clocks too.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::{MemberIndex, RequestId};

use super::outage::Work;
use super::queue::Phase;
use super::state::Scheduler;

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Runs the members' clocks up to `now`, and decides from the present links and requests how
    /// they go on.
    pub(super) fn time_failures(&mut self, now: Duration) {
        let failures = &mut self.failures;
        let elapsed = now.saturating_sub(failures.timed_at);
        failures.timed_at = now;
        failures
            .never_linked
            .retain(|member| !self.connected.contains(member));
        failures.outages.retain(|member, outage| {
            self.chain.roster.binary_search(member).is_ok() && outage.advance(elapsed, &self.limits)
        });

        let work = self.work();
        for (member, outage) in &mut self.failures.outages {
            outage.observe(self.connected.contains(member), work, &self.limits);
        }
        if self.queue.len() > 0 {
            for &member in &self.missing {
                self.failures.start_clock(member, false);
            }
        }
    }

    fn work(&self) -> Work {
        let mut overdue = self.failures.failed_for(self.limits.challenge_after);
        if self.queue.len() == 0 || self.term.is_none() || !self.has_enough_guests() {
            Work::None
        } else if self.missing.is_empty() {
            Work::Running
        } else if overdue.any(|member| self.missing.contains(&member)) {
            Work::BlockedByOverdue
        } else {
            Work::Blocked
        }
    }

    /// Takes the news that `culprits` made an attempt fail. Suspended members have no clock.
    pub(super) fn note_failed_attempt(
        &mut self,
        now: Duration,
        id: RequestId,
        culprits: impl IntoIterator<Item = MemberIndex>,
    ) {
        let culprits: BTreeSet<MemberIndex> = culprits
            .into_iter()
            .filter(|&member| self.is_on_roster(member))
            .collect();
        if culprits.is_empty() {
            return;
        }
        self.time_failures(now);
        for member in &culprits {
            let has_link = self.connected.contains(member);
            self.failures.start_clock(*member, has_link);
        }
        for (member, outage) in &mut self.failures.outages {
            if culprits.contains(member) {
                outage.blame(&self.limits);
            } else {
                outage.acquit();
            }
        }
        self.failures
            .time_request(now, id, &culprits, self.limits.challenge_after);
        self.time_failures(now);
    }

    /// Takes the news that an attempt made a package, which the whole roster must have signed.
    pub(super) fn note_signed_attempt(&mut self) {
        self.failures.note_package();
    }

    /// Takes the news that a request is about to leave the queue.
    pub(super) fn note_ended(&mut self, id: RequestId) {
        self.failures.forget_request(id);
        let Some(waiting) = self.queue.get(id) else {
            return;
        };
        if self.term.is_some() || waiting.phase() == Phase::Ending || !self.failures.has_outage() {
            return;
        }
        // A standby sees no attempts. But the leader has ended this request, and has signed it
        // unless it has expired. The margin is for a leader whose node is ahead.
        let margin = self.committee.terms().fallback.confirmations;
        let soon = self.failures.height().plus(margin);
        let is_far_from_expiry = self.committee.admit(&waiting.request, Some(soon)).is_ok();
        if self.chain.tip.is_some() && is_far_from_expiry {
            self.note_signed_attempt();
        }
    }
}
