//! The things that can be wrong with a running coordinator.

use std::fmt;

/// What a problem is about. Its label is a key in `status --json`, so it must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Problem {
    /// The database does not answer the heartbeat.
    Database,
    /// The last write of a request or of its end failed.
    StoringRequests,
    /// The Bitcoin node is down, behind or unusable.
    FollowingBitcoin,
    /// A challenge could not be posted, or there is no node to post one with.
    Fallback,
    /// The fee wallet might not cover a challenge.
    FeeReserve,
    /// A signer with another committee file tried to connect.
    TurnedAwaySigner,
    /// This machine could write the process's memory to a disk.
    Host,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Database => "database",
            Self::StoringRequests => "storing requests",
            Self::FollowingBitcoin => "following Bitcoin",
            Self::Fallback => "fallback",
            Self::FeeReserve => "fee reserve",
            Self::TurnedAwaySigner => "turned away a signer",
            Self::Host => "host",
        })
    }
}
