//! The storm: steps in a random order, with every fault that the seed has turned on.

use std::time::Duration;

use super::flood::{Junk, flood};
use super::setup::Load;
use super::world::World;

/// How many queries a dishonest coordinator forges at once. Few of them find a signer in the state
/// that they test.
const FORGERIES: usize = 4;

/// How many requests wait under [`Load::Crowd`].
const CROWD: usize = 12;

/// How many strangers send requests under [`Load::Flood`].
const FLOODERS: u8 = 5;

/// How many messages arrive at once in a burst.
const BURST: usize = 8;

impl World<'_> {
    pub(super) fn storm(&mut self) {
        let setup = self.setup;
        // Where blocks are mined, an early outage soon leads to a challenge or a roll call.
        if setup.on_chain && self.env.run.chance(70) {
            let anyone = self.env.run.dice.usize(..self.members.len());
            let machines = self.members[anyone].machines.iter();
            let cut_off = &mut self.env.network.cut_off;
            cut_off.extend(machines.map(|machine| machine.id));
        }
        self.update_links();
        if setup.load == Load::Flood {
            let kinds = &Junk::ALL[self.env.run.dice.usize(..3)..];
            flood(&mut self.env, &mut self.coordinator, kinds, FLOODERS, 1);
        }
        let requests = if setup.load == Load::Crowd { CROWD } else { 1 };
        for _ in 0..requests {
            self.staker
                .request_any(&mut self.env, &mut self.coordinator);
        }
        for _ in 0..setup.steps {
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
        let has_standby = member.machines.len() > 1;
        let any_machine = env.run.dice.usize(..member.machines.len());
        let machine = &mut member.machines[any_machine];
        let has_rogue = setup.rogue_coordinator || !setup.rogues.is_empty();
        let is_called = env.chain.ledger().open_roll_calls().next().is_some();
        // A step that does not apply falls through to the next range that holds the number.
        match env.run.dice.u8(..126) {
            0..12 if has_standby && !env.network.in_flight.is_empty() => self.deliver_burst(),
            0..40 if !env.network.in_flight.is_empty() => {
                let position = env.run.dice.usize(..env.network.in_flight.len());
                self.deliver(position);
            }
            0..65 if setup.on_chain => self.stormy_block(),
            0..73 => self.let_time_pass(),
            73..80 if env.run.chance(faults.crash) => machine.crash(env),
            73..80 => machine.start(env),
            80..82 if env.run.chance(faults.crash) => self.coordinator.crash(env),
            82..85 if env.run.strikes("partition", faults.partition) => {
                env.network.cut_off.insert(machine.id);
            }
            82..85 => _ = env.network.cut_off.remove(&machine.id),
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
            101..104 if setup.on_chain => member.poll(env, any_machine),
            104..106 => self.coordinator.poll(env),
            110..116 if has_standby && env.run.chance(faults.promote) => {
                member.promote_standby(env)
            }
            116 if has_standby && setup.rogue_coordinator => member.ask_every_machine(env),
            117..122 if setup.on_chain && has_rogue => env.forge_roll_call_or_answer(&setup.rogues),
            122..126 if is_called && faults.reorg > 0 => env.reorganise_roll_call(),
            120..126 if setup.load == Load::Flood => {
                let junk = *env.run.pick(&Junk::ALL).expect("there are kinds");
                let client = env.run.dice.u8(1..=FLOODERS);
                junk.send(env, &mut self.coordinator, client);
            }
            _ => self.staker.collect(env, &mut self.coordinator),
        }
    }

    fn stormy_block(&mut self) {
        self.env.continue_stream(&self.setup.streamed);
        self.block();
        let env = &mut self.env;
        let ledger = env.chain.ledger();
        if ledger.open_challenges().len() == 0 && ledger.open_roll_calls().next().is_none() {
            return;
        }
        if !self.setup.rogues.is_empty() && env.run.chance(15) {
            env.forge_roll_call_or_answer(&self.setup.rogues);
        }
        // A primary's death or move matters most while its member must answer on Bitcoin.
        for member in self.members.iter_mut().filter(|it| it.machines.len() > 1) {
            if env
                .run
                .strikes("primary killed on call", env.faults.kill / 4)
            {
                member.primary().kill(env);
            }
            if env.run.chance(env.faults.promote / 3) {
                member.promote_standby(env);
            }
        }
    }

    /// Delivers the oldest messages, so that some attempts reach round 2 within the storm.
    fn deliver_burst(&mut self) {
        for _ in 0..BURST {
            if !self.env.network.in_flight.is_empty() {
                self.deliver(0);
            }
        }
    }

    /// Mostly seconds pass at a stroke. Otherwise the coordinator's short timers fire one by one.
    fn let_time_pass(&mut self) {
        let dice = &mut self.env.run.dice;
        if dice.u8(..4) > 0 {
            let secs = dice.u64(1..6);
            self.jump(Duration::from_secs(secs));
            return;
        }
        let end = self.env.now + Duration::from_millis(dice.u64(100..1_500));
        self.coordinator.act(&mut self.env);
        while self.env.now < end {
            self.run_clock(end);
        }
    }
}
