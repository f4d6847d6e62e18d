//! One challenge, from its block to its verdict.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{Amount, Txid};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::FallbackStatus;
use crate::attempt::Context;
use crate::session::Session;
use crate::{
    Attempt, Commitment, Committee, Height, MemberIndex, Package, Partials, Refusal, Request,
    RequestId,
};

/// Where a challenge stands after the ledger's last block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ChallengeState {
    /// It broke a rule, and obliges nobody.
    Void(Refusal),
    /// Commitments in the next block count.
    Commit,
    /// The commit window has closed, and its last block is not deep enough yet.
    Confirming,
    /// Members sign.
    Sign,
    /// All who committed have signed.
    Complete,
    /// Someone committed and did not sign.
    Failed,
    /// Fewer than `min_members` committed.
    TooFew,
}

impl ChallengeState {
    /// The state's name in JSON and tables.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Void(_) => "void",
            Self::Commit => "commit",
            Self::Confirming => "confirming",
            Self::Sign => "sign",
            Self::Complete => "complete",
            Self::Failed => "failed",
            Self::TooFew => "too_few",
        }
    }
}

/// What a challenge waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    /// Its own confirmation.
    Posting,
    /// Commitments.
    Commit,
    /// Depth for the commitments.
    Confirming,
    /// Partial signatures.
    Sign,
    /// Depth for the verdict.
    Verdict,
}

/// What the chain shows of a member in a challenge that has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// It committed and signed.
    Signed,
    /// It committed, and no sign window opened.
    Committed,
    /// It made no valid commitment in time, or did not answer a roll call.
    Absent,
    /// It committed, and posted no valid partial signatures in time.
    Refused,
}

impl Verdict {
    /// Whether it suspends the member.
    pub fn is_offence(self) -> bool {
        matches!(self, Self::Absent | Self::Refused)
    }

    /// The verdict's name in JSON and tables.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Signed => "signed",
            Self::Committed => "committed",
            Self::Absent => "absent",
            Self::Refused => "refused",
        }
    }
}

/// A record that counts, and where it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Posted<T> {
    /// What it says.
    pub value: T,
    /// The block that completed it.
    pub height: Height,
    /// The transactions that carried it, in order.
    pub txids: Vec<Txid>,
}

/// One member's records in a challenge.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Part {
    /// Its first valid commitment.
    pub commitment: Option<Posted<Commitment>>,
    /// Its first valid partial signatures.
    pub partials: Option<Posted<Partials>>,
}

/// A challenge that names this committee.
#[derive(Debug, Clone)]
pub struct Challenge {
    /// The transaction that completed it and pays the stipends.
    pub txid: Txid,
    /// Its request.
    pub record: Posted<Request>,
    /// The request's id.
    pub request_id: RequestId,
    /// What it had to pay each member.
    pub stipend: Amount,
    /// The last block of the commit window.
    pub commit_end: Height,
    /// The block with which the commit window is `confirmations` deep.
    pub sign_start: Height,
    /// The last block of the sign window.
    pub sign_end: Height,
    /// Where it stands.
    pub state: ChallengeState,
    /// The block that ended it.
    pub ended: Option<Height>,
    /// The members that were on the roster when it confirmed. Empty if it is void.
    pub parts: BTreeMap<MemberIndex, Part>,
    pub(crate) session: Option<Arc<Session>>,
}

impl Challenge {
    /// The member's verdict. `None` while the challenge is open, or if it did not concern the
    /// member.
    pub fn verdict(&self, member: MemberIndex) -> Option<Verdict> {
        self.ended?;
        let part = self.parts.get(&member)?;
        Some(match (&part.commitment, &part.partials) {
            (None, _) => Verdict::Absent,
            (_, Some(_)) => Verdict::Signed,
            _ if self.state == ChallengeState::TooFew => Verdict::Committed,
            _ => Verdict::Refused,
        })
    }

    /// What it waits for with the chain at `height`. `None` once it is void, or its verdict is
    /// deep.
    pub fn status(&self, committee: &Committee, height: Height) -> Option<FallbackStatus> {
        let settled = self
            .ended
            .map(|ended| ended.plus(committee.terms().fallback.settling_blocks()));
        let (window, until_height) = match self.state {
            ChallengeState::Void(_) => return None,
            ChallengeState::Commit => (Window::Commit, self.commit_end),
            ChallengeState::Confirming => (Window::Confirming, self.sign_start),
            ChallengeState::Sign => (Window::Sign, self.sign_end),
            _ => (
                Window::Verdict,
                settled.filter(|&settled| height < settled)?,
            ),
        };
        Some(FallbackStatus {
            challenge: Some(self.txid),
            window,
            until_height,
            height,
        })
    }

    /// The package, built from the chain alone, if all who committed have signed.
    pub fn package(&self, committee: &Committee) -> Option<Package> {
        if self.state != ChallengeState::Complete {
            return None;
        }
        let session = self.new_session()?;
        let partials: Vec<_> = self
            .parts
            .values()
            .filter_map(|part| Some(part.partials.as_ref()?.value))
            .collect();
        let members = self
            .commitments()
            .map(|(index, commitment)| (committee.member(index), commitment));
        Some(Package::assemble(
            &session.contract,
            self.context().attempt,
            members,
            &session.combine(&partials)?,
        ))
    }

    pub(crate) fn context(&self) -> Context {
        let attempt = Attempt::OnChain {
            challenge: self.txid,
        };
        Context {
            committee: self.record.value.committee,
            request: self.request_id,
            attempt,
        }
    }

    pub(crate) fn commitments(&self) -> impl Iterator<Item = (MemberIndex, &Commitment)> {
        self.parts
            .iter()
            .filter_map(|(&index, part)| Some((index, &part.commitment.as_ref()?.value)))
    }

    fn new_session(&self) -> Option<Session> {
        let commitments: Vec<_> = self
            .commitments()
            .map(|(_, commitment)| *commitment)
            .collect();
        Session::from_commitments(&self.record.value, &commitments).ok()
    }

    pub(crate) fn take_commitment(
        &mut self,
        committee: &Committee,
        member: MemberIndex,
        posted: Posted<Commitment>,
    ) {
        let context = self.context();
        if let Some(part) = self.parts.get_mut(&member)
            && self.state == ChallengeState::Commit
            && part.commitment.is_none()
            && posted
                .value
                .is_valid(committee.member(member).identity, &context)
        {
            part.commitment = Some(posted);
        }
    }

    /// Partials count from the end of the commit window, not only from `sign_start`: a shallow
    /// reorganisation can move an honest member's record into an earlier block.
    pub(crate) fn take_partials(&mut self, member: MemberIndex, posted: Posted<Partials>) {
        if let Some(session) = &self.session
            && let Some(Part {
                commitment: Some(commitment),
                partials: slot @ None,
            }) = self.parts.get_mut(&member)
            && session.verifies(&commitment.value, &posted.value)
        {
            *slot = Some(posted);
        }
    }

    /// Moves an open challenge on, once all records of the block at `height` are taken.
    pub(crate) fn end_block(&mut self, committee: &Committee, height: Height) {
        if height == self.commit_end {
            self.state = ChallengeState::Confirming;
            if committee.check_quorum(self.commitments().count()).is_ok() {
                self.session = self.new_session().map(Arc::new);
            }
        }
        if height < self.sign_start {
            return;
        }
        let all_have_signed = self
            .parts
            .values()
            .all(|part| part.commitment.is_none() || part.partials.is_some());
        self.state = if self.session.is_none() {
            ChallengeState::TooFew
        } else if all_have_signed {
            ChallengeState::Complete
        } else if height == self.sign_end {
            ChallengeState::Failed
        } else {
            ChallengeState::Sign
        };
        if self.state != ChallengeState::Sign {
            self.ended = Some(height);
            // The ledger keeps every challenge for good, and a session is large.
            self.session = None;
        }
    }
}
