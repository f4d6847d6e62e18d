//! The nodes that a validator talks to: its own CometBFT node, and the finality nodes.

use std::collections::BTreeMap;

use covenant_finality::voting::{DecidedBlock, NodeReport};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, Registry, Stakes, Vote};
use covenant_protocol::PublicKey;

use crate::timestamps::cast::{STRAY, Validator, block_hash, position};

/// How many finality nodes every validator has.
pub(super) const COUNT: usize = 2;
/// Small, so that a recovery needs several answers.
const VOTES_PER_ANSWER: usize = 2;

/// A validator's CometBFT node. It is always as high as the public chain.
#[derive(Debug, Default)]
pub(super) struct CometNode {
    /// The height from which the node shows stray blocks, which never get a quorum.
    pub(super) fork: Option<ConsumerHeight>,
    /// The lowest height that the node has not pruned.
    pub(super) earliest: ConsumerHeight,
}

impl CometNode {
    pub(super) fn block(&self, chain: &[DecidedBlock], height: ConsumerHeight) -> DecidedBlock {
        assert!(height >= self.earliest, "a voter asks for a pruned block");
        let mut block = chain[position(height)].clone();
        if let Some(fork) = self.fork {
            if height >= fork {
                block.hash = block_hash(STRAY, height);
            }
            if height > fork {
                block.parent = Some(block_hash(STRAY, height.minus(1)));
            }
        }
        block
    }
}

/// A finality node. The nodes finalise the same blocks, but do not pass votes to each other.
#[derive(Debug, Default)]
pub(super) struct FinalityNode {
    pub(super) is_unreachable: bool,
    /// The lowest height that is not final here. It may lag, but never goes back.
    pub(super) next_height: ConsumerHeight,
    /// Whether the node calls the stray blocks final.
    pub(super) lies: bool,
    votes: BTreeMap<(PublicKey, ConsumerHeight), BlockHash>,
}

impl FinalityNode {
    pub(super) fn vote(&self, validator: PublicKey, height: ConsumerHeight) -> Option<BlockHash> {
        self.votes.get(&(validator, height)).copied()
    }

    pub(super) fn store(&mut self, validator: PublicKey, height: ConsumerHeight, block: BlockHash) {
        self.votes.entry((validator, height)).or_insert(block);
    }

    /// Returns a validator's first few votes from height `from` on.
    pub(super) fn votes_from(&self, validator: &Validator, from: ConsumerHeight) -> Vec<Vote> {
        let key = validator.key.public();
        self.votes
            .range((key, from)..=(key, ConsumerHeight(u64::MAX)))
            .take(VOTES_PER_ANSWER)
            .map(|(&(_, height), &block)| Vote::clone(&validator.sign(height, block).vote))
            .collect()
    }
}

/// All that a validator's process can reach, while the chain's last block is voted on.
pub(super) struct Network<'a> {
    pub(super) consumer: &'a Consumer,
    pub(super) chain: &'a [DecidedBlock],
    pub(super) nodes: &'a mut [FinalityNode; COUNT],
    pub(super) stakes: &'a Stakes,
    pub(super) bitcoin: &'a Registry,
}

impl Network<'_> {
    pub(super) fn latest(&self) -> ConsumerHeight {
        ConsumerHeight(self.chain.len() as u64)
    }

    /// Returns each node's report, or `None` for a node that is unreachable.
    pub(super) fn reports(&self) -> Vec<Option<NodeReport>> {
        let report = |node: &FinalityNode| {
            (!node.is_unreachable).then(|| NodeReport {
                next_height: Some(node.next_height),
                stakes: Some(self.stakes.clone()),
            })
        };
        self.nodes.iter().map(report).collect()
    }

    /// Returns the blocks that the reachable nodes call final at `height`.
    pub(super) fn final_blocks(&self, height: ConsumerHeight) -> Vec<BlockHash> {
        let mut blocks = Vec::new();
        for node in self.nodes.iter().filter(|node| !node.is_unreachable) {
            if node.lies {
                blocks.push(block_hash(STRAY, height));
            } else if (ConsumerHeight(1)..node.next_height).contains(&height) {
                blocks.push(self.chain[position(height)].hash);
            }
        }
        blocks
    }
}
