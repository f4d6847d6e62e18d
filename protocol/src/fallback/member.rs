//! A member's secrets for one challenge.

use covenant_secret::Seed;

use super::{Challenge, ChallengeState};
use crate::refusal::require;
use crate::rounds::{Entry, EntryState};
use crate::share::Share;
use crate::{IdentityKey, MemberIndex, Refusal, Tag};

/// Answers one challenge, and signs only what the ledger shows: no wire message can reach it.
pub struct ChainShare {
    share: Share,
    entry: Entry,
}

impl ChainShare {
    /// Binds a one-time secret to `challenge`. The secret must be fresh, or this challenge's own
    /// and unused.
    pub fn new(seed: Seed, challenge: &Challenge, identity: &IdentityKey) -> Self {
        let context = challenge.context();
        let share = Share::new(seed, context);
        let commitment = share.commitment(identity);
        let entry = Entry {
            attempt: context.attempt,
            request: context.request,
            commitment,
            state: EntryState::Committed,
        };
        Self { share, entry }
    }

    /// The log entry that must be durable before its commitment is posted.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    pub(super) fn seed(&self) -> &Seed {
        self.share.seed()
    }

    /// Signs among those who committed, and erases the secrets, also on failure.
    ///
    /// The entry must be durable, and every copy of the secret gone, before its partials are
    /// posted.
    pub fn sign(self, challenge: &Challenge, member: MemberIndex) -> Result<Entry, Refusal> {
        let ours = challenge
            .commitments()
            .any(|posted| posted == (member, &self.entry.commitment));
        require!(
            ours,
            OwnKeyMissing,
            "the chain does not hold this signer's commitment"
        );
        let session = challenge
            .session
            .as_ref()
            .filter(|_| challenge.state == ChallengeState::Sign);
        let session = session
            .ok_or_else(|| Refusal::new(Tag::RosterUnconfirmed, "the sign window is not open"))?;
        let partials = self.share.sign(session)?;
        Ok(Entry {
            state: EntryState::signed(session, partials, challenge.txid.to_string()),
            ..self.entry
        })
    }
}
