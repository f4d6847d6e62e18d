//! Whether a signer posts at all, and which of its records are still worth a fee.
//!
//! A standby posts nothing. But only the signer that made a commitment can sign for it, so a signer
//! that comes back as a standby first finishes the commitments that it holds.

use std::collections::BTreeMap;

use bitcoin::Txid;

use super::Answerer;
use super::copies::awaited_copies;
use crate::fallback::record::{Body, Hint, hint};
use crate::fallback::{Challenge, ChallengeState, Keeper, Ledger, Record};
use crate::rounds::EntryState;
use crate::wire::Role;
use crate::{Height, Refusal, Tag};

/// How a signer acts on Bitcoin at present.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Conduct {
    /// It answers everything.
    Primary,
    /// It posts nothing.
    Standby,
    /// It is a standby that holds a commitment. It acts as a primary, but makes no new commitment.
    Finishing {
        /// The block with which the last of its challenges ends at the latest.
        until: Height,
    },
}

impl Answerer {
    /// Gives a new answerer the role that its signer's config asks for.
    #[must_use]
    pub fn configured_as(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Takes the coordinators' word on whether another primary of the member has a link.
    ///
    /// A coordinator may lie, so this changes only what is reported, and never what is posted.
    pub fn handle_other_primary(&mut self, has_link: Option<bool>) {
        self.other_primary = has_link;
    }

    /// How the signer acts, as of the last update.
    pub fn conduct(&self) -> Conduct {
        if self.role == Role::Primary {
            return Conduct::Primary;
        }
        match self.unfinished.values().max() {
            Some(&until) => Conduct::Finishing { until },
            None => Conduct::Standby,
        }
    }

    /// Whether the poster may send `record` or raise its fee. Ask after each update.
    ///
    /// A poster knows only its own transactions. It would go on paying for a record that another
    /// signer of the member has made needless, or whose roll call a reorg has taken away.
    pub fn may_send(&self, ledger: &Ledger, record: &Record) -> bool {
        if self.conduct() == Conduct::Standby {
            return false;
        }
        match record.0 {
            Body::Commitment { hint, .. } => {
                self.takes_part_in_hinted(hint) && !self.has_commitment(ledger, hint)
            }
            Body::Partials { hint, .. } => self.takes_part_in_hinted(hint),
            Body::RollCallAnswer { hint: hinted, .. } => ledger
                .open_roll_call_of(self.member)
                .is_some_and(|call| hint(call.txid) == hinted && call.awaits(self.member)),
            Body::Rejoin { offence, .. } => ledger
                .suspension(self.member)
                .is_some_and(|suspension| suspension.challenge == offence),
            _ => true,
        }
    }

    /// Whether the committee has ended for good, and nothing on Bitcoin binds the member any more.
    ///
    /// A roll call binds until its last block, since a reorg could undo the answer.
    pub fn is_discharged(&self, ledger: &Ledger) -> bool {
        let confirmed = Some(ledger.confirmed_height());
        ledger.committee().check_serving(confirmed).is_err()
            && ledger.open_challenges().len() == 0
            && ledger.open_roll_call_of(self.member).is_none()
    }

    /// Whether answering `challenge` is up to this signer.
    pub(super) fn takes_part_in(&self, challenge: Txid) -> bool {
        self.role == Role::Primary || self.unfinished.contains_key(&challenge)
    }

    fn takes_part_in_hinted(&self, hinted: Hint) -> bool {
        self.role == Role::Primary || self.unfinished.keys().any(|&txid| hint(txid) == hinted)
    }

    /// Whether the ledger has the member's commitment. Open challenges can be made to share a hint,
    /// so each of those must have one.
    fn has_commitment(&self, ledger: &Ledger, hinted: Hint) -> bool {
        let mut parts = ledger
            .open_challenges()
            .filter(|challenge| hint(challenge.txid) == hinted)
            .filter_map(|challenge| challenge.parts.get(&self.member))
            .peekable();
        parts.peek().is_some() && parts.all(|part| part.commitment.is_some())
    }

    /// Finds the commitments that keep a standby acting as a primary.
    ///
    /// They are found anew at each update, since a reorg can undo a challenge's last answer.
    pub(super) fn find_unfinished<K: Keeper>(
        &mut self,
        ledger: &Ledger,
        keeper: &mut K,
    ) -> Result<(), K::Error> {
        if self.role == Role::Primary {
            return Ok(());
        }
        let mut unfinished = self.secrets_beyond(ledger, keeper);
        let mut outcome = Ok(());
        for challenge in ledger.open_challenges() {
            let is_unfinished = self.can_finish(challenge, keeper).unwrap_or_else(|error| {
                outcome = Err(error);
                self.unfinished.contains_key(&challenge.txid)
            });
            if is_unfinished {
                unfinished.insert(challenge.txid, challenge.sign_end);
            }
        }
        self.unfinished = unfinished;
        outcome
    }

    /// The secrets whose challenges `ledger` lacks and may yet reach, each with its last block.
    fn secrets_beyond(&self, ledger: &Ledger, keeper: &mut impl Keeper) -> BTreeMap<Txid, Height> {
        let length = ledger.committee().terms().fallback.length_blocks();
        let copies = keeper.copies().unwrap_or_default();
        let mut secrets = BTreeMap::new();
        for txid in awaited_copies(ledger, keeper).unwrap_or_default() {
            let noted = copies.get(&txid).and_then(|copy| copy.last);
            secrets.insert(txid, noted.unwrap_or(ledger.height().plus(length)));
        }
        for (&txid, held) in &self.held {
            if ledger.challenge(txid).is_none() {
                secrets.insert(txid, held.last);
            }
        }
        secrets
    }

    /// Whether this signer has made a commitment that counts or still could, and can sign for it.
    fn can_finish<K: Keeper>(
        &mut self,
        challenge: &Challenge,
        keeper: &mut K,
    ) -> Result<bool, K::Error> {
        let part = challenge.parts.get(&self.member);
        let Some(part) = part.filter(|part| part.partials.is_none()) else {
            return Ok(false);
        };
        let Some(entry) = self.load(challenge, keeper)? else {
            return Ok(false);
        };
        let counts = match &part.commitment {
            Some(posted) => posted.value == entry.commitment,
            None => challenge.state == ChallengeState::Commit,
        };
        let can_sign = self.held.contains_key(&challenge.txid)
            || self.unlogged.contains_key(&challenge.txid)
            || matches!(entry.state, EntryState::Signed { .. });
        Ok(counts && can_sign)
    }

    /// Fails since the log has the member's commitment in `challenge`, and its secret is not here.
    /// But a standby's log may be a copy of that of its live primary, which then holds the secret.
    pub(super) fn note_lost_secret(&mut self, challenge: &Challenge) -> Result<(), Refusal> {
        if self.role != Role::Primary && self.other_primary == Some(true) {
            return self.note_committed_elsewhere(challenge);
        }
        let Challenge { txid, sign_end, .. } = challenge;
        let message = format!(
            "the one-time secret for challenge {txid} is lost, so this member will be suspended by block {sign_end}; \
             a reboot or a wiped runtime_dir loses it. If another signer runs with a copy of this one's log, that may hold it"
        );
        Err(Refusal::new(Tag::AttemptErased, message))
    }

    /// Notes that the member's commitment in `challenge` is not this signer's. That is a failure
    /// for a primary that knows of no other to sign for it. A standby raises an alarm instead.
    pub(super) fn note_committed_elsewhere(
        &mut self,
        challenge: &Challenge,
    ) -> Result<(), Refusal> {
        let Challenge { txid, sign_end, .. } = challenge;
        self.committed_elsewhere.insert(*txid);
        if self.role != Role::Primary || self.other_primary == Some(true) {
            return Ok(());
        }
        let message = format!(
            "the member's commitment to challenge {txid} is not in this signer's log, and only the signer that made it can sign; \
             run that signer until block {sign_end} without rebooting its machine. If its one-time secret is lost, the member will be suspended"
        );
        Err(Refusal::new(Tag::AttemptErased, message))
    }
}
