//! Which off-chain attempt runs when, and what follows from its outcome.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::Outcome;
use covenant_protocol::{AttemptId, Lock, MemberIndex, Refusal, Request, RequestId, Tag};

use super::queue::{History, Phase};
use super::state::Scheduler;
use super::types::{Action, Attempt, RequestEnd};

/// A lock to a height that has come too near never recovers, nor does a committee that has ended.
fn is_final(hindrance: &Refusal) -> bool {
    matches!(hindrance.tag, Tag::LockTooShort | Tag::CommitteeRetired)
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// The next thing to do.
    ///
    /// `random` gives an attempt's id. It must be fresh randomness, so that no restart or restored
    /// backup repeats one.
    pub fn poll_action(
        &mut self,
        now: Duration,
        random: impl FnOnce() -> [u8; 16],
    ) -> Option<Action> {
        self.time_failures(now);
        while let Some((until, id)) = self.queue.first_paused()
            && until <= now
        {
            self.review(now, id);
        }
        if let Some(action) = self.actions.pop_front() {
            return Some(action);
        }
        self.start_attempt(now, random).map(Action::StartAttempt)
    }

    /// When to call [`Self::poll_action`] again if no event comes first.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.queue.first_paused().map(|(until, _)| until)
    }

    fn start_attempt(
        &mut self,
        now: Duration,
        random: impl FnOnce() -> [u8; 16],
    ) -> Option<Attempt> {
        // An attempt that cannot finish would only make the other members hold secrets.
        let can_finish = self.missing.is_empty();
        let has_room = self.queue.running_attempts() < self.limits.max_attempts;
        if !(self.term.is_some() && can_finish && has_room) {
            return None;
        }
        let request_id = self.queue.first_ready()?;
        let attempt = Attempt {
            id: AttemptId(random()),
            request_id,
            request: Arc::clone(&self.queue.get(request_id)?.request),
            roster: self.chain.roster.clone(),
            as_of: self.chain.as_of,
            deadline: now.saturating_add(self.limits.attempt_timeout),
        };
        self.queue.set_phase(request_id, Phase::Running(attempt.id));
        Some(attempt)
    }

    /// Takes the news that a round's query has gone to `members`. It serves only a request's
    /// status.
    pub fn handle_round(&mut self, attempt: &Attempt, members: BTreeSet<MemberIndex>) {
        if let Some(history) = self.history_if_running(attempt) {
            history.unanswered = Some(members);
        }
    }

    /// Takes the news that `member` has answered in this round. It serves only a request's status.
    pub fn handle_answered(&mut self, attempt: &Attempt, member: MemberIndex) {
        if let Some(history) = self.history_if_running(attempt)
            && let Some(unanswered) = &mut history.unanswered
        {
            unanswered.remove(&member);
        }
    }

    /// Takes an attempt's outcome. That of a cancelled attempt changes nothing.
    pub fn handle_outcome(&mut self, now: Duration, attempt: &Attempt, outcome: Outcome) {
        let Some(history) = self.history_if_running(attempt) else {
            return;
        };
        history.unanswered = None;
        match outcome {
            Outcome::Signed(package) => {
                self.note_signed_attempt();
                self.end(attempt.request_id, RequestEnd::Signed(package));
            }
            Outcome::Failed(faults) => {
                let culprits: Vec<_> = faults.iter().map(|fault| fault.member).collect();
                history.faults = faults;
                history.failing_since.get_or_insert(now);
                self.note_failed_attempt(now, attempt.request_id, culprits);
                self.back_off(now, attempt.request_id);
            }
        }
    }

    fn history_if_running(&mut self, attempt: &Attempt) -> Option<&mut History> {
        let waiting = self.queue.get_mut(attempt.request_id)?;
        let is_running = waiting.phase() == Phase::Running(attempt.id);
        is_running.then_some(&mut waiting.history)
    }

    /// Why no attempt on `request` can begin, whoever is connected.
    pub(super) fn hindrance(&self, request: &Request) -> Option<Refusal> {
        // Every waiting request has passed the rules that do not depend on the tip. They take time
        // for a large draft, so they are repeated only where they come with the lock's own check.
        let admitted = match request.lock {
            Lock::Blocks(_) => self.committee.check_serving(self.chain.tip),
            Lock::Until(_) => self.committee.admit(request, self.chain.tip),
        };
        let quorum = self.committee.check_quorum(self.chain.roster.len());
        if let Err(refusal) = admitted.and(quorum) {
            return Some(refusal);
        }
        // A package without every member can be funded only while its roster is recent, which takes
        // a node to know.
        let roster_may_be_stale = self.chain.as_of.is_some() && self.chain.tip.is_none();
        roster_may_be_stale.then(|| {
            Refusal::new(
                Tag::ChainUnknown,
                "members are suspended, and the coordinator's Bitcoin node is down",
            )
        })
    }

    /// Decides whether a request with no attempt is ready, is held, or has expired.
    pub(super) fn review(&mut self, now: Duration, id: RequestId) {
        let Some(waiting) = self.queue.get(id) else {
            return;
        };
        match self.hindrance(&waiting.request) {
            Some(refusal) if is_final(&refusal) && self.term.is_some() => {
                self.end(id, RequestEnd::Refused(refusal));
            }
            Some(_) => self.queue.set_phase(id, Phase::Held),
            None => {
                self.queue.set_phase(id, Phase::Ready);
                // A standby keeps this clock too, so that a failover does not delay a challenge.
                if !self.missing.is_empty()
                    && let Some(waiting) = self.queue.get_mut(id)
                {
                    waiting.history.failing_since.get_or_insert(now);
                }
            }
        }
        self.time_failures(now);
    }

    /// Reviews every held or ready request. The others are reviewed when their attempt or their
    /// pause is over.
    pub(super) fn review_idle_requests(&mut self, now: Duration) {
        for id in self.queue.idle() {
            self.review(now, id);
        }
    }

    /// Forgets all that was tried, since what failed with one roster says nothing about the next.
    pub(super) fn restart_requests(&mut self) {
        for id in self.waiting_ids() {
            self.cancel_attempt(id);
            let Some(waiting) = self.queue.get_mut(id) else {
                continue;
            };
            waiting.history = History::default();
            if waiting.phase() != Phase::Ending {
                self.queue.set_phase(id, Phase::Held);
            }
        }
    }

    /// Tells the driver to drop the request's attempt, if one runs. The caller gives the request
    /// its next phase.
    pub(super) fn cancel_attempt(&mut self, id: RequestId) {
        if let Some(waiting) = self.queue.get_mut(id)
            && let Phase::Running(attempt) = waiting.phase()
        {
            waiting.history.unanswered = None;
            self.actions.push_back(Action::CancelAttempt(attempt));
        }
    }

    /// Has a request's end stored. The request waits until then, so that nobody sees an end that a
    /// crash could undo.
    pub(super) fn end(&mut self, id: RequestId, end: RequestEnd) {
        self.queue.set_phase(id, Phase::Ending);
        self.actions.push_back(Action::StoreEnd(id, end));
    }

    /// Pauses a request, for about twice as long as the time before.
    pub(super) fn back_off(&mut self, now: Duration, id: RequestId) {
        let Some(waiting) = self.queue.get_mut(id) else {
            return;
        };
        let pause = waiting.history.backoff.next_pause_with(self.jitter.u32(..));
        self.queue.set_phase(id, Phase::Paused(now + pause));
    }
}
