//! The values by which the scheduler and its driver speak of links, and of what travels on them.

use std::fmt;

use covenant_protocol::rounds::Fault;
use covenant_protocol::{AttemptId, MemberIndex};

/// One connection to a signer. The driver numbers them upwards, and never uses a number again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// One of an attempt's two rounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Round {
    /// Round 1.
    Commit,
    /// Round 2.
    Sign,
}

/// One query on one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Question {
    /// The link that carries it.
    pub link: LinkId,
    /// Its attempt.
    pub attempt: AttemptId,
    /// Its round.
    pub round: Round,
}

/// Why the coordinator closes a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CloseReason {
    /// A newer link takes its place.
    Replaced,
    /// Its signer is silent, and another of the member's signers needs the place.
    Stale,
    /// The member has three live signers already.
    TooMany,
}

impl CloseReason {
    /// The reason in words for the signer's operator.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Replaced => "replaced by a newer link",
            Self::Stale => "it was silent, and another signer of this member has its place",
            Self::TooMany => "this member has three live signers already; stop one of them",
        }
    }
}

/// Why the scheduler ends an attempt that has no package.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Setback {
    /// These members made it fail.
    Failed(Vec<Fault>),
    /// One of this member's signers cannot go on. That is nobody's failure, and a new attempt
    /// begins without a pause.
    Withdrawn(MemberIndex, Withdrawal),
}

/// Why a signer cannot go on with an attempt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Withdrawal {
    /// It has committed, and has lost its link or fallen silent. Its member has another signer.
    Silent,
    /// It has refused round 2. Its member has another signer.
    Refused,
    /// It has room for fewer secrets than the coordinator thought.
    NoRoom,
}

impl fmt::Display for Withdrawal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Silent => "fell silent",
            Self::Refused => "refused round 2",
            Self::NoRoom => "has no room for another secret",
        })
    }
}
