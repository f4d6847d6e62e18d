//! What a running validator says of itself: its problems, its readiness and its metrics.

use std::collections::BTreeMap;
use std::fmt;

use covenant_daemon::SOCKET_LABEL;
use covenant_protocol::Refusal;
use covenant_service::{Metrics, Probe, not_ready};

use super::Validator;
use crate::health::{Assessment, Gravity, Source, count_failing, first_grave, label};

/// The duty or the check that a problem belongs to, the gravest first. Its `Display` is a key in
/// `status --json`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ProblemKey {
    Database,
    Voting,
    CometNode,
    PostingRoots,
    BitcoinNode,
    FeeReserve,
    /// The config names no Bitcoin node, as for a spare whose roots another copy has posted.
    NoBitcoinNode,
    SendingVotes(Source),
    /// The check of a finality node has found that it would take no vote.
    UnfitNode(Source),
    /// A finality node takes votes, and does not finalise.
    StalledNode(Source),
    Referring,
    /// A root has days to be mined, so a dear market is only a warning until one is overdue.
    FeeCap,
    /// The Bitcoin node's own peers claim more blocks.
    BehindBitcoinPeers,
    /// A finality node claims more blocks.
    Behind(Source),
    ChainIndex,
    StatusSocket,
}

impl fmt::Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Database => f.write_str(label::DATABASE),
            Self::Voting => f.write_str("voting"),
            Self::CometNode => f.write_str(label::COMET_NODE),
            Self::PostingRoots | Self::NoBitcoinNode => f.write_str("posting roots"),
            Self::BitcoinNode => f.write_str(label::BITCOIN_NODE),
            Self::FeeReserve => f.write_str(label::FEE_RESERVE),
            Self::SendingVotes(node) | Self::UnfitNode(node) | Self::StalledNode(node) => {
                write!(f, "sending votes to {node}")
            }
            Self::FeeCap => f.write_str(label::FEE_CAP),
            Self::Referring => f.write_str("referring to Bitcoin"),
            Self::BehindBitcoinPeers | Self::Behind(_) => f.write_str(label::BEHIND_PEERS),
            Self::ChainIndex => f.write_str(label::CHAIN_INDEX),
            Self::StatusSocket => f.write_str(SOCKET_LABEL),
        }
    }
}

impl ProblemKey {
    /// Whether the problem alone keeps the validator from voting, or from posting its next root.
    fn gravity(&self) -> Gravity {
        match self {
            Self::Voting => Gravity::GraveAndPublic,
            Self::Database
            | Self::CometNode
            | Self::PostingRoots
            | Self::BitcoinNode
            | Self::FeeReserve => Gravity::Grave,
            _ => Gravity::Warning,
        }
    }

    /// The finality node that this problem puts out of use.
    fn failing_node(&self) -> Option<&Source> {
        match self {
            Self::SendingVotes(node) | Self::UnfitNode(node) => Some(node),
            _ => None,
        }
    }
}

/// Says why a validator with so many finality `nodes` could not do its job, if it could not.
fn obstacle(problems: &BTreeMap<ProblemKey, String>, nodes: usize) -> Option<String> {
    let is_cut_off = count_failing(problems, ProblemKey::failing_node) == nodes;
    first_grave(problems, ProblemKey::gravity)
        .or_else(|| is_cut_off.then(|| "no finality node takes its votes".to_owned()))
}

impl Validator {
    pub(super) fn assess(&self) -> Assessment {
        let is_recovering = self.heights.borrow().next.is_none();
        let starting = is_recovering.then_some("it has not checked its published votes yet");
        let nodes = self.nodes.all().len();
        self.problems
            .assess(starting, |problems| obstacle(problems, nodes))
    }
}

impl Probe for Validator {
    fn readiness(&self) -> Result<(), Refusal> {
        not_ready(self.assess().obstacle)
    }

    fn measure(&self, metrics: &mut Metrics) {
        let heights = *self.heights.borrow();
        metrics.gauge(
            "voted_height",
            "The last consumer height that the validator has dealt with.",
            heights.next.map(|next| next.minus(1).0),
        );
        metrics.gauge(
            "consumer_height",
            "The CometBFT node's latest height.",
            heights.decided.map(|height| height.0),
        );
        metrics.gauge(
            "root_heights_left",
            "Consumer heights ahead that a confirmed root covers.",
            heights.covered,
        );
        let problems = self.assess().problems.len();
        metrics.common(*self.gauges.borrow(), problems);
    }
}

#[cfg(test)]
mod tests {
    use super::ProblemKey::*;
    use super::*;

    fn node(index: usize) -> Source {
        Source::new(index, "http://127.0.0.1:7490/")
    }

    fn is_ready_with_two_nodes(keys: impl IntoIterator<Item = ProblemKey>) -> bool {
        let problems = keys.into_iter().map(|key| (key, "broken".to_owned()));
        obstacle(&problems.collect(), 2).is_none()
    }

    #[test]
    fn problems_have_the_labels_that_status_promises() {
        for (key, label) in [
            (Voting, "voting"),
            (
                SendingVotes(node(0)),
                "sending votes to http://127.0.0.1:7490/",
            ),
            (Referring, "referring to Bitcoin"),
            (PostingRoots, "posting roots"),
            (NoBitcoinNode, "posting roots"),
        ] {
            assert_eq!(key.to_string(), label);
        }
    }

    #[test]
    fn whatever_would_stop_the_next_vote_or_the_next_root_makes_it_not_ready() {
        for key in [
            Database,
            Voting,
            CometNode,
            PostingRoots,
            BitcoinNode,
            FeeReserve,
        ] {
            assert!(!is_ready_with_two_nodes([key]));
        }
    }

    #[test]
    fn the_claims_of_peers_are_only_warnings() {
        let claims = [0, 1].map(|index| [Behind(node(index)), StalledNode(node(index))]);
        let claims = claims.into_iter().flatten().chain([BehindBitcoinPeers]);
        assert!(is_ready_with_two_nodes(claims));
    }

    #[test]
    fn it_is_ready_while_one_finality_node_works() {
        let first_fails_twice = [SendingVotes(node(0)), UnfitNode(node(0))];
        assert!(is_ready_with_two_nodes(first_fails_twice));
        let each_fails_once = [SendingVotes(node(0)), UnfitNode(node(1))];
        assert!(!is_ready_with_two_nodes(each_fails_once));
    }
}
