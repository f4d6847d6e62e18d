//! The coordinator: real attempts and a real ledger, one request at a time, with a store that outlives it.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::{Coordination, Outcome};
use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, MemberIndex, Package, Request};

use super::chain::View;
use super::keeper::{Failure, Luck};
use super::plan::Plan;
use super::{Message, Stage};

const TIMEOUT: Duration = Duration::from_secs(10);

struct Running {
    id: AttemptId,
    bond: usize,
    machine: Coordination,
    query: Vec<u8>,
    deadline: Duration,
}

pub(super) struct Hub {
    pub(super) rogue: bool,
    pub(super) store: Vec<(Request, Option<Package>)>,
    running: Option<Running>,
    view: View,
    /// Failed attempts with the present roster.
    failures: u8,
    /// What a storm may still spend, so that a seed stays short.
    attempts_left: u32,
    challenges_left: u32,
}

impl Hub {
    pub(super) fn new(stage: &mut Stage<'_>, plan: &Plan) -> Self {
        // Where blocks are mined, it is often in a hurry to challenge.
        let failures = if plan.on_chain && stage.run.chance(70) {
            2
        } else {
            0
        };
        let attempts_left = stage.run.dice.u32(1..=2);
        let challenges_left = stage.run.dice.u32(1..=2);
        Self {
            rogue: plan.rogue_hub,
            store: Vec::new(),
            running: None,
            view: View::new(stage),
            failures,
            attempts_left,
            challenges_left,
        }
    }

    pub(super) fn mend(&mut self) {
        (
            self.rogue,
            self.failures,
            self.attempts_left,
            self.challenges_left,
        ) = (false, 0, u32::MAX, u32::MAX);
    }

    pub(super) fn crash(&mut self) {
        self.running = None;
    }

    fn pending(&self) -> Option<usize> {
        self.store.iter().position(|(_, package)| package.is_none())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.pending().is_none()
    }

    pub(super) fn accept(&mut self, stage: &mut Stage<'_>, request: Request) {
        self.store.push((request, None));
        self.tick(stage);
    }

    pub(super) fn tick(&mut self, stage: &mut Stage<'_>) {
        match &mut self.running {
            Some(running) if running.deadline <= stage.now => running.machine.handle_timeout(),
            // As after a link has been made anew.
            Some(running) => running.ask(stage),
            None => self.begin(stage),
        }
        self.advance(stage);
    }

    fn begin(&mut self, stage: &mut Stage<'_>) {
        let Some(bond) = self
            .pending()
            .filter(|_| self.attempts_left > 0 && self.failures < 2)
        else {
            return;
        };
        let (mut roster, mut as_of) = self.view.ledger.signing_roster();
        if self.rogue && stage.run.strikes("forged roster", 40) {
            roster.retain(|_| stage.run.chance(60));
            as_of = self
                .view
                .ledger
                .block(self.view.ledger.height().minus(stage.run.dice.u32(..6)));
        }
        if stage.committee.check_quorum(roster.len()).is_ok() {
            let id = AttemptId(stage.run.bytes());
            let machine = Coordination::new(
                Arc::clone(&stage.committee),
                self.store[bond].0.clone(),
                id,
                as_of,
                &roster,
            );
            stage.run.note("attempt", (bond, &roster));
            self.attempts_left -= 1;
            self.running = Some(Running {
                id,
                bond,
                machine,
                query: Vec::new(),
                deadline: stage.now + TIMEOUT,
            });
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        stage: &mut Stage<'_>,
        member: MemberIndex,
        attempt: AttemptId,
        bytes: &[u8],
    ) {
        if let Some(running) = self
            .running
            .as_mut()
            .filter(|running| running.id == attempt)
        {
            running
                .machine
                .handle_answer(member, Answer::decode(bytes).expect("it was encoded"));
            self.advance(stage);
        }
    }

    fn advance(&mut self, stage: &mut Stage<'_>) {
        let Some(running) = &mut self.running else {
            return;
        };
        if let Some(query) = running.machine.poll_query() {
            stage.rogue.queries.push(query.clone());
            running.query = query.encode();
            running.ask(stage);
        }
        let (bond, Some(outcome)) = (running.bond, running.machine.poll_outcome()) else {
            return;
        };
        self.running = None;
        match outcome {
            Outcome::Signed(package) => self.finish(stage, bond, *package),
            Outcome::Failed(faults) => {
                stage.run.note(
                    "attempt failed",
                    Vec::from_iter(faults.iter().map(|fault| fault.member)),
                );
                self.failures += 1;
            }
        }
    }

    fn finish(&mut self, stage: &mut Stage<'_>, bond: usize, package: Package) {
        let luck = Luck::draw(stage);
        if luck.takes_effect {
            self.store[bond].1.get_or_insert(package);
            self.failures = 0;
        }
        if luck.failure == Some(Failure::Crash) {
            self.crash();
        }
    }

    pub(super) fn poll(&mut self, stage: &mut Stage<'_>) {
        let before = self.view.ledger.signing_roster().0;
        self.view.sync(&stage.chain);
        if self.view.ledger.signing_roster().0 != before {
            self.failures = 0;
        }
        let Some(bond) = self.pending() else { return };
        let ledger = &self.view.ledger;
        let request = &self.store[bond].0;
        let id = request.id();
        let from_chain = ledger.settled_packages(|request| request == id).next();
        if let Some(package) = from_chain {
            return self.finish(stage, bond, package);
        }
        let settled = ledger.challenges().all(|challenge| {
            challenge
                .ended
                .is_some_and(|ended| ended <= ledger.confirmed_height())
        });
        let sent = stage
            .chain
            .posts
            .iter()
            .any(|post| post.record.request().is_some() && post.confirmed().is_none());
        if self.failures >= 2
            && self.challenges_left > 0
            && settled
            && !sent
            && let Ok((record, stipends, deadline)) = ledger.draft_challenge(request)
        {
            self.challenges_left -= 1;
            stage.post(None, record, stipends, deadline);
        }
    }
}

impl Running {
    fn ask(&self, stage: &mut Stage<'_>) {
        stage
            .in_flight
            .extend(self.machine.waiting().map(|member| Message {
                member,
                answers: None,
                bytes: self.query.clone(),
            }));
    }
}
