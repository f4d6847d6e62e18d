//! Why the chain excuses a member that is missing from a package.

use bitcoin::Txid;
use serde::Serialize;

use super::{Ledger, Verdict};
use crate::{Attempt, Height, MemberIndex, MemberName};

/// What a member failed to answer on Bitcoin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExcludedBy {
    /// A challenge.
    Challenge,
    /// A roll call.
    RollCall,
}

/// The verdict that excuses one member's absence from a package.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Exclusion {
    /// The member.
    pub name: MemberName,
    /// What it failed to answer.
    pub by: ExcludedBy,
    /// The transaction of that challenge or roll call.
    pub txid: Txid,
    /// How it failed.
    pub verdict: Verdict,
    /// The block of the verdict.
    pub height: Height,
}

impl Ledger {
    /// Why `member` did not have to sign in `attempt`. It is `None` if the member had to.
    pub(super) fn exclusion(&self, attempt: Attempt, member: MemberIndex) -> Option<Exclusion> {
        let name = self.committee().member(member).name.clone();
        let roster_height = match attempt {
            Attempt::OffChain { as_of, .. } => as_of?.height,
            Attempt::OnChain { challenge: txid } => {
                let challenge = self.challenge(txid)?;
                if let Some(verdict) = challenge.verdict(member) {
                    return verdict.is_offence().then_some(Exclusion {
                        name,
                        by: ExcludedBy::Challenge,
                        txid,
                        verdict,
                        height: challenge.ended?,
                    });
                }
                challenge.record.height.minus(1u32)
            }
        };
        let offence = self.suspension_at(member, roster_height)?;
        let by = match self.roll_call(offence.challenge) {
            Some(_) => ExcludedBy::RollCall,
            None => ExcludedBy::Challenge,
        };
        Some(Exclusion {
            name,
            by,
            txid: offence.challenge,
            verdict: offence.verdict,
            height: offence.height,
        })
    }
}
