//! The JSON that a coordinator serves. Readers ignore fields that they do not know.

mod roll_calls;

use bitcoin::{Network, Txid};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[doc(hidden)]
pub use self::roll_calls::time_of_blocks;
pub use self::roll_calls::{BondDetails, CommitteeDetails, RollCallStatus};
use crate::fallback::{Rules, Window};
use crate::{
    CommitteeId, Height, MemberName, Package, Policy, PublicKey, Refusal, RequestId, Tag, printable,
};

/// Where a request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BondState {
    /// Not signed yet.
    Pending,
    /// Signed; the package will never change.
    Signed,
    /// It can no longer be signed.
    Refused,
}

/// A request and what became of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BondStatus {
    /// The bond's id.
    pub id: RequestId,
    /// Where it stands.
    pub state: BondState,
    /// How many off-chain attempts were made.
    pub attempts: u32,
    /// While pending, the members that it waits for.
    #[serde(default)]
    pub waiting_for: Vec<MemberName>,
    /// What went wrong in the last failed attempt.
    #[serde(default)]
    pub faults: Vec<MemberFault>,
    /// The challenge on Bitcoin that it waits for.
    pub fallback: Option<FallbackStatus>,
    /// Why it is refused, or why nothing is tried at present.
    pub reason: Option<Refusal>,
    /// Once signed, the package.
    pub package: Option<Package>,
}

impl BondStatus {
    /// A status with nothing more to tell.
    pub fn new(id: RequestId, state: BondState) -> Self {
        Self {
            id,
            state,
            attempts: 0,
            waiting_for: Vec::new(),
            faults: Vec::new(),
            fallback: None,
            reason: None,
            package: None,
        }
    }

    /// What a pending request waits for, in one line.
    pub fn describe(&self) -> String {
        // The words about a roll call say all that matters, and name who is waited for.
        if let Some(reason) = &self.reason
            && reason.tag == Tag::RollCall
        {
            return printable(&reason.message);
        }
        let mut parts = Vec::new();
        if !self.waiting_for.is_empty() {
            parts.push(format!(
                "waiting for {}",
                MemberName::list(&self.waiting_for)
            ));
        }
        // A member that was only silent is among those waited for already.
        if let Some(fault) = self.faults.iter().find(|fault| fault.refusal.is_some()) {
            parts.push(fault.to_string());
        }
        if let Some(fallback) = self.fallback {
            parts.push(format!("on Bitcoin, {fallback}"));
        }
        if let Some(reason) = &self.reason {
            parts.push(reason.to_string());
        }
        if parts.is_empty() {
            "waiting for its turn".to_owned()
        } else {
            parts.join("; ")
        }
    }
}

/// One member's part in a failed attempt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct MemberFault {
    /// The culprit.
    pub member: MemberName,
    /// Its refusal, or the rule that it broke. Null if it did not answer in time.
    pub refusal: Option<Refusal>,
}

impl std::fmt::Display for MemberFault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.refusal {
            Some(refusal) => write!(f, "{}: {refusal}", self.member),
            None => write!(f, "{} did not answer in time", self.member),
        }
    }
}

/// How far a challenge has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FallbackStatus {
    /// The challenge's txid, once it is in a block.
    #[schema(value_type = Option<String>)]
    pub challenge: Option<Txid>,
    /// The window that is open.
    pub window: Window,
    /// That window's last block.
    pub until_height: Height,
    /// The chain's height.
    pub height: Height,
}

impl std::fmt::Display for FallbackStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let what = match self.window {
            Window::Posting => "the challenge waits for a block",
            Window::Commit => "the commit window is open",
            Window::Confirming => "the commitments are confirming",
            Window::Sign => "the sign window is open",
            Window::Verdict => "the verdict is confirming",
        };
        write!(
            f,
            "{what} until block {} (now {})",
            self.until_height, self.height
        )
    }
}

/// One page of a validator's signed bonds, oldest first.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BondPage {
    /// The bonds.
    pub bonds: Vec<BondStatus>,
    /// Pass this as `after` for the next page. Null on the last.
    pub next: Option<u64>,
}

/// A committee as its coordinator sees it. A staker trusts only its own committee file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CommitteeStatus {
    /// The committee's id.
    pub id: CommitteeId,
    /// Its network.
    #[schema(value_type = String)]
    pub network: Network,
    /// The first block whose records count.
    pub start_height: Height,
    /// Which requests it signs.
    pub policy: Policy,
    /// How it signs on Bitcoin.
    pub fallback: Rules,
    /// Its members.
    pub members: Vec<MemberStatus>,
    /// The height of the coordinator's node. Null while that is down or behind.
    pub height: Option<Height>,
    /// How many requests are pending.
    pub pending: usize,
}

/// One member as the coordinator sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct MemberStatus {
    /// Its name.
    pub name: MemberName,
    /// Its identity key.
    pub identity: PublicKey,
    /// Whether its signer is connected.
    pub connected: bool,
    /// Whether the chain has excluded it.
    pub suspended: bool,
}

/// The body of every answer with a status of 400 or above.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    /// What was refused, and why.
    pub error: Refusal,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pending_request_says_what_it_waits_for() {
        let mut status = BondStatus::new(RequestId([0; 32]), BondState::Pending);
        assert_eq!(status.describe(), "waiting for its turn");
        status.waiting_for = (1..=14)
            .map(|number| number.to_string().parse().unwrap())
            .collect();
        status.faults = vec![MemberFault {
            member: "a".parse().unwrap(),
            refusal: Some(Refusal::new(Tag::Busy, "full")),
        }];
        status.fallback = Some(FallbackStatus {
            challenge: None,
            window: Window::Sign,
            until_height: Height(9),
            height: Height(7),
        });
        assert_eq!(
            status.describe(),
            "waiting for 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 and 2 more; a: full [busy]; on Bitcoin, the sign window is open until block 9 (now 7)"
        );
    }
}
