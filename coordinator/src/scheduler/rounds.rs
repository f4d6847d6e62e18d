//! Carries the running attempts through their rounds, and releases the secrets that they leave.
//!
//! The driver does an attempt's cryptography, and hands each round's query to the scheduler. The
//! scheduler collects one answer for each member, and hands them back together.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Duration;

use covenant_protocol::rounds::Fault;
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, MemberIndex, Refusal, Tag};

use super::messages::{LinkId, Question, Round, Setback, Withdrawal};
use super::run::{Run, has_another};
use super::signer::{Posed, Stage};
use super::state::Scheduler;
use super::types::Action;

/// Turns an answer to the other round into a refusal.
fn checked(round: Round, answer: Answer) -> Result<Answer, Refusal> {
    match (round, answer) {
        (_, Answer::Refused(refusal)) => Err(refusal),
        (Round::Commit, answer @ Answer::Committed(_)) => Ok(answer),
        (Round::Sign, answer @ Answer::Signed(_)) => Ok(answer),
        _ => Err(Refusal::new(Tag::Malformed, "it answered the wrong round")),
    }
}

/// The failure of an attempt in which `members` did not answer in time.
fn silence_of<'a>(members: impl IntoIterator<Item = &'a MemberIndex>) -> Setback {
    let faults = members.into_iter().map(|&member| Fault {
        member,
        refusal: None,
    });
    Setback::Failed(faults.collect())
}

impl<C: Copy + Eq + Hash> Scheduler<C> {
    /// Takes an attempt's next query, and has it sent to one signer of each of `members`.
    pub fn handle_query(
        &mut self,
        now: Duration,
        attempt: AttemptId,
        query: &Query,
        members: impl IntoIterator<Item = MemberIndex>,
    ) {
        let members: BTreeSet<_> = members.into_iter().collect();
        let mut guests = members.clone();
        guests.retain(|&member| !self.is_on_roster(member));
        let Some(run) = self.runs.get_mut(&attempt) else {
            return;
        };
        let round = match query {
            Query::Commit(_) => Round::Commit,
            Query::Sign(_) => Round::Sign,
        };
        if round == Round::Sign {
            // Otherwise a member could commit at the last moment, and have the others blamed.
            run.deadline = run.deadline.max(now + self.limits.attempt_timeout / 2);
        }
        let query = Posed {
            attempt,
            round,
            bytes: query.encode().into(),
            deadline: run.deadline,
        };
        run.open_round(now, query, members, guests);
        let members = run.members();
        self.steer(now, attempt, &members);
    }

    /// Takes the reply to an [`Action::Ask`], even if its attempt is over. A repeat changes nothing.
    pub fn handle_answer(&mut self, now: Duration, question: Question, answer: Answer) {
        let Question {
            link,
            attempt,
            round,
        } = question;
        let Some((member, signer)) = self.signers.at(link) else {
            return;
        };
        let was_full = signer.spare_room() == 0;
        signer.note_answered(now, attempt);
        match (round, signer.stage(attempt)) {
            (Round::Commit, Some(Stage::Asked(Round::Commit) | Stage::Unwanted)) => {
                self.take_commitment(now, question, checked(round, answer));
            }
            (Round::Sign, Some(Stage::Asked(Round::Sign))) => {
                self.take_partials(now, question, checked(round, answer));
            }
            _ => {}
        }
        self.handle_heard(now, link);
        if was_full {
            self.steer_attempts_of(now, member);
        } else {
            self.steer(now, attempt, &[member]);
        }
    }

    /// Takes the answer to round 1 of a signer that has not given one before.
    fn take_commitment(
        &mut self,
        now: Duration,
        question: Question,
        answer: Result<Answer, Refusal>,
    ) {
        let attempt = question.attempt;
        let Some((member, signer)) = self.signers.at(question.link) else {
            return;
        };
        let is_wanted = signer.stage(attempt) != Some(Stage::Unwanted);
        let run = self.runs.get_mut(&attempt).filter(|_| is_wanted);
        signer.set_stage(attempt, Stage::Committed);
        match (answer, run) {
            (Ok(commitment), Some(run)) => {
                let chosen = signer.id;
                run.note_answer(member, chosen, commitment);
                let signers = self.signers.of_mut(member).iter_mut();
                for other in signers.filter(|other| other.id != chosen) {
                    other.release(attempt, &mut self.actions);
                }
            }
            (Ok(_), None) => signer.release(attempt, &mut self.actions),
            (Err(refusal), run) => {
                if refusal.tag == Tag::Malformed {
                    // An answer that makes no sense may stand for a commitment.
                    signer.release(attempt, &mut self.actions);
                } else {
                    signer.forget(attempt);
                }
                // A request that is always called busy must not keep the signer's room small.
                let is_telling = run.as_deref().is_none_or(|run| run.may_withdraw(member));
                let was_crowded = refusal.tag == Tag::Busy && is_telling && signer.note_busy(now);
                if let Some(run) = run {
                    run.note_refusal(member, signer.id, refusal, was_crowded);
                }
            }
        }
    }

    /// Takes the answer to round 2 of the signer whose commitment the attempt uses.
    fn take_partials(
        &mut self,
        now: Duration,
        question: Question,
        answer: Result<Answer, Refusal>,
    ) {
        let attempt = question.attempt;
        let Some((member, signer)) = self.signers.at(question.link) else {
            return;
        };
        let Some(run) = self.runs.get_mut(&attempt) else {
            return;
        };
        let chosen = signer.id;
        let refusal = match answer {
            Ok(partials) => {
                signer.note_signed(now, attempt);
                run.note_answer(member, chosen, partials);
                return;
            }
            Err(refusal) => Some(refusal),
        };
        signer.avoid(now);
        let fault = Fault { member, refusal };
        let setback = if has_another(self.signers.of(member), chosen) {
            run.withdraw(Withdrawal::Refused, fault)
        } else {
            Setback::Failed(vec![fault])
        };
        self.abandon(now, attempt, setback);
    }

    /// Answers [`Action::Release`], once the signer has confirmed it.
    pub fn handle_released(&mut self, now: Duration, link: LinkId, attempt: AttemptId) {
        let Some((member, signer)) = self.signers.at(link) else {
            return;
        };
        let was_full = signer.spare_room() == 0;
        signer.note_answered(now, attempt);
        if signer.stage(attempt) == Some(Stage::Releasing) {
            signer.forget(attempt);
        }
        self.handle_heard(now, link);
        if was_full {
            self.steer_attempts_of(now, member);
        }
    }

    /// Looks at every attempt again, after a change in `member`'s links or in their room.
    pub(super) fn steer_attempts_of(&mut self, now: Duration, member: MemberIndex) {
        // The oldest is the first to get any room that has come free.
        let mut attempts: Vec<_> = self
            .runs
            .iter()
            .map(|(&attempt, run)| (run.started_at, attempt))
            .collect();
        attempts.sort();
        for (_, attempt) in attempts {
            self.steer(now, attempt, &[member]);
        }
    }

    /// Looks at every attempt whose time has come.
    pub(super) fn steer_due_attempts(&mut self, now: Duration) {
        let mut due = Vec::new();
        for (&attempt, run) in &mut self.runs {
            if let Some(round) = &mut run.round
                && round.wake_at <= now
            {
                round.wake_at = run.deadline;
                due.push((attempt, run.members()));
            }
        }
        for (attempt, members) in due {
            self.steer(now, attempt, &members);
        }
    }

    /// When an attempt must next be looked at.
    pub(super) fn next_steering(&self) -> Option<Duration> {
        let rounds = self.runs.values().filter_map(|run| run.round.as_ref());
        rounds.map(|round| round.wake_at).min()
    }

    /// Does what is due in one attempt about `members`, and ends its round if that is over.
    fn steer(&mut self, now: Duration, attempt: AttemptId, members: &[MemberIndex]) {
        if let Err(setback) = self.try_steer(now, attempt, members) {
            self.abandon(now, attempt, setback);
        }
    }

    fn try_steer(
        &mut self,
        now: Duration,
        attempt: AttemptId,
        members: &[MemberIndex],
    ) -> Result<(), Setback> {
        let Some(run) = self.runs.get_mut(&attempt) else {
            return Ok(());
        };
        if let Some(round) = run.round.take_if(|round| round.unanswered.is_empty()) {
            let action = Action::CheckAnswers(attempt, round.answers);
            self.actions.push_back(action);
            return Ok(());
        }
        if now < run.deadline {
            for &member in members {
                run.steer(now, member, self.signers.of_mut(member), &mut self.actions)?;
            }
        }
        self.check_time(now, attempt, members)
    }

    /// Gives up at the deadline, and sooner on suspended members whom the committee can do without.
    /// Only the links of the `steered` members can have changed.
    fn check_time(
        &mut self,
        now: Duration,
        attempt: AttemptId,
        steered: &[MemberIndex],
    ) -> Result<(), Setback> {
        let Some(run) = self.runs.get(&attempt) else {
            return Ok(());
        };
        let Some(round) = &run.round else {
            return Ok(());
        };
        let guests = &round.unanswered_guests;
        let has_roster_answered = guests.len() == round.unanswered.len();
        if now >= run.deadline && has_roster_answered {
            return Err(silence_of(guests));
        } else if now >= run.deadline {
            return Err(silence_of(round.unanswered.difference(guests)));
        }
        let is_gone =
            |&member: &&MemberIndex| guests.contains(member) && !self.connected.contains(member);
        if let Some(gone) = steered.iter().find(is_gone)
            && self.has_enough_guests()
        {
            return Err(silence_of([gone]));
        }
        // The wait is counted from the others' answers, so a slow coordinator drops nobody.
        let others_are_done = has_roster_answered && !round.answers.is_empty();
        if !(others_are_done && self.can_spare_guests(guests.len())) {
            return Ok(());
        }
        let patience = self.patience_with_guests();
        if let Some(round) = self
            .runs
            .get_mut(&attempt)
            .and_then(|run| run.round.as_mut())
        {
            let give_up_at = *round.only_guests_since.get_or_insert(now) + patience;
            if now >= give_up_at {
                return Err(silence_of(&round.unanswered_guests));
            }
            round.wake_by(give_up_at);
        }
        Ok(())
    }

    /// The members that have yet to answer in this attempt's round, while one is open.
    pub(super) fn unanswered(&self, attempt: AttemptId) -> Option<&BTreeSet<MemberIndex>> {
        Some(&self.runs.get(&attempt)?.round.as_ref()?.unanswered)
    }

    /// Ends an attempt, and releases it at every signer that may hold a secret for it.
    pub(super) fn close_run(&mut self, attempt: AttemptId) -> Option<Run> {
        let run = self.runs.remove(&attempt)?;
        for member in run.members() {
            let mut first_expiry = None;
            for signer in self.signers.of_mut(member) {
                signer.release(attempt, &mut self.actions);
                first_expiry = first_expiry.into_iter().chain(signer.expiry(attempt)).min();
            }
            self.signers.expire_by(first_expiry);
        }
        Some(run)
    }

    /// Every secret that a signer with a link may hold, for a driver that is about to stop.
    pub fn secrets_held(&self) -> Vec<(LinkId, AttemptId)> {
        let mut secrets = Vec::new();
        for signer in self
            .connected
            .iter()
            .flat_map(|&member| self.signers.of(member))
        {
            if let Some(link) = signer.link {
                secrets.extend(signer.attempts().map(|attempt| (link, attempt)));
            }
        }
        secrets
    }

    /// Stops counting the secrets whose release was never confirmed, once they have expired.
    pub(super) fn forget_expired_secrets(&mut self, now: Duration) {
        if self.signers.expire_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        let members: Vec<_> = self.committee.indices().collect();
        for member in members {
            let was_full = !self.signers.has_room(member, 0);
            let signers = self.signers.of_mut(member).iter_mut();
            let next_expiry = signers
                .filter_map(|signer| signer.forget_expired(now))
                .min();
            self.signers.expire_by(next_expiry);
            self.signers.prune(member);
            if was_full {
                self.steer_attempts_of(now, member);
            }
        }
    }
}
