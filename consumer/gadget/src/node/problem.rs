//! The keys under which a finality node or a watchtower reports its problems.

use std::fmt;

/// The work that a problem is about.
///
/// Its text is the problem's key in `status --json`. For a peer, that text also names the stored
/// cursor. So no text may change.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ProblemKey {
    FollowingBitcoin,
    Database,
    DeletingOldVotes,
    PackagesFolder,
    /// Reading the feed of the peer with this URL.
    FetchingFrom(String),
    /// Sending this node's feed to the peer with this URL.
    SendingTo(String),
    FeeReserve,
    PostingTimestamps,
    Finalising,
    RegisteringBonds,
    MakingTimestamps,
    Slashing,
    AskingCoordinators,
    FetchingTimestamps,
}

impl fmt::Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FollowingBitcoin => f.write_str("following Bitcoin"),
            Self::Database => f.write_str("database"),
            Self::DeletingOldVotes => f.write_str("deleting old votes"),
            Self::PackagesFolder => f.write_str("packages folder"),
            Self::FetchingFrom(url) => write!(f, "fetching from {url}"),
            Self::SendingTo(url) => write!(f, "sending to {url}"),
            Self::FeeReserve => f.write_str("fee reserve"),
            Self::PostingTimestamps => f.write_str("posting timestamps"),
            Self::Finalising => f.write_str("finalising"),
            Self::RegisteringBonds => f.write_str("registering bonds"),
            Self::MakingTimestamps => f.write_str("making timestamps"),
            Self::Slashing => f.write_str("slashing"),
            Self::AskingCoordinators => f.write_str("asking coordinators"),
            Self::FetchingTimestamps => f.write_str("fetching timestamps"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ProblemKey::*;

    #[test]
    fn the_labels_are_those_that_the_first_release_stored_and_showed() {
        let url = || "http://a:1/".to_owned();
        for (key, label) in [
            (FollowingBitcoin, "following Bitcoin"),
            (Database, "database"),
            (DeletingOldVotes, "deleting old votes"),
            (PackagesFolder, "packages folder"),
            (FetchingFrom(url()), "fetching from http://a:1/"),
            (SendingTo(url()), "sending to http://a:1/"),
            (FeeReserve, "fee reserve"),
            (PostingTimestamps, "posting timestamps"),
            (Finalising, "finalising"),
            (RegisteringBonds, "registering bonds"),
            (MakingTimestamps, "making timestamps"),
            (Slashing, "slashing"),
            (AskingCoordinators, "asking coordinators"),
            (FetchingTimestamps, "fetching timestamps"),
        ] {
            assert_eq!(key.to_string(), label);
        }
    }
}
