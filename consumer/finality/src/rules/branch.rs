//! Which of the CometBFT node's blocks go to the fork choice, on a chain with timestamps.

use std::sync::Arc;

use covenant_protocol::{BlockRef, Refusal, Tag};

use super::quorum::quorums;
use crate::timestamping::{Candidate, Client, Output, Standing, Term};
use crate::{BlockHash, ConsumerHeight, Header, Registry, VerifiedVote, Vote};

/// A client, and how far it has read the branch that its CometBFT node is on.
#[derive(Debug, Clone)]
pub struct Branch {
    client: Client,
    /// The last valid block of the branch. The client always holds it.
    tip: (ConsumerHeight, BlockHash),
    /// The tips of both chains when the fork choice last ran, and its answer.
    chosen: Option<((BlockHash, Option<BlockRef>), Standing)>,
}

/// The block after a branch's tip, which is worth asking the CometBFT node for.
#[derive(Debug, Clone)]
pub struct Wanted {
    /// The block's height.
    pub height: ConsumerHeight,
    /// The validators that sign it.
    pub term: Arc<Term>,
    /// The blocks at that height for which the node holds a quorum.
    signed: Vec<BlockHash>,
    awaits_block: bool,
}

impl Wanted {
    /// Returns those of `votes` that count for `block` at this height.
    pub fn count(
        &self,
        votes: impl IntoIterator<Item = Vote>,
        block: BlockHash,
        registry: &Registry,
    ) -> Vec<VerifiedVote> {
        votes
            .into_iter()
            .filter(|vote| vote.height == self.height && vote.block_hash == block)
            .filter(|vote| self.term.stakes.0.contains_key(&vote.validator))
            .filter_map(|vote| registry.verify(vote).ok())
            .collect()
    }
}

/// How the CometBFT node's block fits a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// It follows the tip, and has a quorum.
    Signed,
    /// It follows the tip, and may lead to the timestamped block that is missing. Peers may have
    /// its votes.
    LacksVotes,
    /// It follows the tip, but only another block has a quorum.
    Outvoted,
    /// It does not follow the tip. The branch has gone back to the anchor, to read the node's
    /// blocks from there.
    Rewound,
    /// It does not follow the anchor, so the CometBFT node is not on the timestamped chain.
    OffChain,
}

/// What a run of the fork choice has changed.
#[derive(Debug, Clone)]
pub struct Update {
    /// The blocks that have become final, in order.
    pub outputs: Vec<Output>,
    /// Whether the client has a later anchor, which must be stored with those blocks.
    pub anchor_moved: bool,
    /// Where the client stands.
    pub standing: Standing,
}

impl Branch {
    /// A branch that begins at the client's anchor.
    pub fn new(client: Client) -> Self {
        Self {
            tip: client.root(),
            client,
            chosen: None,
        }
    }

    /// The client.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The height and hash of the branch's last valid block.
    pub fn tip(&self) -> (ConsumerHeight, BlockHash) {
        self.tip
    }

    /// Decides whether to fetch the block after the tip, given the `votes` at its height. Without a
    /// quorum it is fetched only if the fork choice `awaits_block`.
    pub fn wanted(
        &self,
        votes: &[Vote],
        awaits_block: bool,
        registry: &Registry,
    ) -> Option<Wanted> {
        let (tip_height, tip_hash) = self.tip;
        let height = tip_height.next();
        let term = self.client.term_after(tip_hash)?;
        // Every vote counts here, even by an exposed key, since all clients must count alike.
        let signed = quorums(registry.consumer(), &term.set(registry, height), votes);
        (awaits_block || !signed.is_empty()).then(|| Wanted {
            height,
            term: Arc::clone(term),
            signed,
            awaits_block,
        })
    }

    /// Takes the CometBFT node's header at the `wanted` height.
    pub fn handle_header(&mut self, wanted: &Wanted, header: &Header, registry: &Registry) -> Fit {
        // The parent of the first block that is voted on is taken on trust.
        let is_first = wanted.height <= registry.consumer().first_height;
        if !is_first && header.parent() != Some(self.tip.1) {
            if self.tip == self.client.root() {
                return Fit::OffChain;
            }
            self.tip = self.client.root();
            return Fit::Rewound;
        }
        if wanted.signed.contains(&header.hash()) {
            Fit::Signed
        } else if wanted.awaits_block {
            Fit::LacksVotes
        } else {
            Fit::Outvoted
        }
    }

    /// Makes `block` the tip if it is valid. Returns false if it only lacks votes, which may still
    /// come.
    pub fn handle_block(
        &mut self,
        block: Candidate,
        votes: &[VerifiedVote],
        registry: &Registry,
    ) -> Result<bool, Refusal> {
        let tip = (block.height, block.block_hash);
        match self.client.add(block, votes, registry) {
            Ok(()) => {
                self.tip = tip;
                Ok(true)
            }
            Err(refusal) if refusal.tag == Tag::NoQuorum => Ok(false),
            Err(refusal) => Err(refusal),
        }
    }

    /// The fork choice's last answer, if neither chain's tip has changed since.
    pub fn standing(&self, registry: &Registry) -> Option<Standing> {
        let (tips, standing) = self.chosen?;
        (tips == self.tips(registry)).then_some(standing)
    }

    /// Runs the fork choice.
    pub fn update(&mut self, registry: &Registry) -> Update {
        let anchor = self.client.root();
        let (outputs, standing) = self.client.update(registry);
        // A later anchor drops every block that does not descend from it.
        if self.client.term_after(self.tip.1).is_none() {
            self.tip = self.client.root();
        }
        self.chosen = Some((self.tips(registry), standing));
        Update {
            outputs,
            anchor_moved: self.client.root() != anchor,
            standing,
        }
    }

    fn tips(&self, registry: &Registry) -> (BlockHash, Option<BlockRef>) {
        (self.tip.1, registry.block(registry.height()))
    }
}
