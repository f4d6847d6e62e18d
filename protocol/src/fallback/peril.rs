//! The records that a member owes, and the signs on the chain that it is about to fail.

use std::fmt;

use bitcoin::Txid;

use super::{Challenge, ChallengeState, Ledger};
use crate::{Height, MemberIndex};

/// A record is late once no more than one part in this many of its time is left.
const LAST_PART: u32 = 3;

/// How many of the last blocks of a window make a record late. The very last one always does.
pub fn late_blocks(window_blocks: u32) -> u32 {
    (window_blocks / LAST_PART).max(1)
}

/// What obliges a member to post.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Summons {
    /// The challenge with this txid.
    Challenge(Txid),
    /// The roll call with this txid.
    RollCall(Txid),
}

impl fmt::Display for Summons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Challenge(txid) => write!(f, "challenge {txid}"),
            Self::RollCall(txid) => write!(f, "roll call {txid}"),
        }
    }
}

/// A kind of record that a member can owe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Owed {
    Commitment,
    Partials,
    RollCallAnswer,
}

/// A record that a member owes, and that can still count.
#[derive(Debug, Clone, Copy)]
pub(super) struct Debt {
    pub(super) owed: Owed,
    pub(super) summons: Summons,
    /// The tip at which a signer sends it.
    due: Height,
    /// The last block in which it counts.
    pub(super) deadline: Height,
}

impl Debt {
    /// The debts of `member`, the earliest deadline first.
    pub(super) fn all(ledger: &Ledger, member: MemberIndex) -> Vec<Self> {
        let mut debts: Vec<Self> = ledger
            .open_challenges()
            .filter_map(|challenge| Self::in_challenge(ledger, challenge, member))
            .collect();
        let roll_call = ledger.open_roll_call_of(member);
        if let Some(call) = roll_call.filter(|call| call.awaits(member)) {
            debts.push(Self {
                owed: Owed::RollCallAnswer,
                summons: Summons::RollCall(call.txid),
                due: call.record.height,
                deadline: call.end,
            });
        }
        debts.sort_by_key(|debt| debt.deadline);
        debts
    }

    fn in_challenge(ledger: &Ledger, challenge: &Challenge, member: MemberIndex) -> Option<Self> {
        let part = challenge.parts.get(&member)?;
        let settling = ledger.committee().terms().fallback.settling_blocks();
        let summons = Summons::Challenge(challenge.txid);
        match (&challenge.state, &part.commitment) {
            (ChallengeState::Commit, None) => Some(Self {
                owed: Owed::Commitment,
                summons,
                due: challenge.record.height.plus(settling),
                deadline: challenge.commit_end,
            }),
            (_, Some(_)) if part.partials.is_none() => Some(Self {
                owed: Owed::Partials,
                summons,
                due: challenge.sign_start,
                deadline: challenge.sign_end,
            }),
            _ => None,
        }
    }

    fn third_of_its_time(&self) -> u32 {
        late_blocks(self.deadline.since(self.due))
    }

    /// Whether the first third of its time is gone.
    pub(super) fn is_slow(&self, tip: Height) -> bool {
        tip.since(self.due) >= self.third_of_its_time()
    }

    /// Whether only the last third of its time is left.
    pub(super) fn is_late(&self, tip: Height) -> bool {
        self.deadline.since(tip) <= self.third_of_its_time()
    }
}

/// How a member stands to be suspended. The order is that of urgency.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Peril {
    /// A record that it owes is in no block, and little time is left.
    #[error(
        "its answer to {summons} is not mined, and must be by block {deadline}; check the fee reserve, `max_sat_per_vbyte`, and that the node has peers"
    )]
    Late {
        /// The last block in which the record counts.
        deadline: Height,
        /// What the record answers.
        summons: Summons,
    },
    /// The commit window has closed without its commitment.
    #[error(
        "it has missed the commit window of challenge {0}, and will be suspended; its log says why"
    )]
    Missed(Txid),
}

impl Peril {
    /// The most urgent peril of `member`. Only the debts that are `of_concern` can be late.
    pub(super) fn among(
        ledger: &Ledger,
        member: MemberIndex,
        of_concern: impl Fn(&Debt) -> bool,
    ) -> Option<Self> {
        let late = Debt::all(ledger, member)
            .into_iter()
            .filter(|debt| of_concern(debt) && debt.is_late(ledger.height()))
            .map(|debt| Self::Late {
                deadline: debt.deadline,
                summons: debt.summons,
            });
        let is_missed = |challenge: &&Challenge| {
            let part = challenge.parts.get(&member);
            challenge.state != ChallengeState::Commit
                && part.is_some_and(|part| part.commitment.is_none())
        };
        let missed = ledger.open_challenges().filter(is_missed);
        late.chain(missed.map(|challenge| Self::Missed(challenge.txid)))
            .min()
    }
}
