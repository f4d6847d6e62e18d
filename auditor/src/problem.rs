//! What can be wrong with an auditor, and what the public is told of it.

use std::fmt::{self, Display};

use covenant_chain::Node;
use covenant_config::BitcoinConfig;
use covenant_daemon::{NodeFindings, NodeUse, watch_node};
use tokio::sync::watch;

/// The things that can go wrong while a committee is followed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ProblemKey {
    Following,
    Database,
    BitcoinNode,
    BehindPeers,
    ChainIndex,
}

impl Display for ProblemKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Following => "following the chain",
            Self::Database => "database",
            Self::BitcoinNode => "Bitcoin node",
            Self::BehindPeers => "behind peers",
            Self::ChainIndex => "chain index",
        })
    }
}

impl ProblemKey {
    pub(crate) const ALL: [Self; 5] = [
        Self::Following,
        Self::Database,
        Self::BitcoinNode,
        Self::BehindPeers,
        Self::ChainIndex,
    ];

    /// Whether the report may be old, so that the auditor is not ready.
    pub(crate) fn is_grave(self) -> bool {
        matches!(self, Self::Following | Self::Database | Self::BitcoinNode)
    }

    /// What anyone may read of `problem`. An error may name a file or an address, so it is left to
    /// the log.
    pub(crate) fn in_public(self, problem: String) -> String {
        match self {
            Self::Following => "the Bitcoin node is down or behind".to_owned(),
            Self::Database => "the cache of blocks cannot be written".to_owned(),
            Self::ChainIndex => "the cache of blocks has a fault, which the log names".to_owned(),
            Self::BitcoinNode | Self::BehindPeers => problem,
        }
    }

    /// Each finding under its key.
    pub(crate) fn of_findings(findings: NodeFindings) -> [(Self, Option<String>); 2] {
        [
            (Self::BitcoinNode, findings.unfit),
            (Self::BehindPeers, findings.behind_peers),
        ]
    }
}

/// Examines `node` once.
pub(crate) async fn examine(node: &Node, config: &BitcoinConfig) -> NodeFindings {
    let (sender, mut findings) = watch::channel(NodeFindings::default());
    let report = |found| _ = sender.send_replace(found);
    tokio::select! {
        () = watch_node(node.clone(), NodeUse::Follows, config.clone(), report) => {}
        _ = findings.changed() => {}
    }
    findings.borrow().clone()
}
