//! The questions that a validator puts to all of its finality nodes at once.

use std::time::Duration;

use covenant_finality::voting::NodeReport;
use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Stakes};
use covenant_protocol::Refusal;
use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;

use crate::api::NodeStatus;
use crate::health::Source;
use crate::{GadgetError, NodeClient, Peer};

/// How long one finality node may hold up a question to all.
const PATIENCE: Duration = Duration::from_secs(10);

/// Why a finality node's answer is missing or cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum NodeError {
    #[error(transparent)]
    Call(#[from] GadgetError),
    #[error("the node at {url} does not answer")]
    Silent { url: String },
    #[error("the node at {url} is for chain {chain}")]
    WrongChain { url: String, chain: ChainId },
    #[error("the node at {url} sent other votes than were asked for")]
    OtherVotes { url: String },
    #[error(transparent)]
    InvalidVote(Refusal),
}

/// The finality nodes in a validator's config.
pub(super) struct FinalityNodes {
    clients: Vec<NodeClient>,
    chain: ChainId,
}

impl FinalityNodes {
    pub(super) fn new(peers: &[Peer], chain: &ChainId) -> Result<Self, GadgetError> {
        let clients: Result<_, _> = peers.iter().map(NodeClient::new).collect();
        Ok(Self {
            clients: clients?,
            chain: chain.clone(),
        })
    }

    /// The nodes, in the config's order.
    pub(super) fn all(&self) -> &[NodeClient] {
        &self.clients
    }

    /// The nodes as problems name them, in the config's order.
    pub(super) fn sources(&self) -> impl Iterator<Item = Source> {
        let clients = self.clients.iter().enumerate();
        clients.map(|(index, node)| Source::new(index, node.url()))
    }

    /// Returns each node's status, in the config's order.
    pub(super) async fn statuses(&self) -> Vec<Result<NodeStatus, NodeError>> {
        join_all(self.clients.iter().map(|node| self.status(node))).await
    }

    /// Returns the first value that `pick` takes from a status, so that a silent node holds
    /// nothing up.
    pub(super) async fn find<T>(&self, pick: impl Fn(&NodeStatus) -> Option<T>) -> Option<T> {
        let questions = self.clients.iter().map(|node| self.status(node));
        let mut answers: FuturesUnordered<_> = questions.collect();
        while let Some(answer) = answers.next().await {
            if let Ok(status) = answer
                && let Some(value) = pick(&status)
            {
                return Some(value);
            }
        }
        None
    }

    /// Returns the block that each node calls final at `height`, for the nodes that have one.
    pub(super) async fn final_blocks(&self, height: ConsumerHeight) -> Vec<BlockHash> {
        let questions = self
            .clients
            .iter()
            .map(|node| timeout(PATIENCE, node.proof(height, Duration::ZERO)));
        let mut blocks = Vec::new();
        for answer in join_all(questions).await {
            if let Ok(Ok(proof)) = answer {
                blocks.push(proof.block_hash);
            }
        }
        blocks
    }

    async fn status(&self, node: &NodeClient) -> Result<NodeStatus, NodeError> {
        let url = node.shown();
        let Ok(answer) = timeout(PATIENCE, node.status()).await else {
            return Err(NodeError::Silent { url });
        };
        let status = answer?;
        if status.chain_id != self.chain {
            let chain = status.chain_id;
            return Err(NodeError::WrongChain { url, chain });
        }
        Ok(status)
    }
}

/// Returns the part of a node's status that the voter goes by.
pub(super) fn report(status: &NodeStatus) -> NodeReport {
    let validators = status.validators.iter();
    let stakes = validators.map(|validator| (validator.key, validator.stake_sat));
    NodeReport {
        next_height: status.progress.next_height,
        // Before the node has begun the chain, its stake is not that of any period.
        stakes: status.timestamps.map(|_| Stakes(stakes.collect())),
    }
}
