//! A signer's side of challenges, from commitment to erasure.
//!
//! The order of steps is what keeps a nonce from signing twice, wherever a crash falls. A one-time
//! secret is used only while the log says `committed`. Partial signatures leave only once the log
//! says `signed` and the kept copy of the secret is gone.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_secret::{Seed, Vault, VaultError};

use super::{ChainShare, Challenge, ChallengeState, Ledger, Record, Rules};
use crate::rounds::{Entry, EntryState};
use crate::{Height, IdentityKey, MemberIndex, Refusal, Tag};

/// What outlives a signer's process: its log, its copies of one-time secrets, and its posts.
pub trait Keeper {
    /// A step that fails may have taken effect or not.
    type Error: From<Refusal> + From<VaultError>;

    /// The log's entry for a challenge.
    fn read(&mut self, challenge: Txid) -> Result<Option<Entry>, Self::Error>;
    /// Returns once the entry is durable.
    fn write(&mut self, entry: &Entry) -> Result<(), Self::Error>;
    /// Logs as erased the open entries of the challenges that are not wanted.
    fn close_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Self::Error>;
    /// Fresh randomness.
    fn entropy(&mut self, seed: &mut [u8; 32]) -> io::Result<()>;
    /// Keeps a copy of a one-time secret across a restart, if it can.
    fn keep_seed(&mut self, challenge: Txid, seed: &Seed);
    /// The copy that was kept for a challenge.
    fn kept_seed(&mut self, challenge: Txid, vault: &Vault) -> Option<Seed>;
    /// Erases the kept copies for the challenges that are not wanted.
    fn erase_seeds_unless(&mut self, is_wanted: &dyn Fn(Txid) -> bool) -> Result<(), Self::Error>;
    /// Erases the kept copy for one challenge.
    fn erase_seed(&mut self, challenge: Txid) -> Result<(), Self::Error>;
    /// Gets a record into a block by `deadline`, paid if possible from the transaction `prefer`.
    fn post(&mut self, record: Record, deadline: Height, prefer: Option<Txid>);
    /// Never sends this record again.
    fn withdraw(&mut self, record: Record) -> Result<(), Self::Error>;
}

struct Held {
    share: ChainShare,
    /// The last block in which it could be of use.
    last: Height,
    since: Duration,
}

/// The secrets of one member's on-chain attempts.
pub struct Answerer {
    member: MemberIndex,
    identity: Arc<IdentityKey>,
    vault: Vault,
    held: BTreeMap<Txid, Held>,
    /// Signatures that wait for the log.
    unlogged: BTreeMap<Txid, Entry>,
    now: Duration,
}

impl Answerer {
    /// Its room is apart from that of off-chain attempts, so that no coordinator can use it up.
    /// Half of it is for challenges that a reorganisation has taken away and may bring back.
    pub fn new(
        rules: &Rules,
        member: MemberIndex,
        identity: Arc<IdentityKey>,
    ) -> Result<Self, VaultError> {
        let vault = Vault::new(2 * usize::from(rules.max_open_challenges))?;
        Ok(Self {
            member,
            identity,
            vault,
            held: BTreeMap::new(),
            unlogged: BTreeMap::new(),
            now: Duration::ZERO,
        })
    }

    /// How many one-time secrets are in this process, and when it got the oldest.
    pub fn secrets(&self) -> (usize, Option<Duration>) {
        (
            self.vault.in_use(),
            self.held.values().map(|held| held.since).min(),
        )
    }

    /// Posts every answer that is due. One challenge's failure does not hold up the others.
    pub fn update<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        now: Duration,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        self.now = now;
        let mut outcome = self.erase_spent(ledger, keeper);
        for challenge in ledger.open_challenges() {
            let Some(part) = challenge.parts.get(&self.member) else {
                continue;
            };
            let answered = match (&challenge.state, &part.commitment) {
                // Only a deep challenge: once a commitment is out, anyone can bring it back with
                // its challenge.
                (ChallengeState::Commit, None)
                    if challenge.record.height <= ledger.confirmed_height() =>
                {
                    self.commit(challenge, keeper)
                }
                (ChallengeState::Sign, Some(posted)) if part.partials.is_none() => {
                    self.sign(challenge, posted.txids.last().copied(), keeper)
                }
                _ => Ok(()),
            };
            outcome = outcome.and(answered);
        }
        outcome
    }

    fn hold(&mut self, challenge: &Challenge, share: ChainShare) {
        self.held.insert(
            challenge.txid,
            Held {
                share,
                last: challenge.sign_end,
                since: self.now,
            },
        );
    }

    /// Reads the log's entry. If the entry is still open after a restart, this also takes its share
    /// up again from the kept copy, unless that copy is lost.
    fn load<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        keeper: &mut K,
    ) -> Result<Option<Entry>, K::Error> {
        let entry = keeper.read(challenge.txid)?;
        if let Some(entry) = entry
            .as_ref()
            .filter(|entry| entry.state == EntryState::Committed)
            && !self.held.contains_key(&challenge.txid)
            && let Some(seed) = keeper.kept_seed(challenge.txid, &self.vault)
        {
            let share = ChainShare::new(seed, challenge, &self.identity);
            // A crash between the two writes can leave a copy that belongs to no logged commitment.
            if share.entry() == entry {
                self.hold(challenge, share);
            }
        }
        Ok(entry)
    }

    fn commit<K: Keeper>(&mut self, challenge: &Challenge, keeper: &mut K) -> Result<(), K::Error> {
        let txid = challenge.txid;
        let member = self.member;
        let record = |entry: &Entry| Record::commitment(txid, member, entry.commitment);
        match self.load(challenge, keeper)? {
            Some(entry)
                if self.held.contains_key(&txid)
                    || matches!(entry.state, EntryState::Signed { .. }) =>
            {
                keeper.post(record(&entry), challenge.commit_end, Some(txid));
                return Ok(());
            }
            // The commitment's secret is lost, so the commitment must not be sent again.
            Some(lost) => keeper.withdraw(record(&lost))?,
            None => {}
        }
        let seed = self.vault.fill(|seed| keeper.entropy(seed))?;
        keeper.keep_seed(txid, &seed);
        let share = ChainShare::new(seed, challenge, &self.identity);
        keeper.write(share.entry())?;
        keeper.post(record(share.entry()), challenge.commit_end, Some(txid));
        self.hold(challenge, share);
        Ok(())
    }

    fn sign<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        prefer: Option<Txid>,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let txid = challenge.txid;
        let mut entry = self.load(challenge, keeper)?;
        if entry
            .as_ref()
            .is_some_and(|entry| entry.state == EntryState::Committed)
        {
            // Signing destroys the share, so the signatures wait in memory if the log fails.
            if let Some(held) = self.held.remove(&txid) {
                self.unlogged
                    .insert(txid, held.share.sign(challenge, self.member)?);
            }
            if let Some(signed) = self.unlogged.get(&txid) {
                keeper.write(signed)?;
                entry = self.unlogged.remove(&txid);
            }
        }
        let Some(EntryState::Signed { partials, .. }) = entry.map(|entry| entry.state) else {
            let message =
                format!("the seed for challenge {txid} is lost, so this member will be suspended");
            return Err(Refusal::new(Tag::AttemptErased, message).into());
        };
        keeper.erase_seed(txid)?;
        keeper.post(
            Record::partials(txid, self.member, partials),
            challenge.sign_end,
            prefer,
        );
        Ok(())
    }

    /// Erases every secret that can no longer be asked to sign, and logs that.
    fn erase_spent<K: Keeper>(&mut self, ledger: &Ledger, keeper: &mut K) -> Result<(), K::Error> {
        let can_sign = |challenge: &Challenge| {
            let committed = challenge
                .parts
                .get(&self.member)
                .is_some_and(|part| part.commitment.is_some());
            challenge.ended.is_none() && (challenge.state != ChallengeState::Sign || committed)
        };
        let mut room_for_vanished = ledger.committee().terms().fallback.max_open_challenges;
        self.held
            .retain(|&txid, held| match ledger.challenge(txid) {
                Some(challenge) => can_sign(challenge),
                // A reorg has taken the challenge away, and may bring it back with our commitment.
                None if ledger.height() < held.last && room_for_vanished > 0 => {
                    room_for_vanished -= 1;
                    true
                }
                None => false,
            });
        let is_wanted =
            |txid| self.held.contains_key(&txid) || ledger.challenge(txid).is_some_and(can_sign);
        self.unlogged.retain(|&txid, _| is_wanted(txid));
        keeper.erase_seeds_unless(&is_wanted)?;
        keeper.close_unless(&is_wanted)
    }
}
