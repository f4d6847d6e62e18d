//! A signer's side of Bitcoin. This file takes challenges from commitment to erasure.
//!
//! The order of steps is what keeps a nonce from signing twice, wherever a crash falls. A one-time
//! secret is used only while the log says `committed`. Partial signatures leave only once the log
//! says `signed` and the kept copy of the secret is gone.
//!
//! A ledger that lacks a challenge may only be behind. So a secret is erased for what the ledger
//! shows: the challenge's end, or a height past its last block. If the ledger never shows either,
//! the secret is erased when its lifetime is over.

mod alarm;
mod conduct;
mod copies;
mod presence;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Txid;
use covenant_secret::{Vault, VaultError};

pub use self::alarm::Alarm;
pub use self::conduct::Conduct;
use self::copies::awaited_copies;
pub use self::presence::{DueAnswer, DueRejoin};
use super::{ChainShare, Challenge, ChallengeState, Keeper, Ledger, Posted, Record, Rules};
use crate::rounds::{Entry, EntryState};
use crate::wire::Role;
use crate::{Commitment, Height, IdentityKey, MemberIndex};

/// The least time for which a one-time secret is kept while the ledger does not show its end.
const LEAST_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3_600);
/// The time allowed for each block of a challenge, where that comes to more.
const LIFETIME_PER_BLOCK: Duration = Duration::from_secs(3_600);

struct Held {
    share: ChainShare,
    /// The last block in which it could be of use.
    last: Height,
    since: Duration,
}

/// Decides what one signer posts, and holds the secrets of its on-chain attempts.
pub struct Answerer {
    member: MemberIndex,
    identity: Arc<IdentityKey>,
    vault: Vault,
    held: BTreeMap<Txid, Held>,
    /// Signatures that wait for the log.
    unlogged: BTreeMap<Txid, Entry>,
    /// The held secrets that a restart would lose.
    uncopied: Vec<Txid>,
    lifetime: Duration,
    now: Duration,
    /// The role that the signer's config gives it.
    role: Role,
    /// The commitments that a standby has yet to finish, each with its challenge's last block.
    unfinished: BTreeMap<Txid, Height>,
    /// The challenges in which the member's commitment is not the one in this signer's log.
    committed_elsewhere: BTreeSet<Txid>,
    /// Whether another primary of the member has a link, if a coordinator has said so.
    other_primary: Option<bool>,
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
            uncopied: Vec::new(),
            lifetime: LEAST_LIFETIME.max(LIFETIME_PER_BLOCK * rules.length_blocks()),
            now: Duration::ZERO,
            role: Role::Primary,
            unfinished: BTreeMap::new(),
            committed_elsewhere: BTreeSet::new(),
            other_primary: None,
        })
    }

    /// How many one-time secrets are in this process, and when it got the oldest.
    pub fn secrets(&self) -> (usize, Option<Duration>) {
        (
            self.vault.in_use(),
            self.held.values().map(|held| held.since).min(),
        )
    }

    /// The challenges whose one-time secret exists in this process alone, since no copy could be
    /// kept.
    pub fn uncopied(&self) -> &[Txid] {
        &self.uncopied
    }

    /// Posts every answer that is due, and then the rejoin. One failure does not hold up the other
    /// answers.
    ///
    /// It fails as soon as the chain holds a commitment of this member's whose secret is lost.
    pub fn update<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        now: Duration,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        self.now = now;
        let mut outcome = self.erase_overdue(ledger, keeper);
        outcome = outcome.and(self.erase_spent(ledger, keeper));
        outcome = outcome.and(self.find_unfinished(ledger, keeper));
        outcome = outcome.and(self.answer_roll_call(ledger, keeper));
        self.committed_elsewhere.clear();
        for challenge in ledger.open_challenges() {
            outcome = outcome.and(self.answer_challenge(ledger, challenge, keeper));
            outcome = outcome.and(self.erase_outrun(challenge, keeper));
        }
        self.renew_copies(keeper);
        // A signer that cannot answer would only be suspended again, and for longer.
        outcome.and_then(|()| self.rejoin(ledger, keeper))
    }

    fn answer_challenge<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        challenge: &Challenge,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let Some(part) = challenge.parts.get(&self.member) else {
            return Ok(());
        };
        // Only a deep challenge gets a commitment: once that is out, anyone can bring it back with
        // its challenge.
        let is_deep = challenge.record.height <= ledger.confirmed_height();
        match (&challenge.state, &part.commitment) {
            (ChallengeState::Commit, None) if is_deep && self.takes_part_in(challenge.txid) => {
                self.commit(challenge, keeper)
            }
            (ChallengeState::Sign, Some(posted)) if part.partials.is_none() => {
                self.sign(challenge, posted, keeper)
            }
            _ => self.check_secret(challenge, keeper),
        }
    }

    /// Looks after the secrets while the node is down or behind. It posts nothing, and erases
    /// nothing on the word of `ledger`, which may be out of date.
    pub fn update_without_node<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        now: Duration,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        self.now = now;
        let mut outcome = self.erase_overdue(ledger, keeper);
        outcome = outcome.and(self.find_unfinished(ledger, keeper));
        self.committed_elsewhere.clear();
        for challenge in ledger.open_challenges() {
            outcome = outcome.and(self.check_secret(challenge, keeper));
        }
        self.renew_copies(keeper);
        outcome
    }

    /// Fails if the member has a commitment in `challenge`, and could not sign for it.
    fn check_secret<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let Some(commitment) = self.unsigned_commitment(challenge) else {
            return Ok(());
        };
        let txid = challenge.txid;
        if !self.held.contains_key(&txid) {
            let logged = self.load(challenge, keeper)?;
            let signed = logged.filter(|entry| matches!(entry.state, EntryState::Signed { .. }));
            let signed = signed.as_ref().or(self.unlogged.get(&txid));
            if signed.is_some_and(|entry| entry.commitment == commitment) {
                return Ok(());
            }
        }
        match self.held.get(&txid) {
            Some(held) if held.share.entry().commitment == commitment => Ok(()),
            _ => {
                let logged = keeper.read(txid)?;
                if logged.is_some_and(|entry| entry.commitment == commitment) {
                    return Ok(self.note_lost_secret(challenge)?);
                }
                Ok(self.note_committed_elsewhere(challenge)?)
            }
        }
    }

    /// The member's commitment on chain, unless its partial signatures are there too.
    fn unsigned_commitment(&self, challenge: &Challenge) -> Option<Commitment> {
        let part = challenge.parts.get(&self.member)?;
        let posted = part.commitment.as_ref()?;
        part.partials.is_none().then_some(posted.value)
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
        let share = ChainShare::new(seed, challenge, &self.identity);
        let commitment = &share.entry().commitment;
        keeper.keep_seed(txid, share.seed(), challenge.sign_end, commitment);
        keeper.write(share.entry())?;
        keeper.post(record(share.entry()), challenge.commit_end, Some(txid));
        self.hold(challenge, share);
        Ok(())
    }

    fn sign<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        commitment: &Posted<Commitment>,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let txid = challenge.txid;
        let mut entry = self.load(challenge, keeper)?;
        if entry.as_ref().map(|entry| entry.commitment) != Some(commitment.value) {
            return Ok(self.note_committed_elsewhere(challenge)?);
        }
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
            return Ok(self.note_lost_secret(challenge)?);
        };
        keeper.erase_seed(txid)?;
        keeper.post(
            Record::partials(txid, self.member, partials),
            challenge.sign_end,
            commitment.txids.last().copied(),
        );
        Ok(())
    }

    /// Erases the secret for `challenge` once another signer's commitment is deep in its place.
    fn erase_outrun<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        let txid = challenge.txid;
        let Some(held) = self.held.get(&txid) else {
            return Ok(());
        };
        let ours = (self.member, &held.share.entry().commitment);
        if challenge.state != ChallengeState::Sign || challenge.commitments().any(|c| c == ours) {
            return Ok(());
        }
        self.held.remove(&txid);
        keeper.erase_seed(txid)?;
        keeper.close_unless(&|other| other != txid)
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
        for (&txid, held) in &mut self.held {
            // A reorg may have moved the challenge into a later block.
            if let Some(challenge) = ledger.challenge(txid) {
                held.last = held.last.max(challenge.sign_end);
            }
        }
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
        let awaited = awaited_copies(ledger, keeper);
        let is_wanted = |txid| match ledger.challenge(txid) {
            Some(challenge) => self.held.contains_key(&txid) || can_sign(challenge),
            None if self.held.contains_key(&txid) => true,
            // Nothing is given up while the copies cannot be listed.
            None => awaited.as_ref().is_none_or(|all| all.contains(&txid)),
        };
        self.unlogged.retain(|&txid, _| is_wanted(txid));
        keeper.erase_seeds_unless(&is_wanted)?;
        keeper.close_unless(&is_wanted)
    }
}
