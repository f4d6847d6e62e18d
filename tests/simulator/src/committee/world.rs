//! All parties together: how messages, time and blocks reach them, and the calm in which they must
//! make progress.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::Query;

use super::chain::Chain;
use super::coordinator::Coordinator;
use super::env::Env;
use super::machine::{self, Machine};
use super::member::Member;
use super::network::{Body, Message, Network};
use super::poster;
use super::referee::Referee;
use super::rogue::Rogue;
use super::setup::{self, Faults, Obstacle, Setup};
use super::staker::Staker;
use super::view::View;
use crate::run::Run;

/// Rounds of calm in which progress is due. They are enough for several challenges.
const PATIENCE: usize = 150;

/// The wall time of a block in the storm. A whole storm falls within one day's fee budget.
const STORM_BLOCK_SECS: i64 = 5 * 60;

/// The wall time of a block in the calm, where a spent budget must come back.
const CALM_BLOCK_SECS: i64 = 4 * 60 * 60;

pub(super) struct World<'a> {
    pub(super) setup: &'a Setup,
    pub(super) env: Env<'a>,
    pub(super) members: Vec<Member>,
    pub(super) coordinator: Coordinator,
    pub(super) staker: Staker,
    auditor: View,
    block_secs: i64,
    /// The chance that the coordinator hears at once of a link's end, and need not time it out.
    pub(super) closed_percent: u8,
}

fn machines(members: &mut [Member]) -> impl Iterator<Item = &mut Machine> {
    members.iter_mut().flat_map(|member| &mut member.machines)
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
            network: Network::default(),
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
            closed_percent: 60,
        }
    }

    pub(super) fn check(&mut self) {
        self.env.run.note("step", ());
        for machine in machines(&mut self.members) {
            machine.check_secrets(&self.env);
        }
    }

    /// The coordinator learns of lost and new links only now and then.
    pub(super) fn update_links(&mut self) {
        let env = &mut self.env;
        self.coordinator.drop_dead_links(env, self.closed_percent);
        self.coordinator.act(env);
        for machine in machines(&mut self.members) {
            if machine.is_running() && !env.network.cut_off.contains(&machine.id) {
                self.coordinator
                    .take_call(env, machine.id, machine.introduction());
                self.coordinator.act(env);
            }
        }
    }

    /// Takes one message off the network, which may lose or repeat it.
    pub(super) fn deliver(&mut self, position: usize) {
        let env = &mut self.env;
        let message = env.network.in_flight.remove(position);
        if env.now >= message.until {
            return;
        }
        let is_cut_off = env.network.cut_off.contains(&message.link.signer);
        if is_cut_off {
            env.run.note("message cut off", ());
        }
        if is_cut_off || env.run.strikes("message lost", env.faults.loss) {
            if env.network.is_held(message.link) {
                env.network.lost.push(message);
            }
            return;
        }
        if env.run.strikes("message repeated", env.faults.repeat) {
            env.network.in_flight.push(message.clone());
        }
        self.receive(&message);
    }

    fn receive(&mut self, message: &Message) {
        let env = &mut self.env;
        let link = message.link;
        let member = &mut self.members[usize::from(link.signer.member.0)];
        let has_standby = member.machines.len() > 1;
        let machine = &mut member.machines[link.signer.machine];
        match &message.body {
            Body::Answer(question, bytes) => {
                env.run.note("answer", (link.id.0, bytes[1], bytes.last()));
                self.coordinator.handle_answer(env, *question, bytes);
            }
            Body::Released(attempt) => self.coordinator.handle_released(env, link.id, *attempt),
            _ if !env.network.is_held(link) => {}
            Body::Release(attempt) => machine.handle_release(env, message, *attempt),
            Body::Query(_, bytes) => {
                let Ok(query) = Query::decode(bytes) else {
                    return;
                };
                env.run
                    .note("query", (link.id.0, bytes[1], query.attempt().0));
                if !machine.is_primary() {
                    env.run.note("standby asked", ());
                }
                // Far fewer attempts reach round 2.
                let (death, percent) = match query {
                    Query::Commit(_) => ("primary killed in round 1", env.faults.kill / 2),
                    Query::Sign(_) => ("primary killed in round 2", env.faults.kill * 2),
                };
                if has_standby && machine.is_primary() && env.run.strikes(death, percent) {
                    machine.kill(env);
                } else {
                    machine.handle_query(env, message, &query);
                }
            }
        }
    }

    /// Delivers messages in order, until none is left.
    pub(super) fn deliver_all(&mut self) {
        while !self.env.network.in_flight.is_empty() {
            self.deliver(0);
            self.check();
        }
    }

    /// Moves the clock at one stroke, as a process that is held up sees it.
    pub(super) fn jump(&mut self, time: Duration) {
        self.env.now += time;
        self.env.run.note("time", self.env.now);
        for machine in machines(&mut self.members) {
            machine.handle_timeout(self.env.now);
        }
        self.env.network.retransmit();
        self.update_links();
        self.coordinator.tick(&mut self.env);
    }

    /// Moves the clock up to `end`, but no further than to the coordinator's next timer.
    pub(super) fn run_clock(&mut self, end: Duration) {
        let now = self.env.now;
        let wake = self.coordinator.wakes_at().map_or(end, |at| at.min(end));
        assert!(wake > now, "the coordinator never sleeps");
        self.jump(wake - now);
    }

    /// Mines or reorganises.
    pub(super) fn block(&mut self) {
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
        self.announce_block();
    }

    /// Gives every party a turn. One that lags misses the block, or acts before it has read it.
    pub(super) fn announce_block(&mut self) {
        let env = &mut self.env;
        for member in &mut self.members {
            for machine in 0..member.machines.len() {
                if !env.run.chance(env.faults.lag) {
                    member.poll(env, machine);
                } else if env.run.dice.bool() {
                    member.machines[machine].post(env);
                }
            }
        }
        if !env.run.chance(env.faults.lag) {
            self.coordinator.poll(env);
            self.auditor.sync(&env.chain);
        } else if env.run.dice.bool() {
            self.coordinator.look(env);
        }
    }

    pub(super) fn calm_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) {
        for _ in 0..PATIENCE {
            if is_reached(self) {
                return;
            }
            let secs = self.env.run.dice.u64(1..6);
            self.jump(Duration::from_secs(secs));
            self.deliver_all();
            self.block();
            self.staker.collect(&mut self.env, &mut self.coordinator);
            self.check();
        }
        panic!("no progress after healing: never {goal}");
    }

    /// Whether nothing is left to sign or mine, and every member that answers is on the roster.
    pub(super) fn has_recovered(&self) -> bool {
        let ledger = self.env.chain.ledger();
        let roster = ledger.roster_at(ledger.confirmed_height());
        let is_roster_settled = roster == ledger.roster_at(ledger.height());
        let is_back = |member: &Member| member.has_deserted || roster.contains(&member.index);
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
        env.network.cut_off.clear();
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
        self.jump(machine::LIFETIME);
        self.check();
        let outcome = if self.setup.desert {
            "progress without deserters"
        } else {
            "progress"
        };
        self.env.run.note(outcome, ());
    }
}
