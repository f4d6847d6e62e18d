//! The secrets of on-chain attempts, from commitment to erasure.
//!
//! The order of steps is what keeps a nonce from signing twice, wherever a crash falls: a seed is used only
//! while the log says `committed`, and partials leave only once the log says `signed` and the seed's file is gone.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bitcoin::Txid;
use covenant_chain::{Follower, Post, Poster};
use covenant_config::SignerConfig;
use covenant_protocol::fallback::{ChainShare, Challenge, ChallengeState, Ledger, Record};
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Height, IdentityKey, MemberIndex, Refusal, Tag};
use covenant_secret::Vault;
use covenant_store::Database;

use super::seed_folder::SeedFolder;
use crate::SignerError;
use crate::desk::fresh_entropy;
use crate::log::{self, RowId};
use crate::run::Membership;

pub(super) struct Answers {
    member: MemberIndex,
    identity: Arc<IdentityKey>,
    log: Arc<Database>,
    vault: Vault,
    folder: SeedFolder,
    /// With the last block in which each could be of use, and when this process got it.
    shares: HashMap<Txid, (ChainShare, Height, Instant)>,
    /// Signatures that wait for the log.
    unlogged: HashMap<Txid, Entry>,
}

impl Answers {
    pub(super) fn new(
        config: &SignerConfig,
        member: &Membership,
        log: Arc<Database>,
    ) -> Result<Self, SignerError> {
        let rules = member.committee.terms().fallback;
        // Apart from off-chain attempts, so that no coordinator can use up this room. Half of it is for
        // challenges that a reorganisation has taken away and may bring back.
        let vault = Vault::new(2 * usize::from(rules.max_open_challenges))?;
        let folder =
            SeedFolder::open(config.runtime_dir.as_deref(), member.committee.id(), member.identity.public());
        let identity = Arc::clone(&member.identity);
        Ok(Self {
            member: member.index,
            identity,
            log,
            vault,
            folder,
            shares: HashMap::new(),
            unlogged: HashMap::new(),
        })
    }

    pub(super) fn secrets(&self) -> crate::probe::Secrets {
        (self.shares.len(), self.shares.values().map(|(.., since)| *since).min())
    }

    /// Hands the poster every answer that is due. One challenge's failure does not hold up the others.
    pub(super) async fn update(
        &mut self,
        follower: &Follower,
        poster: &mut Poster,
    ) -> Result<(), SignerError> {
        let ledger = follower.ledger();
        let mut outcome = self.erase_spent(ledger).await;
        for challenge in ledger.open_challenges() {
            let Some(part) = challenge.parts.get(&self.member) else { continue };
            let answered = match challenge.state {
                // Only a deep challenge: once a commitment is out, anyone can bring it back with its challenge.
                ChallengeState::Commit
                    if part.commitment.is_none() && challenge.record.height <= ledger.confirmed_height() =>
                {
                    self.commit(challenge, follower, poster).await
                }
                ChallengeState::Sign if part.commitment.is_some() && part.partials.is_none() => {
                    self.sign(challenge, poster).await
                }
                _ => Ok(()),
            };
            outcome = outcome.and(answered);
        }
        outcome
    }

    /// The log's entry. If that is still open, its share is in `shares` afterwards, unless the seed is lost.
    async fn load(&mut self, challenge: &Challenge) -> Result<Option<Entry>, SignerError> {
        let entry = log::read(self.log.pool(), RowId::OnChain(challenge.txid)).await?;
        if let Some(entry) = entry.as_ref().filter(|entry| entry.state == EntryState::Committed)
            && !self.shares.contains_key(&challenge.txid)
            && let Some(seed) = self.folder.read(challenge.txid, &self.vault)
        {
            let share = ChainShare::new(seed, challenge, &self.identity);
            if share.entry() == entry {
                self.shares.insert(challenge.txid, (share, challenge.sign_end, Instant::now()));
            }
        }
        Ok(entry)
    }

    async fn commit(
        &mut self,
        challenge: &Challenge,
        follower: &Follower,
        poster: &mut Poster,
    ) -> Result<(), SignerError> {
        let (txid, member) = (challenge.txid, self.member);
        let post = |entry: &Entry| {
            Post::new(Record::commitment(txid, member, entry.commitment), challenge.commit_end, Some(txid))
        };
        match self.load(challenge).await? {
            Some(entry)
                if self.shares.contains_key(&txid) || matches!(entry.state, EntryState::Signed { .. }) =>
            {
                poster.add(post(&entry));
                return Ok(());
            }
            // Its seed is lost, so it must not be sent again.
            Some(lost) => poster.forget(follower, post(&lost).id()).await?,
            None => {}
        }
        let seed = self.vault.fill(fresh_entropy)?;
        self.folder.write(txid, &seed);
        let share = ChainShare::new(seed, challenge, &self.identity);
        log::write(self.log.pool(), share.entry()).await?;
        tracing::info!(challenge = %txid, request = %challenge.request_id, "committing by block {}", challenge.commit_end);
        poster.add(post(share.entry()));
        self.shares.insert(txid, (share, challenge.sign_end, Instant::now()));
        Ok(())
    }

    async fn sign(&mut self, challenge: &Challenge, poster: &mut Poster) -> Result<(), SignerError> {
        let txid = challenge.txid;
        let mut entry = self.load(challenge).await?;
        if entry.as_ref().is_some_and(|entry| entry.state == EntryState::Committed) {
            if let Some((share, ..)) = self.shares.remove(&txid) {
                self.unlogged.insert(txid, share.sign(challenge, self.member)?);
            }
            if let Some(signed) = self.unlogged.get(&txid) {
                log::write(self.log.pool(), signed).await?;
                tracing::info!(challenge = %txid, request = %challenge.request_id, "signed on chain, and erased the key");
                entry = self.unlogged.remove(&txid);
            }
        }
        let Some(EntryState::Signed { partials, .. }) = entry.map(|entry| entry.state) else {
            let message = format!("the seed for challenge {txid} is lost, so this member will be suspended");
            return Err(Refusal::new(Tag::AttemptErased, message).into());
        };
        self.folder.erase(txid)?;
        let commitment =
            challenge.parts[&self.member].commitment.as_ref().and_then(|posted| posted.txids.last());
        poster.add(Post::new(
            Record::partials(txid, self.member, partials),
            challenge.sign_end,
            commitment.copied(),
        ));
        Ok(())
    }

    /// Erases every secret that can no longer be asked to sign, and logs that.
    async fn erase_spent(&mut self, ledger: &Ledger) -> Result<(), SignerError> {
        let can_sign = |challenge: &Challenge| {
            let committed = challenge.parts.get(&self.member).is_some_and(|part| part.commitment.is_some());
            challenge.ended.is_none() && (challenge.state != ChallengeState::Sign || committed)
        };
        let mut room_for_vanished = ledger.committee().terms().fallback.max_open_challenges;
        self.shares.retain(|&txid, (_, last, _)| match ledger.challenge(txid) {
            Some(challenge) => can_sign(challenge),
            None => {
                ledger.height() < *last
                    && room_for_vanished.checked_sub(1).map(|room| room_for_vanished = room).is_some()
            }
        });
        let is_wanted =
            |txid| self.shares.contains_key(&txid) || ledger.challenge(txid).is_some_and(can_sign);
        self.unlogged.retain(|&txid, _| is_wanted(txid));
        self.folder.erase_unless(is_wanted)?;
        for txid in log::open_challenges(&self.log).await?.into_iter().filter(|&txid| !is_wanted(txid)) {
            log::close(self.log.pool(), RowId::OnChain(txid), Erasure::Timeout).await?;
            tracing::info!(challenge = %txid, "erased the key unsigned");
        }
        Ok(())
    }
}
