//! A signer's log, its copies of one-time secrets and its poster, as the `Answerer` sees them. At
//! each step the disk can fail, or the process die.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::Txid;
use covenant_chain::Post;
use covenant_protocol::fallback::{DueAnswer, Keeper, KeptCopy, Ledger, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Attempt, Commitment, Height, Refusal};
use covenant_secret::{Seed, Vault, VaultError};

use super::super::env::{Env, Failure};
use super::super::network::SignerId;
use super::super::poster::Poster;
use super::super::referee::Party;

#[derive(Default)]
pub(super) struct Disk {
    log: BTreeMap<Txid, Entry>,
    /// These are in a folder in memory, so a reboot loses them.
    pub(super) secrets: BTreeMap<Txid, ([u8; 32], Height)>,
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

pub(super) struct FaultyKeeper<'a, 'b> {
    pub(super) env: &'a mut Env<'b>,
    pub(super) signer: SignerId,
    pub(super) disk: &'a mut Disk,
    pub(super) poster: &'a mut Poster,
    pub(super) ledger: &'a Ledger,
    /// The worst failure so far in this turn.
    pub(super) failure: Option<Failure>,
    /// The challenges for which this turn made a secret.
    pub(super) new_secrets: Vec<Txid>,
}

impl FaultyKeeper<'_, '_> {
    /// Runs one step, unless the process has crashed, and remembers its failure.
    fn attempt(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        if self.failure == Some(Failure::Crash) {
            return Err(Failure::Crash);
        }
        let outcome = step(self);
        self.failure = self.failure.max(outcome.err());
        outcome
    }

    /// The referee takes a record as public from here on, although the poster has yet to send it.
    fn add(&mut self, post: Post, record: &Record, deadline: Height) {
        if self.failure == Some(Failure::Crash) {
            return;
        }
        let referee = &mut self.env.referee;
        let party = Party::Signer(self.signer);
        if referee.posts.note_added(party, post.id(), record, deadline) {
            referee.check_record(self.signer.member, record, self.ledger);
        }
        self.poster.add(post);
    }

    /// One access to the disk, which luck may fail.
    fn access(&mut self, effect: impl FnOnce(&mut Disk)) -> Result<(), Failure> {
        self.attempt(|this| this.env.write(|| effect(this.disk)))
    }
}

impl Keeper for FaultyKeeper<'_, '_> {
    type Error = Failure;

    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, Failure> {
        self.access(|_| ())?;
        Ok(self.disk.log.get(&challenge).cloned())
    }

    fn write(&mut self, entry: &Entry) -> Result<(), Failure> {
        let Attempt::OnChain { challenge: txid } = entry.attempt else {
            panic!("an off-chain entry for a challenge")
        };
        let challenge = self.ledger.challenge(txid).expect("it is answered");
        let member = self.signer.member;
        self.env.referee.check_entry(member, entry, challenge);
        self.access(|disk| {
            disk.log.insert(txid, entry.clone());
        })
    }

    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failure> {
        for (txid, mut entry) in self.disk.log.clone() {
            if entry.state == EntryState::Committed && !is_wanted(txid) {
                entry.state = EntryState::Erased {
                    reason: Erasure::Timeout,
                };
                self.access(|disk| {
                    disk.log.insert(txid, entry);
                })?;
            }
        }
        Ok(())
    }

    fn entropy(&mut self, secret: &mut [u8; 32]) -> std::io::Result<()> {
        *secret = self.env.run.bytes();
        Ok(())
    }

    /// A folder in memory does not fail, but the process can die before the write.
    fn keep_seed(&mut self, challenge: Txid, secret: &Seed, last: Height, _: &Commitment) {
        self.new_secrets.push(challenge);
        if self.access(|_| ()) != Err(Failure::Crash) {
            self.disk
                .secrets
                .insert(challenge, (secret.expose(|bytes| *bytes), last));
        }
    }

    /// No run lasts as long as a secret's lifetime, so no copy ages.
    fn copies(&mut self) -> Option<BTreeMap<Txid, KeptCopy>> {
        let copies = self.disk.secrets.iter().map(|(&txid, &(_, last))| {
            let copy = KeptCopy {
                last: Some(last),
                age: Duration::ZERO,
            };
            (txid, copy)
        });
        Some(copies.collect())
    }

    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let (kept, _) = self.disk.secrets.get(&challenge)?;
        let secret = vault.fill(|bytes| {
            *bytes = *kept;
            Ok(())
        });
        secret.ok()
    }

    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Failure> {
        for txid in Vec::from_iter(self.disk.secrets.keys().copied()) {
            if !is_wanted(txid) {
                self.erase_seed(txid)?;
            }
        }
        Ok(())
    }

    fn erase_seed(&mut self, challenge: Txid) -> Result<(), Failure> {
        self.access(|disk| {
            disk.secrets.remove(&challenge);
        })
    }

    fn post(&mut self, record: Record, deadline: Height, prefer: Option<Txid>) {
        let post = Post::new(record.clone(), deadline, prefer);
        self.add(post, &record, deadline);
    }

    fn post_answer(&mut self, due: DueAnswer) {
        self.add(Post::answer(&due), &due.record, due.deadline);
    }

    fn is_mined(&mut self, record: &Record) -> bool {
        self.poster.is_mined(record)
    }

    fn may_rejoin(&mut self, _offence: Txid) -> Result<bool, Failure> {
        self.access(|_| ())?;
        Ok(true)
    }

    /// What is in the mempool cannot be called back.
    fn withdraw(&mut self, record: Record) -> Result<(), Failure> {
        let id = Post::new(record, Height(0), None).id();
        self.attempt(|this| this.poster.forget(this.env, id))
    }
}
