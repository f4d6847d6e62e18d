//! What follows from the end of an attempt, for its request and for its members.

use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::rounds::{Fault, Outcome};
use covenant_protocol::{AttemptId, MemberIndex, Package, RequestId};

use super::messages::Setback;
use super::run::Run;
use super::state::Scheduler;
use super::types::{Action, Attempt, RequestEnd};

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes the outcome of an attempt's cryptography. That of an attempt that was cancelled or
    /// abandoned changes nothing.
    pub fn handle_outcome(&mut self, now: Duration, attempt: &Attempt, outcome: Outcome) {
        let Some(run) = self.close_run(attempt.id) else {
            return;
        };
        match outcome {
            Outcome::Signed(package) => self.succeed(&run, package),
            Outcome::Failed(faults) => {
                self.avoid_signers(now, &run, &faults);
                self.fail(now, run.request_id, faults);
            }
        }
    }

    /// Ends an attempt whose round cannot be completed.
    pub(super) fn abandon(&mut self, now: Duration, attempt: AttemptId, setback: Setback) {
        let Some(run) = self.close_run(attempt) else {
            return;
        };
        let action = Action::AbandonAttempt(attempt, setback.clone());
        self.actions.push_back(action);
        match setback {
            Setback::Failed(faults) => self.fail(now, run.request_id, faults),
            Setback::Withdrawn(member, _) => self.withdraw(now, run.request_id, member),
        }
    }

    fn withdraw(&mut self, now: Duration, id: RequestId, member: MemberIndex) {
        self.records.note_withdrawal(member);
        // A guest must not cost the others several attempts for each request.
        if !self.is_on_roster(member) {
            self.invitations.note_failure(now, member);
        }
        if let Some(waiting) = self.queue.get_mut(id) {
            *waiting.history.withdrawals.entry(member).or_default() += 1;
        }
        self.review(now, id);
    }

    /// Lets another of a culprit's signers take the next attempts, since its answer may be valid.
    fn avoid_signers(&mut self, now: Duration, run: &Run, faults: &[Fault]) {
        for fault in faults {
            let culprit = run.signer_of(fault.member);
            let mut signers = self.signers.of_mut(fault.member).iter_mut();
            if let Some(signer) = signers.find(|signer| Some(signer.id) == culprit) {
                signer.avoid(now);
            }
        }
    }

    fn succeed(&mut self, run: &Run, package: Box<Package>) {
        for member in run.members() {
            self.records.note_signed(member);
        }
        if let Some(waiting) = self.queue.get(run.request_id) {
            let is_retry = waiting.history.has_failed;
            self.pace.note_success(waiting.caller(), is_retry);
        }
        self.note_signed_attempt();
        self.end(run.request_id, RequestEnd::Signed(package));
    }

    fn fail(&mut self, now: Duration, id: RequestId, faults: Vec<Fault>) {
        for fault in &faults {
            self.records.note_failure(now, fault.member);
        }
        let (of_roster, of_guests): (Vec<_>, Vec<_>) = faults
            .into_iter()
            .partition(|fault| self.is_on_roster(fault.member));
        for fault in &of_guests {
            self.invitations.note_failure(now, fault.member);
        }
        // A suspended member is excused already, so it starts no clock that leads to a challenge.
        let is_excused = of_roster.is_empty() && !of_guests.is_empty();
        if is_excused && self.has_enough_welcome_guests(now) {
            self.review(now, id);
            return;
        }
        let Some(waiting) = self.queue.get_mut(id) else {
            return;
        };
        let is_retry = std::mem::replace(&mut waiting.history.has_failed, true);
        self.pace.note_failure(now, waiting.caller(), is_retry);
        if is_excused {
            waiting.history.faults = of_guests;
        } else {
            let culprits: Vec<_> = of_roster.iter().map(|fault| fault.member).collect();
            waiting.history.faults = of_roster;
            waiting.history.failing_since.get_or_insert(now);
            self.note_failed_attempt(now, id, culprits);
        }
        self.back_off(now, id);
        let has_request = |client| self.queue.has_client(client);
        self.pace.forget_clients(self.queue.len(), has_request);
    }
}
