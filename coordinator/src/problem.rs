//! The things that can be wrong with a running coordinator, and which of them make it unready.

use std::fmt;

use covenant_daemon::SOCKET_LABEL;

/// What a problem is about. Its label is a key in `status --json`, so it must not change.
///
/// Of two problems with one label, `status` shows the later in this list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Problem {
    /// The database does not answer the heartbeat of the contest for the lead.
    Contending,
    /// A write to the database would fail.
    Database,
    /// The last write of a request or of its end failed.
    StoringRequests,
    /// The Bitcoin node is down, behind or unusable.
    FollowingBitcoin,
    /// The Bitcoin node is stale, or could not carry a challenge.
    Node,
    /// The node's own peers claim a longer chain.
    BehindNodesPeers,
    /// A member claims a longer chain.
    BehindMembers,
    /// The chain index cannot be written, or was rebuilt.
    ChainIndex,
    /// A challenge or a roll call could not be posted, or there is no node to post one with.
    Fallback,
    /// The fee wallet might not cover a challenge.
    FeeReserve,
    /// `max_sat_per_vbyte` is below the market's rate.
    FeeCap,
    /// The committee has ended, or fewer than `min_members` could sign.
    Committee,
    /// Members of the roster have no link.
    AbsentMembers,
    /// Members of the roster have not answered a roll call.
    CalledMembers,
    /// Connected members refuse attempts, or make them fail.
    RefusingMembers,
    /// Members say that their node is behind, or that they have none.
    LaggingMembers,
    /// Members' signers have so little room for secrets that the queue waits for them.
    SignerCapacity,
    /// A member's live signers are all standbys.
    NoPrimary,
    /// A member has more than one live primary.
    TwoPrimaries,
    /// A member's fourth live signer tried to connect.
    TooManySigners,
    /// A signer with another committee file tried to connect.
    TurnedAwaySigner,
    /// Requests come through a proxy that is not in `trusted_proxies`.
    UnlistedProxy,
    /// This machine could write the process's memory to a disk.
    Host,
    /// `status` cannot reach the coordinator.
    StatusSocket,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Contending | Self::Database => "database",
            Self::StoringRequests => "storing requests",
            Self::FollowingBitcoin => "following Bitcoin",
            Self::Node => "Bitcoin node",
            Self::BehindNodesPeers | Self::BehindMembers => "behind peers",
            Self::ChainIndex => "chain index",
            Self::Fallback => "fallback",
            Self::FeeReserve => "fee reserve",
            Self::FeeCap => "fee cap",
            Self::Committee => "committee",
            Self::AbsentMembers => "absent members",
            Self::CalledMembers => "called members",
            Self::RefusingMembers => "refusing members",
            Self::LaggingMembers => "lagging members",
            Self::SignerCapacity => "signer capacity",
            Self::NoPrimary => "no primary",
            Self::TwoPrimaries => "two primaries",
            Self::TooManySigners => "too many signers",
            Self::TurnedAwaySigner => "turned away a signer",
            Self::UnlistedProxy => "unlisted proxy",
            Self::Host => "host",
            Self::StatusSocket => SOCKET_LABEL,
        })
    }
}

/// Any problem under one of these labels makes a coordinator unready, as do those that its
/// scheduler judges. Anyone may ask, so the answer names only what cannot be used.
pub(crate) const GRAVE_PROBLEMS: [(Problem, &str); 4] = [
    (Problem::Database, "its database"),
    (Problem::StoringRequests, "its database"),
    (Problem::FollowingBitcoin, "its Bitcoin node"),
    (Problem::Node, "its Bitcoin node"),
];
