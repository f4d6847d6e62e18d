//! The signs on the chain that a member is about to fail a challenge.

use bitcoin::Txid;

use super::{Challenge, ChallengeState, Ledger};
use crate::{Height, MemberIndex};

/// A record is late once no more than one part in this many of its time is left.
const LAST_PART: u32 = 3;

/// How a member stands to fail an open challenge. The order is that of urgency.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Peril {
    /// A record that it owes is in no block, and little time is left.
    #[error(
        "its answer to challenge {challenge} is not mined, and must be by block {deadline}; check the fee reserve, `max_sat_per_vbyte`, and that the node has peers"
    )]
    Late {
        /// The last block in which the record counts.
        deadline: Height,
        /// The challenge.
        challenge: Txid,
    },
    /// The commit window has closed without its commitment.
    #[error(
        "it has missed the commit window of challenge {0}, and will be suspended; its log says why"
    )]
    Missed(Txid),
}

impl Peril {
    /// The most urgent peril of `member`, if it has any.
    pub fn of(ledger: &Ledger, member: MemberIndex) -> Option<Self> {
        ledger
            .open_challenges()
            .filter_map(|challenge| Self::in_challenge(ledger, challenge, member))
            .min()
    }

    fn in_challenge(ledger: &Ledger, challenge: &Challenge, member: MemberIndex) -> Option<Self> {
        let part = challenge.parts.get(&member)?;
        let settling = ledger.committee().terms().fallback.settling_blocks();
        let (due, deadline) = match (&challenge.state, &part.commitment) {
            (ChallengeState::Commit, None) => {
                (challenge.record.height.plus(settling), challenge.commit_end)
            }
            (_, None) => return Some(Self::Missed(challenge.txid)),
            (ChallengeState::Sign, Some(_)) if part.partials.is_none() => {
                (challenge.sign_start, challenge.sign_end)
            }
            _ => return None,
        };
        let blocks_left = deadline.since(ledger.height());
        (blocks_left * LAST_PART <= deadline.since(due)).then_some(Self::Late {
            deadline,
            challenge: challenge.txid,
        })
    }
}
