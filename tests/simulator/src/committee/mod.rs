//! A coordinator, signers, a staker and an auditor: first a storm of faults, and then a calm in which they must get on.

mod chain;
mod hub;
mod keeper;
mod member;
mod oracle;
mod plan;
mod referee;
mod rogue;
mod staker;

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::{Committee, MemberIndex};

pub(crate) use self::chain::spending;
use self::chain::{Chain, View};
use self::hub::Hub;
use self::member::Member;
pub(crate) use self::oracle::NUMS;
use self::plan::{Faults, Plan};
use self::referee::Referee;
use self::rogue::Rogue;
use self::staker::Staker;
use crate::run::Run;

/// What a few hundred seeds must have met, or the simulation proves less than it claims.
#[cfg(test)]
pub(crate) const EXPECTED: &[&str] = &[
    "message lost",
    "message repeated",
    "message cut off",
    "signer crashed",
    "machine rebooted",
    "coordinator crashed",
    "write failed",
    "crash within a step",
    "log restored",
    "reorganisation",
    "deep reorganisation",
    "fee spike",
    "inclusion delayed",
    "forged query",
    "forged answer",
    "forged record",
    "forged package",
    "package refused",
    "already-signed",
    "attempt-reused",
    "attempt-erased",
    "complete",
    "failed",
    "too_few",
    "void",
    "honest member suspended",
    "rogue suspended",
    "spent a package from the chain",
    "spent a package that lacks members",
    "spent a delegation",
    "progress without deserters",
];

/// Rounds of calm in which progress is due: several challenges' worth.
const PATIENCE: usize = 120;

#[derive(Clone)]
struct Message {
    member: MemberIndex,
    /// The attempt whose stream carries an answer. `None` for a query.
    answers: Option<covenant_protocol::AttemptId>,
    bytes: Vec<u8>,
}

/// What all parties share.
struct Stage<'a> {
    run: &'a mut Run,
    committee: Arc<Committee>,
    faults: Faults,
    now: Duration,
    chain: Chain,
    in_flight: Vec<Message>,
    referee: Referee,
    rogue: Rogue,
}

struct World<'a> {
    stage: Stage<'a>,
    members: Vec<Member>,
    hub: Hub,
    staker: Staker,
    auditor: View,
}

pub(crate) fn simulate(run: &mut Run) {
    let plan = Plan::draw(run);
    let committee = Arc::clone(&plan.committee);
    let mut stage = Stage {
        run,
        chain: Chain::new(&committee),
        faults: plan.faults,
        now: Duration::ZERO,
        in_flight: Vec::new(),
        referee: Referee::new(&plan.rogues),
        rogue: Rogue::new(&plan),
        committee,
    };
    (0..5).for_each(|_| stage.mine());
    let members = stage
        .committee
        .indices()
        .map(|index| Member::new(&mut stage, index, plan.rogues.contains(&index)))
        .collect();
    let hub = Hub::new(&mut stage, &plan);
    let staker = Staker::new(&mut stage);
    let mut world = World {
        auditor: View::folding(&stage.chain),
        stage,
        members,
        hub,
        staker,
    };
    world.staker.request(&mut world.stage, &mut world.hub);
    for _ in 0..plan.steps {
        world.storm(&plan);
        world.check();
    }
    world.heal(&plan);
}

impl World<'_> {
    fn check(&mut self) {
        self.stage.run.note("step", ());
        self.members
            .iter()
            .for_each(|member| member.check_secrets(&self.stage));
    }

    fn storm(&mut self, plan: &Plan) {
        let stage = &mut self.stage;
        let faults = plan.faults;
        let anyone = stage.run.dice.usize(..self.members.len());
        let member = &mut self.members[anyone];
        match stage.run.dice.u8(..100) {
            0..40 if !stage.in_flight.is_empty() => {
                let position = stage.run.dice.usize(..stage.in_flight.len());
                self.deliver(position);
            }
            0..65 if plan.on_chain => self.block(),
            0..73 => self.tick(),
            73..80 if stage.run.chance(faults.crash) => member.crash(stage),
            73..80 => member.restart(stage),
            80..82 if stage.run.strikes("coordinator crashed", faults.crash) => self.hub.crash(),
            82..85 => member.cut_off = stage.run.strikes("partition", faults.partition),
            85..89 if plan.rogue_hub => stage.forge_query(),
            89..94 if plan.on_chain && (plan.rogue_hub || !plan.rogues.is_empty()) => {
                stage.forge_record(&plan.rogues)
            }
            94 if plan.second_request && self.staker.requests() < 2 => {
                self.staker.request(stage, &mut self.hub)
            }
            _ => self.staker.collect(stage, &self.hub),
        }
    }

    fn deliver(&mut self, position: usize) {
        let stage = &mut self.stage;
        let message = stage.in_flight.remove(position);
        let member = &mut self.members[usize::from(message.member.0)];
        if member.cut_off {
            return stage.run.note("message cut off", ());
        } else if stage.run.strikes("message lost", stage.faults.loss) {
            return;
        } else if stage.run.strikes("message repeated", stage.faults.repeat) {
            stage.in_flight.push(message.clone());
        }
        stage.run.note(
            "message",
            (message.member, message.bytes[1], message.bytes.last()),
        );
        match message.answers {
            None => member.handle_query(stage, &message.bytes),
            Some(attempt) => self
                .hub
                .handle_answer(stage, message.member, attempt, &message.bytes),
        }
    }

    fn tick(&mut self) {
        self.stage.now += Duration::from_secs(self.stage.run.dice.u64(1..6));
        self.members
            .iter_mut()
            .for_each(|member| member.handle_timeout(self.stage.now));
        self.hub.tick(&mut self.stage);
    }

    /// Each party's node may lag.
    fn block(&mut self) {
        let stage = &mut self.stage;
        if stage.run.chance(stage.faults.reorg) {
            stage.reorganise()
        } else {
            stage.mine()
        }
        for member in &mut self.members {
            if !stage.run.chance(stage.faults.lag) {
                member.poll(stage);
            }
        }
        if !stage.run.chance(stage.faults.lag) {
            self.hub.poll(stage);
            self.auditor.sync(&stage.chain);
        }
    }

    fn calm_until(&mut self, goal: &str, reached: impl Fn(&Self) -> bool) {
        for _ in 0..PATIENCE {
            if reached(self) {
                return;
            }
            self.tick();
            while !self.stage.in_flight.is_empty() {
                self.deliver(0);
                self.check();
            }
            self.block();
            self.staker.collect(&mut self.stage, &self.hub);
            self.check();
        }
        panic!("no progress after healing: never {goal}");
    }

    /// Rogues mend their ways or, where the honest are enough, may stay away for good.
    fn heal(&mut self, plan: &Plan) {
        self.stage.run.note("healed", ());
        self.stage.faults = Faults::default();
        self.hub.mend();
        for member in &mut self.members {
            member.mend(&mut self.stage, plan.desert);
        }
        self.calm_until(
            "all requests signed, and all who answer back on the roster",
            |world| {
                let chain = &world.stage.chain;
                let deep = world.stage.chain.ledger().confirmed_height();
                let roster = chain.ledger().roster_at(deep);
                world.hub.is_idle()
                    && chain.is_quiet()
                    && roster == chain.ledger().roster_at(chain.ledger().height())
                    && world
                        .members
                        .iter()
                        .all(|member| member.has_deserted() || roster.contains(&member.index))
            },
        );
        self.staker.request(&mut self.stage, &mut self.hub);
        self.calm_until("a new request verified", |world| {
            world.staker.holds_latest()
        });
        self.stage.now += member::LIFETIME;
        self.tick();
        self.check();
        self.stage.run.note(
            if plan.desert {
                "progress without deserters"
            } else {
                "progress"
            },
            (),
        );
    }
}
