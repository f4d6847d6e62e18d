//! Does the cryptography of the attempts that the scheduler starts, and carries the messages that
//! it routes.

use std::sync::Arc;
use std::time::Duration;

use covenant_coordinator::scheduler::{Attempt, LinkId, Question};
use covenant_protocol::rounds::{Coordination, Outcome};
use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, MemberIndex};

use super::super::env::Env;
use super::super::network::{Asked, Body, Message};
use super::Coordinator;
use super::links::End;

pub(super) struct Running {
    attempt: Attempt,
    machine: Coordination,
}

impl Coordinator {
    pub(super) fn start_attempt(&mut self, env: &mut Env<'_>, mut attempt: Attempt) {
        let is_everyone_linked = attempt.roster.iter().all(|&member| self.has_link(member));
        let has_room = self.running.len() < self.limits.max_attempts;
        assert!(
            self.is_leading && is_everyone_linked && has_room,
            "the coordinator makes members hold secrets in vain"
        );
        if attempt.roster.len() > self.scheduler.roster().len() {
            env.run.note("suspended member invited", ());
        }
        if self.is_rogue && env.run.strikes("forged roster", 40) {
            self.forge_roster(env, &mut attempt);
        }
        env.run
            .note("attempt", (attempt.request_id.0, &attempt.roster));
        self.started.push(attempt.request_id);
        let id = attempt.id;
        let machine = attempt.coordination(Arc::clone(&env.committee));
        self.running.insert(id, Running { attempt, machine });
        self.advance(env, id);
    }

    /// Leaves members out, and names a block that does not excuse them.
    fn forge_roster(&self, env: &mut Env<'_>, attempt: &mut Attempt) {
        let mut roster = attempt.roster.clone();
        roster.retain(|_| env.run.chance(60));
        if env.committee.check_quorum(roster.len()).is_ok() {
            let ledger = &self.view.ledger;
            attempt.roster = roster;
            attempt.as_of = ledger.block(ledger.height().minus(env.run.dice.u32(..6)));
        }
    }

    pub(super) fn ask(
        &self,
        env: &mut Env<'_>,
        question: Question,
        query: Arc<[u8]>,
        until: Duration,
    ) {
        let running = self.running.get(&question.attempt);
        let deadline = running.expect("the attempt runs").attempt.deadline;
        let body = Body::Query(Some(Asked { question, deadline }), query);
        self.send(env, question.link, until, body);
    }

    /// Sends on a link, unless that has gone down since the scheduler chose it.
    pub(super) fn send(&self, env: &mut Env<'_>, link: LinkId, until: Duration, body: Body) {
        if let Some(&End { link, .. }) = self.ends.get(&link) {
            env.network.in_flight.push(Message { link, until, body });
        }
    }

    pub(crate) fn handle_answer(&mut self, env: &mut Env<'_>, question: Question, bytes: &[u8]) {
        if self.ends.contains_key(&question.link) {
            let answer = Answer::decode(bytes).expect("it was encoded");
            self.scheduler.handle_answer(env.now, question, answer);
            self.act(env);
        }
    }

    pub(crate) fn handle_released(&mut self, env: &mut Env<'_>, link: LinkId, id: AttemptId) {
        if self.ends.contains_key(&link) {
            self.scheduler.handle_released(env.now, link, id);
            self.act(env);
        }
    }

    pub(super) fn check_answers(
        &mut self,
        env: &mut Env<'_>,
        id: AttemptId,
        answers: Vec<(MemberIndex, Answer)>,
    ) {
        let running = self.running.get_mut(&id).expect("the attempt runs");
        for (member, answer) in answers {
            running.machine.handle_answer(member, answer);
        }
        self.advance(env, id);
    }

    /// Gives the scheduler an attempt's next query, or its outcome.
    fn advance(&mut self, env: &mut Env<'_>, id: AttemptId) {
        let Running { attempt, machine } = self.running.get_mut(&id).expect("the attempt runs");
        if let Some(query) = machine.poll_query() {
            self.scheduler
                .handle_query(env.now, id, &query, machine.waiting());
            env.rogue.queries.push(query);
        }
        let Some(outcome) = machine.poll_outcome() else {
            return;
        };
        if let Outcome::Failed(faults) = &outcome {
            let culprits = Vec::from_iter(faults.iter().map(|fault| fault.member));
            env.run.note("attempt failed", culprits);
        }
        self.scheduler.handle_outcome(env.now, attempt, outcome);
        self.running.remove(&id);
    }
}
