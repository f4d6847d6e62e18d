//! All parties together: the random steps of the storm, and the calm that follows.

use std::sync::Arc;
use std::time::Duration;

use super::chain::Chain;
use super::coordinator::Coordinator;
use super::env::Env;
use super::member::{self, Member};
use super::poster;
use super::referee::Referee;
use super::rogue::Rogue;
use super::setup::{self, Faults, Hazard, Obstacle, Setup};
use super::staker::Staker;
use super::view::View;
use crate::run::Run;

/// Rounds of calm in which progress is due. They are enough for several challenges.
const PATIENCE: usize = 150;

/// The wall time of a block in the storm. A whole storm falls within one day's fee budget.
const STORM_BLOCK_SECS: i64 = 5 * 60;

/// The wall time of a block in the calm, where a spent budget must come back.
const CALM_BLOCK_SECS: i64 = 4 * 60 * 60;

/// How many queries a dishonest coordinator forges at once. Few of them find a signer in the state
/// that they test.
const FORGERIES: usize = 4;

/// How many requests wait under [`Hazard::Crowd`].
const CROWD: usize = 12;

pub(super) struct World<'a> {
    setup: &'a Setup,
    env: Env<'a>,
    members: Vec<Member>,
    coordinator: Coordinator,
    staker: Staker,
    auditor: View,
    block_secs: i64,
}

impl<'a> World<'a> {
    pub(super) fn new(run: &'a mut Run, setup: &'a Setup) -> Self {
        let mut env = Env {
            chain: Chain::new(run, setup),
            run,
            committee: Arc::clone(&setup.committee),
            faults: Faults::default(),
            now: Duration::ZERO,
            unix_secs: 0,
            in_flight: Vec::new(),
            referee: Referee::new(&setup.rogues),
            rogue: Rogue::new(setup),
        };
        poster::top_up(&mut env, setup::coordinator());
        for index in setup.committee.indices() {
            if !setup.penniless.contains(&index) {
                poster::top_up(&mut env, setup::identity(index));
            }
        }
        for _ in 0..5 {
            env.mine();
        }
        let indices = setup.committee.indices();
        let members = indices
            .map(|index| Member::new(&mut env, setup, index))
            .collect();
        let mut coordinator = Coordinator::new(&mut env, setup);
        coordinator.poll(&mut env);
        env.faults = setup.faults;
        Self {
            setup,
            members,
            coordinator,
            staker: Staker::new(&mut env),
            auditor: View::folding(&env.chain),
            env,
            block_secs: STORM_BLOCK_SECS,
        }
    }

    pub(super) fn storm(&mut self) {
        // Where blocks are mined, an outage from the start soon leads to a challenge.
        if self.setup.on_chain && self.env.run.chance(70) {
            let anyone = self.env.run.dice.usize(..self.members.len());
            self.members[anyone].cut_off = true;
        }
        self.update_links();
        let requests = if self.setup.hazard == Some(Hazard::Crowd) {
            CROWD
        } else {
            1
        };
        for _ in 0..requests {
            self.staker
                .request_any(&mut self.env, &mut self.coordinator);
        }
        for _ in 0..self.setup.steps {
            self.random_step();
            self.check();
        }
    }

    fn random_step(&mut self) {
        let setup = self.setup;
        let faults = setup.faults;
        let env = &mut self.env;
        let anyone = env.run.dice.usize(..self.members.len());
        let member = &mut self.members[anyone];
        let has_rogue = setup.rogue_coordinator || !setup.rogues.is_empty();
        // A step that does not apply falls through to the next range that holds the number.
        match env.run.dice.u8(..110) {
            0..40 if !env.in_flight.is_empty() => {
                let position = env.run.dice.usize(..env.in_flight.len());
                self.deliver(position);
            }
            0..65 if setup.on_chain => self.block(),
            0..73 => self.tick(),
            73..80 if env.run.chance(faults.crash) => member.crash(env),
            73..80 => member.restart(env),
            80..82 if env.run.chance(faults.crash) => self.coordinator.crash(env),
            82..85 => member.cut_off = env.run.strikes("partition", faults.partition),
            85..89 if setup.rogue_coordinator => {
                for _ in 0..FORGERIES {
                    env.forge_query();
                }
            }
            89..94 if setup.on_chain && has_rogue => env.forge_record(&setup.rogues),
            94..97 if self.staker.requests() < setup.requests => {
                self.staker.request_any(env, &mut self.coordinator);
            }
            97..99 if env.run.strikes("lead lost", faults.partition) => {
                self.coordinator.lose_lead(env)
            }
            97..101 => self.coordinator.lead(env),
            // A daemon looks at Bitcoin many times between two blocks.
            101..104 if setup.on_chain => member.poll(env),
            104..106 => self.coordinator.poll(env),
            _ => self.staker.collect(env, &mut self.coordinator),
        }
    }

    fn check(&mut self) {
        self.env.run.note("step", ());
        for member in &self.members {
            member.check_secrets(&self.env);
        }
    }

    /// The coordinator learns of lost and new links only now and then.
    fn update_links(&mut self) {
        for member in &self.members {
            self.coordinator
                .set_link(&self.env, member.index, member.is_reachable());
        }
    }

    fn deliver(&mut self, position: usize) {
        let env = &mut self.env;
        let message = env.in_flight.remove(position);
        let member = &mut self.members[usize::from(message.member.0)];
        if member.cut_off {
            env.run.note("message cut off", ());
            return;
        }
        if env.run.strikes("message lost", env.faults.loss) {
            return;
        }
        if env.run.strikes("message repeated", env.faults.repeat) {
            env.in_flight.push(message.clone());
        }
        let kind = message.bytes[1];
        env.run
            .note("message", (message.member, kind, message.bytes.last()));
        match message.answers {
            None => member.handle_query(env, &message.bytes),
            Some(attempt) => {
                self.coordinator
                    .handle_answer(env, message.member, attempt, &message.bytes)
            }
        }
    }

    fn tick(&mut self) {
        self.env.now += Duration::from_secs(self.env.run.dice.u64(1..6));
        for member in &mut self.members {
            member.handle_timeout(self.env.now);
        }
        self.update_links();
        self.coordinator.tick(&mut self.env);
    }

    /// Mines or reorganises. A party that lags misses the block, or acts before it has read it.
    fn block(&mut self) {
        let env = &mut self.env;
        env.unix_secs += self.block_secs;
        if env.chain.obstacle == Some(Obstacle::Pinning) {
            env.pin_challenges();
        }
        if env.run.chance(env.faults.reorg) {
            env.reorganise();
        } else {
            env.mine();
        }
        for member in &mut self.members {
            if !env.run.chance(env.faults.lag) {
                member.poll(env);
            } else if env.run.dice.bool() {
                member.post(env);
            }
        }
        if !env.run.chance(env.faults.lag) {
            self.coordinator.poll(env);
            self.auditor.sync(&env.chain);
        } else if env.run.dice.bool() {
            self.coordinator.look(env);
        }
    }

    fn calm_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) {
        for _ in 0..PATIENCE {
            if is_reached(self) {
                return;
            }
            self.tick();
            while !self.env.in_flight.is_empty() {
                self.deliver(0);
                self.check();
            }
            self.block();
            self.staker.collect(&mut self.env, &mut self.coordinator);
            self.check();
        }
        panic!("no progress after healing: never {goal}");
    }

    /// Whether nothing is left to sign or mine, and every member that answers is on the roster.
    fn has_recovered(&self) -> bool {
        let ledger = self.env.chain.ledger();
        let roster = ledger.roster_at(ledger.confirmed_height());
        let is_roster_settled = roster == ledger.roster_at(ledger.height());
        let is_back = |member: &Member| member.has_deserted() || roster.contains(&member.index);
        self.coordinator.is_idle()
            && self.env.chain.is_quiet()
            && is_roster_settled
            && self.members.iter().all(is_back)
    }

    /// Ends all faults, and demands progress. Rogues mend their ways or, where the honest members
    /// are enough, may stay away for good.
    pub(super) fn heal(&mut self) {
        let env = &mut self.env;
        env.run.note("healed", ());
        env.faults = Faults::default();
        env.chain.market.calm();
        env.chain.obstacle = None;
        self.block_secs = CALM_BLOCK_SECS;
        self.coordinator.is_rogue = false;
        self.coordinator.lead(env);
        for member in &mut self.members {
            member.mend(env, self.setup);
        }
        self.calm_until(
            "all requests ended, and all who answer back on the roster",
            Self::has_recovered,
        );

        self.staker
            .request_lasting(&mut self.env, &mut self.coordinator);
        self.calm_until("a new request verified", |world| {
            world.staker.holds_latest()
        });

        // Every secret that is left must now time out.
        self.env.now += member::LIFETIME;
        self.tick();
        self.check();
        let outcome = if self.setup.desert {
            "progress without deserters"
        } else {
            "progress"
        };
        self.env.run.note(outcome, ());
    }
}
