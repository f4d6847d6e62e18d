//! One of a member's machines: the product's state machines for a signer, in a process that can
//! die, with a log and a folder of secrets of its own.

mod keeper;
mod off_chain;
mod on_chain;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_protocol::fallback::{Answerer, Conduct};
use covenant_protocol::rounds::{Entry, EntryState, Erasure, Signer};
use covenant_protocol::wire::{InstanceId, Introduction, Role};
use covenant_protocol::{AttemptId, Height};

use self::keeper::Disk;
use self::off_chain::OpenAttempt;
use super::env::Env;
use super::network::SignerId;
use super::poster::Poster;
use super::referee::Party;
use super::setup::{self, Setup};
use super::view::View;

/// How long a signer keeps an off-chain attempt's secret.
pub(super) const LIFETIME: Duration = Duration::from_secs(30);

struct Process {
    instance: InstanceId,
    signer: Signer,
    answerer: Answerer,
    /// The referee's own account of the attempts that may hold a secret.
    open: BTreeMap<AttemptId, OpenAttempt>,
    /// The attempts for which a round 1 has arrived.
    asked: BTreeSet<AttemptId>,
}

pub(super) struct Machine {
    pub(super) id: SignerId,
    /// What its config says. A change takes a restart.
    role: Role,
    speaks_version_1: bool,
    is_rogue: bool,
    /// How many off-chain attempts may hold secrets at once.
    capacity: usize,
    /// Until this time it refuses every query, as a signer whose disk is nearly full does.
    pub(super) refuses_until: Duration,
    process: Option<Process>,
    log: BTreeMap<AttemptId, Entry>,
    disk: Disk,
    poster: Poster,
    view: View,
    /// Whether it has an excuse for lacking a challenge's secret.
    may_lack_secret: bool,
    /// The referee's own account of the challenges that may hold a secret, with the last block of
    /// each.
    open_on_chain: BTreeMap<Txid, Height>,
    /// The last block of any challenge for which it has made a secret as a primary.
    committed_until: Height,
}

impl Machine {
    /// A member's first machine begins as its primary.
    pub(super) fn new(env: &mut Env<'_>, setup: &Setup, id: SignerId) -> Self {
        let is_first = id.machine == 0;
        let is_funded = !setup.penniless.contains(&id.member);
        let identity = setup::identity(id.member);
        let mut machine = Self {
            id,
            role: if is_first {
                Role::Primary
            } else {
                Role::Standby
            },
            speaks_version_1: is_first && setup.version_1.contains(&id.member),
            is_rogue: setup.rogues.contains(&id.member),
            capacity: setup.signer_capacity,
            refuses_until: Duration::ZERO,
            process: None,
            log: BTreeMap::new(),
            disk: Disk::default(),
            poster: Poster::new(env, Party::Signer(id), identity, is_funded),
            view: View::new(env),
            may_lack_secret: false,
            open_on_chain: BTreeMap::new(),
            committed_until: Height(0),
        };
        machine.start(env);
        machine
    }

    pub(super) fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub(super) fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// What it says when it dials. A signer that speaks version 1 says nothing, and a dead one does
    /// not dial.
    pub(super) fn introduction(&self) -> Option<Introduction> {
        let process = self.process.as_ref().filter(|_| !self.speaks_version_1)?;
        Some(Introduction {
            role: match process.answerer.conduct() {
                Conduct::Standby => Role::Standby,
                _ => Role::Primary,
            },
            instance: process.instance,
            capacity: u32::try_from(self.capacity).expect("it is small"),
            secret_lifetime: LIFETIME,
        })
    }

    /// What it withheld as a rogue, it cannot be blamed for lacking afterwards.
    pub(super) fn turn_honest(&mut self) {
        self.may_lack_secret |= self.is_rogue;
        self.is_rogue = false;
    }

    /// Edits the config, and restarts the process if it runs. The first release has no standbys, so
    /// this includes an upgrade.
    pub(super) fn set_role(&mut self, env: &mut Env<'_>, role: Role) {
        if self.role == role {
            return;
        }
        self.role = role;
        self.speaks_version_1 = false;
        if self.is_running() {
            self.kill(env);
            self.start(env);
        }
    }

    /// Ends the process without a word to the coordinator.
    pub(super) fn kill(&mut self, env: &mut Env<'_>) {
        self.process = None;
        self.poster.crash();
        env.network.signers_ends.remove(&self.id);
    }

    pub(super) fn crash(&mut self, env: &mut Env<'_>) {
        env.run.note("signer crashed", self.id);
        self.kill(env);
        if env.run.strikes("machine rebooted", env.faults.reboot) {
            self.disk.secrets.clear();
            self.may_lack_secret = true;
        }
        // The backup is older than every off-chain attempt.
        if env.run.strikes("log restored", env.faults.reboot) {
            self.log.clear();
        }
        if env.run.chance(70) {
            self.start(env);
        }
    }

    /// Starts the process, unless it runs.
    pub(super) fn start(&mut self, env: &mut Env<'_>) {
        if self.is_running() {
            return;
        }
        for entry in self.log.values_mut() {
            if entry.state == EntryState::Committed {
                entry.state = EntryState::Erased {
                    reason: Erasure::Crash,
                };
            }
        }
        let committee = Arc::clone(&env.committee);
        let rules = committee.terms().fallback;
        let identity = setup::identity(self.id.member);
        let signer = Signer::new(committee, Arc::clone(identity), self.capacity, LIFETIME);
        let answerer = Answerer::new(&rules, self.id.member, Arc::clone(identity));
        self.process = Some(Process {
            instance: InstanceId(env.run.bytes()),
            signer: signer.expect("memory locks"),
            answerer: answerer.expect("memory locks").configured_as(self.role),
            open: BTreeMap::new(),
            asked: BTreeSet::new(),
        });
        self.poster.restore();
    }
}
