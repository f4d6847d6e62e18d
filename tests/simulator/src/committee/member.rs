//! One member: its machines, and what its operator does with them.

use covenant_protocol::wire::{Answer, Commit, Query, Role, Sign};
use covenant_protocol::{AttemptId, MemberIndex, MemberKey};

use super::env::Env;
use super::machine::{LIFETIME, Machine};
use super::network::SignerId;
use super::poster;
use super::setup::{self, Load, Setup};

pub(super) struct Member {
    pub(super) index: MemberIndex,
    pub(super) machines: Vec<Machine>,
    pub(super) has_deserted: bool,
}

impl Member {
    pub(super) fn new(env: &mut Env<'_>, setup: &Setup, index: MemberIndex) -> Self {
        let signers = (0..setup.signers(index)).map(|machine| SignerId {
            member: index,
            machine,
        });
        Self {
            index,
            machines: signers.map(|id| Machine::new(env, setup, id)).collect(),
            has_deserted: false,
        }
    }

    /// Gives one machine a turn on Bitcoin.
    pub(super) fn poll(&mut self, env: &mut Env<'_>, machine: usize) {
        let is_other_primary = |other: &Machine| {
            other.id.machine != machine && other.is_primary() && other.is_running()
        };
        let has_other_primary = self.machines.iter().any(is_other_primary);
        self.machines[machine].poll(env, has_other_primary);
    }

    pub(super) fn primary(&mut self) -> &mut Machine {
        let mut machines = self.machines.iter_mut();
        let primary = machines.find(|machine| machine.is_primary());
        primary.expect("no operator leaves a member without a primary")
    }

    /// Makes one machine the only primary.
    fn move_primary(&mut self, env: &mut Env<'_>, to: usize) {
        for machine in &mut self.machines {
            if machine.id.machine != to {
                machine.set_role(env, Role::Standby);
            }
        }
        self.machines[to].set_role(env, Role::Primary);
    }

    /// Promotes a standby, one that asks for it if there is any. A careless operator leaves the old
    /// primary's config as it is.
    pub(super) fn promote_standby(&mut self, env: &mut Env<'_>) {
        let standbys = self.machines.iter();
        let standbys = standbys.filter(|machine| !machine.is_primary() && machine.is_running());
        let Some(chosen) = standbys.max_by_key(|machine| machine.asks_for_promotion()) else {
            return;
        };
        let chosen = chosen.id;
        if env.run.strikes("two primaries", env.faults.careless) {
            self.machines[chosen.machine].set_role(env, Role::Primary);
            return;
        }
        let event = if self.primary().is_running() {
            "primary handed over"
        } else {
            "standby promoted"
        };
        env.run.note(event, chosen);
        self.move_primary(env, chosen.machine);
    }

    /// Has every machine sign one attempt, each with other aggregate nonces, as a dishonest
    /// coordinator would. Machines that shared a nonce would give the member's key away.
    pub(super) fn ask_every_machine(&mut self, env: &mut Env<'_>) {
        let Some(Query::Commit(commit)) = env.rogue.queries.first().cloned() else {
            return;
        };
        let attempt = AttemptId(env.run.bytes());
        let round_1 = Query::Commit(Box::new(Commit { attempt, ..*commit }));
        let mut strangers_key = [2; 33];
        strangers_key[1..].copy_from_slice(&setup::owner().public().to_bytes());
        let mut signatures = 0;
        for machine in &mut self.machines {
            let Some(Answer::Committed(commitment)) = machine.answer(env, &round_1, None) else {
                continue;
            };
            let mut keys = vec![commitment.key, MemberKey(strangers_key)];
            keys.sort_unstable();
            let mut nonces = commitment.nonces;
            nonces.rotate_left(machine.id.machine);
            let round_2 = Query::Sign(Box::new(Sign {
                attempt,
                keys,
                nonces,
            }));
            if let Some(Answer::Signed(_)) = machine.answer(env, &round_2, None) {
                signatures += 1;
            }
        }
        if signatures > 1 {
            env.run.note("two signers signed one attempt", self.index);
        }
    }

    pub(super) fn kill(&mut self, env: &mut Env<'_>) {
        for machine in &mut self.machines {
            machine.kill(env);
        }
    }

    pub(super) fn start(&mut self, env: &mut Env<'_>) {
        for machine in &mut self.machines {
            machine.start(env);
        }
    }

    /// Does what an operator would after the storm, unless the member deserts.
    pub(super) fn mend(&mut self, env: &mut Env<'_>, setup: &Setup) {
        if setup.desert && setup.rogues.contains(&self.index) {
            self.has_deserted = true;
            self.kill(env);
            return;
        }
        if setup.penniless.contains(&self.index) {
            poster::top_up(env, setup::identity(self.index));
        }
        let primary = self.primary().id.machine;
        self.move_primary(env, primary);
        for machine in &mut self.machines {
            machine.turn_honest();
            // The others would fill their room meanwhile, if failed attempts kept their secrets.
            if setup.load == Load::Crowd && self.index == MemberIndex(0) {
                machine.refuses_until = env.now + LIFETIME / 2;
            }
        }
        self.start(env);
    }
}
