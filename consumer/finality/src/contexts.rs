//! A window of public contexts under one Merkle root.
//!
//! The tree is perfect, its depth is the chain's, and a height's low bits are its path. So a root
//! holds one context for a height, whatever its maker intends.

use std::ops::RangeInclusive;

use covenant_protocol::fallback::Record;
use covenant_protocol::{IdentityKey, PublicKey, hex_bytes};
use serde::{Deserialize, Serialize};

use crate::eots::{Nonce, Signer};
use crate::hash::Domain;
use crate::{BlockHash, ChainId, Consumer, ConsumerHeight, Vote, registry, vote};

/// The levels below this are not kept, but made again for each vote.
const KEPT_FROM: u8 = 4;
pub(crate) const DEPTHS: RangeInclusive<u8> = KEPT_FROM..=20;

hex_bytes!(
    /// A hash in a tree of contexts: a context, a branch or the root.
    TreeNode,
    32
);

/// The number of a window: its heights, shifted right by the tree's depth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Window(pub u64);

impl std::fmt::Display for Window {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// The public context: the hash of a nonce.
pub(crate) fn leaf(chain: &ChainId, height: ConsumerHeight, nonce: &Nonce) -> TreeNode {
    TreeNode(Domain::Context.hash(chain, &[&height.0.to_be_bytes(), nonce]))
}

pub(crate) fn branch(chain: &ChainId, left: TreeNode, right: TreeNode) -> TreeNode {
    TreeNode(Domain::Branch.hash(chain, &[&left.0, &right.0]))
}

/// The root that `path` leads to from `nonce` at `height`.
pub(crate) fn root_of(
    chain: &ChainId,
    height: ConsumerHeight,
    nonce: &Nonce,
    path: &[TreeNode],
) -> TreeNode {
    let mut node = leaf(chain, height, nonce);
    let mut position = height.0;
    for &sibling in path {
        node = if position & 1 == 0 {
            branch(chain, node, sibling)
        } else {
            branch(chain, sibling, node)
        };
        position >>= 1;
    }
    node
}

/// The levels of a perfect tree, from its leaves to its root.
struct Levels(Vec<Vec<TreeNode>>);

impl Levels {
    fn new(chain: &ChainId, leaves: Vec<TreeNode>) -> Self {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let pairs = level.as_chunks().0.iter();
            let above = pairs.map(|&[left, right]| branch(chain, left, right));
            levels.push(above.collect());
        }
        Self(levels)
    }

    /// Derives the subtree below the kept levels that holds `height`.
    fn lowest(signer: &Signer<'_>, chain: &ChainId, height: ConsumerHeight) -> Self {
        let first = height.0 >> KEPT_FROM << KEPT_FROM;
        let leaves = (0..1 << KEPT_FROM)
            .map(|offset| ConsumerHeight(first | offset))
            .map(|height| leaf(chain, height, &signer.nonce(height)));
        Self::new(chain, leaves.collect())
    }

    fn root(&self) -> TreeNode {
        self.0[self.0.len() - 1][0]
    }

    /// The siblings from the leaf at `position` up to the root. Bits of `position` above the tree
    /// are ignored.
    fn path(&self, position: u64) -> impl Iterator<Item = TreeNode> {
        let below_root = &self.0[..self.0.len() - 1];
        below_root.iter().enumerate().map(move |(level, nodes)| {
            let sibling = ((position >> level) ^ 1) % nodes.len() as u64;
            nodes[usize::try_from(sibling).expect("below a length")]
        })
    }
}

/// One validator's contexts for one window. It holds nothing secret.
pub struct ContextTree {
    chain: ChainId,
    depth: u8,
    window: Window,
    validator: PublicKey,
    upper: Levels,
}

impl ContextTree {
    /// Derives every nonce of the window, which takes a second or two at depth 16. `consumer` must
    /// be checked.
    pub fn new(consumer: &Consumer, key: &IdentityKey, window: Window) -> Self {
        let chain = &consumer.chain_id;
        let depth = consumer.tree_depth;
        let signer = Signer::new(key, chain);
        let firsts = (0..1 << (depth - KEPT_FROM))
            .map(|index: u64| ConsumerHeight(window.0 << depth | index << KEPT_FROM));
        let subtrees = firsts.map(|first| Levels::lowest(&signer, chain, first).root());
        let upper = Levels::new(chain, subtrees.collect());
        Self {
            chain: chain.clone(),
            depth,
            window,
            validator: key.public(),
            upper,
        }
    }

    /// The root.
    pub fn root(&self) -> TreeNode {
        self.upper.root()
    }

    /// The record that publishes the root on Bitcoin. It is the same every time.
    pub fn record(&self, key: &IdentityKey) -> Record {
        registry::record(&self.chain, self.depth, key, self.window, self.root())
    }

    /// Signs `block_hash` at `height`. **A second block at that height gives the key away.**
    ///
    /// Returns `None` if this tree belongs to another key or another window.
    pub fn vote(
        &self,
        key: &IdentityKey,
        height: ConsumerHeight,
        block_hash: BlockHash,
    ) -> Option<Vote> {
        if key.public() != self.validator || height.0 >> self.depth != self.window.0 {
            return None;
        }
        let signer = Signer::new(key, &self.chain);
        let message = vote::message(&self.chain, height, block_hash);
        let signature = signer.sign(height, message);
        let lowest = Levels::lowest(&signer, &self.chain, height);
        let path = lowest
            .path(height.0)
            .chain(self.upper.path(height.0 >> KEPT_FROM))
            .collect();
        // BIP-340 asks for this check: a faulty signature beside a right one would reveal the key.
        self.validator.verifies(message, &signature).then(|| Vote {
            format: 1,
            chain_id: self.chain.clone(),
            height,
            block_hash,
            validator: self.validator,
            signature,
            path,
        })
    }
}
