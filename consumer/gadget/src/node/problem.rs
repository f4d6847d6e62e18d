//! The keys under which a finality node or a watchtower reports its problems, and which of those
//! problems keep it from its job.

use std::collections::BTreeMap;
use std::fmt;

use covenant_daemon::SOCKET_LABEL;

use crate::health::{Gravity, Source, count_failing, first_grave, label};

/// What a node takes from a server in its config.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SourceKind {
    /// Votes, packages and evidence, from one of `peers`.
    Peer,
    /// A cheat's bonds, from one of `coordinators`.
    Coordinator,
    /// Periodic timestamps, from `timestamps_from`.
    Timestamps,
}

/// The duty or the check that a problem is about, the gravest first.
///
/// Its text is the problem's key in `status --json`, so no text may change.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ProblemKey {
    /// The check of the database has failed.
    Database,
    /// A write to the feed has failed.
    WritingFeed,
    FollowingBitcoin,
    BitcoinNode,
    Finalising,
    CometNode,
    Slashing,
    MakingTimestamps,
    FetchingTimestamps,
    PostingTimestamps,
    /// The fee wallet could not pay for one slash, or one timestamp.
    EmptyReserve,
    FeeCap,
    /// A watchtower has no peers, and nobody sends it votes.
    NoVotes,
    /// The fee wallet holds less than is advised.
    FeeReserve,
    /// A timestamp has missed its deadline.
    ExpiredTimestamp,
    UnreadableFolder,
    /// A file in the packages folder was not taken.
    PackagesFolder,
    /// Reading a peer's feed.
    FetchingFrom(Source),
    /// Sending this node's feed to a peer.
    SendingTo(Source),
    /// The check of a source has found it of no use.
    Unfit(SourceKind, Source),
    /// A source works, and does not finalise.
    Stalled(SourceKind, Source),
    AskingCoordinators,
    RegisteringBonds,
    DeletingOldVotes,
    /// The Bitcoin node's own peers claim more blocks.
    BehindBitcoinPeers,
    /// A source claims more blocks.
    Behind(SourceKind, Source),
    ChainIndex,
    StatusSocket,
}

impl fmt::Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Database | Self::WritingFeed => label::DATABASE,
            Self::FollowingBitcoin => "following Bitcoin",
            Self::BitcoinNode => label::BITCOIN_NODE,
            Self::Finalising => "finalising",
            Self::CometNode => label::COMET_NODE,
            Self::Slashing => "slashing",
            Self::MakingTimestamps => "making timestamps",
            Self::FetchingTimestamps => "fetching timestamps",
            Self::PostingTimestamps | Self::ExpiredTimestamp => "posting timestamps",
            Self::EmptyReserve | Self::FeeReserve => label::FEE_RESERVE,
            Self::FeeCap => label::FEE_CAP,
            Self::NoVotes => "receiving votes",
            Self::UnreadableFolder | Self::PackagesFolder => "packages folder",
            Self::FetchingFrom(peer) => return write!(f, "fetching from {peer}"),
            Self::SendingTo(peer) => return write!(f, "sending to {peer}"),
            // A check reports under the label of the duty that would fail.
            Self::Unfit(kind, source) | Self::Stalled(kind, source) => {
                let duty = match kind {
                    SourceKind::Peer => Self::FetchingFrom(source.clone()),
                    SourceKind::Coordinator => Self::AskingCoordinators,
                    SourceKind::Timestamps => Self::FetchingTimestamps,
                };
                return duty.fmt(f);
            }
            Self::AskingCoordinators => "asking coordinators",
            Self::RegisteringBonds => "registering bonds",
            Self::DeletingOldVotes => "deleting old votes",
            Self::BehindBitcoinPeers | Self::Behind(..) => label::BEHIND_PEERS,
            Self::ChainIndex => label::CHAIN_INDEX,
            Self::StatusSocket => SOCKET_LABEL,
        })
    }
}

impl ProblemKey {
    /// Whether the problem alone keeps a node from its job.
    fn gravity(&self, is_watchtower: bool) -> Gravity {
        match self {
            Self::WritingFeed | Self::FollowingBitcoin | Self::Finalising | Self::Slashing => {
                Gravity::GraveAndPublic
            }
            Self::Database
            | Self::BitcoinNode
            | Self::CometNode
            | Self::MakingTimestamps
            | Self::FetchingTimestamps
            | Self::PostingTimestamps
            | Self::EmptyReserve
            | Self::NoVotes
            | Self::Unfit(SourceKind::Timestamps, _) => Gravity::Grave,
            // A dear market would take every finality node out of service at once. One that owes a
            // timestamp has stopped, and is not ready for that reason.
            Self::FeeCap if is_watchtower => Gravity::Grave,
            _ => Gravity::Warning,
        }
    }

    fn failing_peer(&self) -> Option<&Source> {
        match self {
            Self::FetchingFrom(peer) | Self::Unfit(SourceKind::Peer, peer) => Some(peer),
            _ => None,
        }
    }

    fn failing_coordinator(&self) -> Option<&Source> {
        match self {
            Self::Unfit(SourceKind::Coordinator, coordinator) => Some(coordinator),
            _ => None,
        }
    }
}

/// The sources that a node's config names.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sources {
    pub(super) peers: usize,
    pub(super) coordinators: usize,
    pub(super) is_watchtower: bool,
}

impl Sources {
    /// Says why a node with these sources could not do its job, if it could not.
    pub(super) fn obstacle(self, problems: &BTreeMap<ProblemKey, String>) -> Option<String> {
        if let Some(grave) = first_grave(problems, |key| key.gravity(self.is_watchtower)) {
            return Some(grave);
        }
        let failing_peers = count_failing(problems, ProblemKey::failing_peer);
        let has_peer = failing_peers < self.peers;
        let failing_coordinators = count_failing(problems, ProblemKey::failing_coordinator);
        // Validators send their votes to a finality node, but a watchtower has them from its peers.
        let lack = if self.is_watchtower && failing_peers > 0 && !has_peer {
            "no peer shows it any votes"
        } else if failing_coordinators > 0 && failing_coordinators == self.coordinators {
            "no coordinator could list a cheat's bonds"
        } else if problems.contains_key(&ProblemKey::UnreadableFolder) && !has_peer {
            // A coordinator is no stand-in, since it is asked only about known cheats.
            "it cannot read its packages folder, and no peer brings packages"
        } else {
            return None;
        };
        Some(format!("{lack}; see `status`"))
    }
}

#[cfg(test)]
mod tests {
    use super::ProblemKey::*;
    use super::SourceKind::{Coordinator, Peer, Timestamps};
    use super::*;

    const WATCHTOWER: Sources = Sources {
        peers: 2,
        coordinators: 2,
        is_watchtower: true,
    };
    const FINALITY_NODE: Sources = Sources {
        peers: 2,
        coordinators: 0,
        is_watchtower: false,
    };

    fn source(index: usize) -> Source {
        Source::new(index, "http://a:1/")
    }

    fn is_ready(sources: Sources, keys: impl IntoIterator<Item = ProblemKey>) -> bool {
        let problems = keys.into_iter().map(|key| (key, "broken".to_owned()));
        sources.obstacle(&problems.collect()).is_none()
    }

    fn both_peers_fail() -> [ProblemKey; 2] {
        [FetchingFrom(source(0)), Unfit(Peer, source(1))]
    }

    #[test]
    fn the_labels_are_those_that_the_first_release_stored_and_showed() {
        for (key, label) in [
            (FollowingBitcoin, "following Bitcoin"),
            (Database, "database"),
            (WritingFeed, "database"),
            (DeletingOldVotes, "deleting old votes"),
            (PackagesFolder, "packages folder"),
            (UnreadableFolder, "packages folder"),
            (FetchingFrom(source(0)), "fetching from http://a:1/"),
            (Unfit(Peer, source(0)), "fetching from http://a:1/"),
            (SendingTo(source(0)), "sending to http://a:1/"),
            (FeeReserve, "fee reserve"),
            (EmptyReserve, "fee reserve"),
            (PostingTimestamps, "posting timestamps"),
            (ExpiredTimestamp, "posting timestamps"),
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

    #[test]
    fn a_watchtower_is_blind_only_once_every_peer_fails_and_a_finality_node_never() {
        let one_fails_twice = [FetchingFrom(source(0)), Unfit(Peer, source(0))];
        assert!(is_ready(WATCHTOWER, one_fails_twice));
        assert!(!is_ready(WATCHTOWER, both_peers_fail()));
        assert!(is_ready(FINALITY_NODE, both_peers_fail()));
    }

    #[test]
    fn a_watchtower_needs_one_of_its_coordinators_and_its_source_of_timestamps() {
        let coordinators = [0, 1].map(|index| Unfit(Coordinator, source(index)));
        assert!(is_ready(WATCHTOWER, [coordinators[0].clone()]));
        assert!(!is_ready(WATCHTOWER, coordinators));
        assert!(!is_ready(WATCHTOWER, [Unfit(Timestamps, source(0))]));
    }

    #[test]
    fn a_source_that_the_config_does_not_name_is_not_missed() {
        let alone = Sources {
            peers: 0,
            coordinators: 0,
            is_watchtower: true,
        };
        assert!(is_ready(alone, []));
    }

    #[test]
    fn an_unreadable_folder_matters_only_without_a_peer_and_a_refused_file_never() {
        assert!(is_ready(FINALITY_NODE, [UnreadableFolder]));
        let without_peers = |key| both_peers_fail().into_iter().chain([key]);
        assert!(!is_ready(FINALITY_NODE, without_peers(UnreadableFolder)));
        assert!(is_ready(FINALITY_NODE, without_peers(PackagesFolder)));
    }

    #[test]
    fn a_dear_market_takes_no_finality_node_out_of_service() {
        assert!(is_ready(FINALITY_NODE, [FeeCap]));
    }

    #[test]
    fn readyz_names_neither_a_peer_nor_the_fee_wallet() {
        let failing_coordinators = [0, 1].map(|index| Unfit(Coordinator, source(index)));
        for keys in [
            both_peers_fail(),
            failing_coordinators,
            [EmptyReserve, FeeCap],
        ] {
            let problems = keys.map(|key| (key, "private".to_owned()));
            let shown = WATCHTOWER.obstacle(&problems.into()).unwrap();
            assert!(
                !shown.contains("private") && !shown.contains("a:1"),
                "{shown}"
            );
        }
    }

    #[test]
    fn the_claims_of_peers_are_only_warnings() {
        let claims =
            [0, 1].map(|index| [Behind(Peer, source(index)), Stalled(Peer, source(index))]);
        let claims = claims.into_iter().flatten().chain([BehindBitcoinPeers]);
        assert!(is_ready(WATCHTOWER, claims));
    }

    #[test]
    fn what_would_stop_the_next_slash_or_timestamp_is_grave_and_what_is_past_or_advised_is_not() {
        for key in [
            BitcoinNode,
            EmptyReserve,
            FeeCap,
            PostingTimestamps,
            NoVotes,
        ] {
            assert!(!is_ready(WATCHTOWER, [key]));
        }
        assert!(is_ready(WATCHTOWER, [FeeReserve, ExpiredTimestamp]));
    }
}
