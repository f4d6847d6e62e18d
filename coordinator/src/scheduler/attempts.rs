//! Which off-chain attempt runs when.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{AttemptId, Lock, Refusal, Request, RequestId, Tag};

use super::caller::Caller;
use super::pace::{Load, PROBE_LASTS, Pace};
use super::queue::{History, Phase};
use super::run::Run;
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
        if let Some(action) = self.actions.pop_front() {
            return Some(action);
        }
        self.time_failures(now);
        self.review_for_guests(now);
        self.ping_signers(now);
        self.forget_expired_secrets(now);
        self.steer_due_attempts(now);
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
        let timers = [
            self.queue.first_paused().map(|(until, _)| until),
            self.pace.wake_at,
            self.review_guests_at,
            self.next_steering(),
            self.signers.ping_at,
            self.signers.expire_at,
        ];
        timers.into_iter().flatten().min()
    }

    fn start_attempt(
        &mut self,
        now: Duration,
        random: impl FnOnce() -> [u8; 16],
    ) -> Option<Attempt> {
        self.pace.wake_at = None;
        // An attempt that cannot finish would only make the other members hold secrets.
        let can_finish = self.missing.is_empty() && self.has_enough_guests();
        let has_place = self.runs.len() < self.limits.max_attempts;
        if !(self.term.is_some() && can_finish && has_place && self.queue.has_ready()) {
            self.crowding.note_full(now, &[]);
            return None;
        }
        let Some(request_id) = self.next_request(now) else {
            self.pace.wake_at = self.next_change_of_pace(now);
            self.crowding.note_full(now, &[]);
            return None;
        };
        let promised = self.runs.values().filter(|run| !run.has_asked).count();
        let members = self.choose_members(now, promised);
        let mut full = members.clone();
        full.retain(|&member| !self.signers.has_room(member, promised));
        self.crowding.note_full(now, &full);
        // One attempt may wait for room. It fails if none comes, so a member that confirms no
        // release is blamed like any other that stalls.
        if !(self.runs.is_empty() || full.is_empty()) {
            return None;
        }

        let waiting = self.queue.get(request_id)?;
        let has_everyone = members.len() == self.committee.members().len();
        let attempt = Attempt {
            id: AttemptId(random()),
            request_id,
            request: Arc::clone(&waiting.request),
            roster: members,
            as_of: self.chain.as_of.filter(|_| !has_everyone),
            deadline: now.saturating_add(self.limits.attempt_timeout),
        };
        let run = Run::new(now, &attempt, &waiting.history.withdrawals);
        self.runs.insert(attempt.id, run);
        self.queue.set_phase(request_id, Phase::Running(attempt.id));
        Some(attempt)
    }

    /// The ready request whose turn it is, among those that earlier failures allow to begin.
    fn next_request(&self, now: Duration) -> Option<RequestId> {
        let running = self.loads(now);
        if !self.pace.allows_attempt(&running) {
            return None;
        }
        let may_begin = self.pace.allows_client(&running);
        let untried = self.queue.first_untried(&may_begin);
        if !self.pace.allows_retry(now, &running) {
            return untried.map(|first| first.id);
        }
        let mut retry = self.queue.first_retry(&may_begin);
        if self.pace.owes_anonymous_retry() {
            let anonymous = self
                .queue
                .first_retry(|client| !client.is_some_and(Caller::has_token) && may_begin(client));
            retry = anonymous.or(retry);
        }
        if let Some(untried) = untried
            && retry.is_some_and(|retry| retry.ticket == untried.ticket)
            && self.pace.doubts_retries()
        {
            return Some(untried.id);
        }
        let first = untried.into_iter().chain(retry).min()?;
        Some(first.id)
    }

    fn loads(&self, now: Duration) -> Vec<Load<C>> {
        let loads = self.runs.values().filter_map(|run| {
            let waiting = self.queue.get(run.request_id)?;
            Some(Load {
                client: waiting.caller(),
                is_retry: waiting.history.has_failed,
                is_young: now < run.started_at + PROBE_LASTS,
            })
        });
        loads.collect()
    }

    /// When time alone may next let [`Self::next_request`] find one.
    fn next_change_of_pace(&self, now: Duration) -> Option<Duration> {
        let probe_ends = self.runs.values().map(|run| run.started_at + PROBE_LASTS);
        let times = probe_ends.chain([self.pace.next_retry_at()]);
        times.filter(|&at| at > now).min()
    }

    /// Why no attempt on `request` can begin, even with the whole roster connected.
    pub(super) fn hindrance(&self, request: &Request) -> Option<Refusal> {
        // Every waiting request has passed the rules that do not depend on the tip. They take time
        // for a large draft, so they are repeated only where they come with the lock's own check.
        let admitted = match request.lock {
            Lock::Blocks(_) => self.committee.check_serving(self.chain.tip),
            Lock::Until(_) => self.committee.admit(request, self.chain.tip),
        };
        if let Err(refusal) = admitted.and(self.check_signers()) {
            return Some(refusal);
        }
        // With enough signers, guests can be lacking only because it takes every member to do
        // without a node.
        (!self.has_enough_guests()).then(|| {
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
        self.pace = Pace::new(self.limits.max_attempts);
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
        if let Some(waiting) = self.queue.get(id)
            && let Phase::Running(attempt) = waiting.phase()
        {
            self.actions.push_back(Action::CancelAttempt(attempt));
            self.close_run(attempt);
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
