//! Carries the queries and answers of the attempts that the scheduler starts.

use std::sync::Arc;

use covenant_coordinator::scheduler::Attempt;
use covenant_protocol::rounds::{Coordination, Outcome};
use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, MemberIndex};

use super::super::env::{Env, Message};
use super::Coordinator;

pub(super) struct Running {
    pub(super) attempt: Attempt,
    machine: Coordination,
    /// The present round's query.
    query: Vec<u8>,
}

impl Running {
    fn ask(&self, env: &mut Env<'_>) {
        for member in self.machine.waiting() {
            env.in_flight.push(Message {
                member,
                answers: None,
                bytes: self.query.clone(),
            });
        }
    }
}

impl Coordinator {
    pub(super) fn start_attempt(&mut self, env: &mut Env<'_>, mut attempt: Attempt) {
        let is_everyone_linked = attempt
            .roster
            .iter()
            .all(|member| self.links.contains(member));
        let has_room = self.running.len() < self.limits.max_attempts;
        assert!(
            self.is_leading && is_everyone_linked && has_room,
            "the coordinator makes members hold secrets in vain"
        );
        if self.is_rogue && env.run.strikes("forged roster", 40) {
            self.forge_roster(env, &mut attempt);
        }
        env.run
            .note("attempt", (attempt.request_id.0, &attempt.roster));
        self.running.push(Running {
            machine: attempt.coordination(Arc::clone(&env.committee)),
            attempt,
            query: Vec::new(),
        });
        self.advance(env);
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

    pub(crate) fn handle_answer(
        &mut self,
        env: &mut Env<'_>,
        member: MemberIndex,
        id: AttemptId,
        bytes: &[u8],
    ) {
        let running = self
            .running
            .iter_mut()
            .find(|running| running.attempt.id == id);
        if let Some(running) = running {
            let answer = Answer::decode(bytes).expect("it was encoded");
            running.machine.handle_answer(member, answer);
            self.advance(env);
            self.act(env);
        }
    }

    pub(super) fn retry_or_time_out(&mut self, env: &mut Env<'_>) {
        for running in &mut self.running {
            if running.attempt.deadline <= env.now {
                running.machine.handle_timeout();
            } else {
                // The daemon asks again when a link has been made anew.
                running.ask(env);
            }
        }
        self.advance(env);
    }

    /// Sends the queries of new rounds, and gives the scheduler each outcome.
    fn advance(&mut self, env: &mut Env<'_>) {
        self.running.retain_mut(|running| {
            if let Some(query) = running.machine.poll_query() {
                running.query = query.encode();
                running.ask(env);
                env.rogue.queries.push(query);
            }
            let Some(outcome) = running.machine.poll_outcome() else {
                return true;
            };
            if let Outcome::Failed(faults) = &outcome {
                let culprits = Vec::from_iter(faults.iter().map(|fault| fault.member));
                env.run.note("attempt failed", culprits);
            }
            self.scheduler
                .handle_outcome(env.now, &running.attempt, outcome);
            false
        });
    }
}
