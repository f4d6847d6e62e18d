//! A signer's log and seed folder, at each of whose steps the disk can fail or the process die.

use std::collections::BTreeMap;

use bitcoin::Txid;
use covenant_protocol::fallback::{Keeper, Ledger, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Attempt, Height, MemberIndex, Refusal};
use covenant_secret::{Seed, Vault, VaultError};

use super::Stage;

#[derive(Default)]
pub(super) struct Disk {
    log: BTreeMap<Txid, Entry>,
    pub(super) seeds: BTreeMap<Txid, [u8; 32]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Failure {
    /// The state machine's own error.
    Refused,
    Disk,
    Crash,
}

impl From<Refusal> for Failure {
    fn from(_: Refusal) -> Self {
        Self::Refused
    }
}

impl From<VaultError> for Failure {
    fn from(_: VaultError) -> Self {
        Self::Refused
    }
}

/// What becomes of one step. One that fails may have taken effect all the same.
pub(super) struct Luck {
    pub(super) takes_effect: bool,
    pub(super) failure: Option<Failure>,
}

impl Luck {
    pub(super) fn draw(Stage { run, faults, .. }: &mut Stage<'_>) -> Self {
        let failure = if run.strikes("write failed", faults.disk) {
            Some(Failure::Disk)
        } else {
            run.strikes("crash within a step", faults.crash / 5)
                .then_some(Failure::Crash)
        };
        Self {
            takes_effect: failure.is_none() || run.dice.bool(),
            failure,
        }
    }
}

pub(super) struct Keeping<'a, 'b> {
    pub(super) stage: &'a mut Stage<'b>,
    pub(super) member: MemberIndex,
    pub(super) disk: &'a mut Disk,
    pub(super) ledger: &'a Ledger,
    /// The worst so far in this turn.
    pub(super) failure: Option<Failure>,
    /// The challenges for which this turn made a seed.
    pub(super) seeded: Vec<Txid>,
}

impl Keeping<'_, '_> {
    /// After a crash, no step takes effect.
    fn step(&mut self, effect: impl FnOnce(&mut Self)) -> Result<(), Failure> {
        if self.failure == Some(Failure::Crash) {
            return Err(Failure::Crash);
        }
        let luck = Luck::draw(self.stage);
        if luck.takes_effect {
            effect(self);
        }
        self.failure = self.failure.max(luck.failure);
        luck.failure.map_or(Ok(()), Err)
    }
}

impl Keeper for Keeping<'_, '_> {
    type Error = Failure;

    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, Failure> {
        self.step(|_| ())
            .map(|()| self.disk.log.get(&challenge).cloned())
    }

    fn write(&mut self, entry: &Entry) -> Result<(), Failure> {
        let Attempt::OnChain { challenge } = entry.attempt else {
            panic!("an off-chain entry for a challenge")
        };
        self.stage.referee.check_entry(
            self.member,
            entry,
            self.ledger.challenge(challenge).expect("it is answered"),
        );
        self.step(|this| _ = this.disk.log.insert(challenge, entry.clone()))
    }

    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failure> {
        let open = self
            .disk
            .log
            .iter()
            .filter(|(txid, entry)| entry.state == EntryState::Committed && !is_wanted(**txid));
        for txid in open.map(|(&txid, _)| txid).collect::<Vec<_>>() {
            self.step(|this| {
                _ = this.disk.log.entry(txid).and_modify(|entry| {
                    entry.state = EntryState::Erased {
                        reason: Erasure::Timeout,
                    }
                })
            })?;
        }
        Ok(())
    }

    fn entropy(&mut self, seed: &mut [u8; 32]) -> std::io::Result<()> {
        *seed = self.stage.run.bytes();
        Ok(())
    }

    /// A folder in memory does not fail, but the process can die on either side of the write.
    fn keep_seed(&mut self, challenge: Txid, seed: &Seed) {
        self.seeded.push(challenge);
        if self.step(|_| ()) != Err(Failure::Crash) {
            self.disk
                .seeds
                .insert(challenge, seed.expose(|bytes| *bytes));
        }
    }

    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let kept = self.disk.seeds.get(&challenge)?;
        let seed = vault.fill(|bytes| {
            *bytes = *kept;
            Ok(())
        });
        seed.ok()
    }

    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failure> {
        let spent: Vec<_> = self
            .disk
            .seeds
            .keys()
            .copied()
            .filter(|&txid| !is_wanted(txid))
            .collect();
        spent.into_iter().try_for_each(|txid| self.erase_seed(txid))
    }

    fn erase_seed(&mut self, challenge: Txid) -> Result<(), Failure> {
        self.step(|this| _ = this.disk.seeds.remove(&challenge))
    }

    fn post(&mut self, record: Record, deadline: Height, _: Option<Txid>) {
        _ = self.step(|this| {
            if this.stage.chain.find(&record).is_none() {
                this.stage
                    .referee
                    .check_record(this.member, &record, this.ledger);
                this.stage
                    .post(Some(this.member), record, Vec::new(), deadline);
            }
        });
    }

    /// What is in the mempool cannot be called back.
    fn withdraw(&mut self, _: Record) -> Result<(), Failure> {
        self.step(|_| ())
    }
}
