//! The available and valid consumer blocks, and the validators of each period: the paper's
//! `IsValid` and `GetValidators`.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::OutPoint;
use covenant_protocol::{Height, Refusal, Tag, require};
use serde::{Deserialize, Serialize};

use super::{Delays, Period, Reference, Schedule};
use crate::{
    BlockHash, Consumer, ConsumerHeight, Holding, Registry, SetId, Stakes, ValidatorSet,
    VerifiedVote,
};

/// Stands for the parent of the first block that is voted on.
const GENESIS: BlockHash = BlockHash([0; 32]);

/// One period's validators.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Term {
    /// The period.
    pub period: Period,
    /// The highest Bitcoin block that earlier periods refer to.
    pub base: Height,
    /// The stake as of that block.
    pub stakes: Stakes,
    pub(super) id: SetId,
    /// The registered bonds that count at the base. A bond that has stopped counting never counts
    /// again, so the others are dropped.
    bonds: BTreeMap<OutPoint, Holding>,
}

impl Term {
    fn new<'a>(
        period: Period,
        base: Height,
        bonds: impl Iterator<Item = &'a Holding>,
        delays: Delays,
        registry: &Registry,
    ) -> Arc<Self> {
        let counts = |bond: &&Holding| {
            bond.counts(registry, base) && u32::from(bond.unbonding_blocks) >= delays.unbonding()
        };
        let bonds: BTreeMap<_, _> = bonds
            .filter(counts)
            .map(|bond| (bond.outpoint, bond.clone()))
            .collect();
        let stakes = Stakes::of(bonds.values(), registry, base);
        Arc::new(Self {
            period,
            base,
            id: stakes.id(&registry.consumer().chain_id),
            stakes,
            bonds,
        })
    }

    /// Whether this bond is part of the stake.
    pub fn holds(&self, bond: OutPoint) -> bool {
        self.bonds.contains_key(&bond)
    }

    /// Returns the validators with their roots for `height`.
    pub fn set(&self, registry: &Registry, height: ConsumerHeight) -> ValidatorSet {
        self.stakes
            .set(registry, registry.consumer().window(height))
    }
}

/// A block at the end of a period, below which nothing can change. A client begins at one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Anchor {
    /// Its height.
    pub height: ConsumerHeight,
    /// Its hash.
    pub block_hash: BlockHash,
    next: Term,
}

impl Anchor {
    /// Makes the anchor below a chain's first block. `bonds` are the schedule's genesis bonds,
    /// verified.
    pub fn genesis(
        schedule: &Schedule,
        bonds: &[Holding],
        registry: &Registry,
    ) -> Result<Self, Refusal> {
        let consumer = registry.consumer();
        let base = schedule.genesis_height;
        require!(
            base <= registry.confirmed_height(),
            ReferenceUnconfirmed,
            "the chain begins once Bitcoin block {base} is confirmed"
        );
        let next = Term::new(
            schedule.period(consumer.first_height),
            base,
            bonds.iter(),
            schedule.delays(consumer),
            registry,
        );
        Ok(Self {
            height: consumer.first_height.minus(1),
            block_hash: GENESIS,
            next: Arc::unwrap_or_clone(next),
        })
    }
}

/// A consumer block that is available.
#[derive(Debug, Clone)]
pub struct Candidate {
    /// Its height.
    pub height: ConsumerHeight,
    /// Its hash.
    pub block_hash: BlockHash,
    /// The block before it.
    pub parent: Option<BlockHash>,
    /// The references in it.
    pub references: Vec<Reference>,
    /// The bonds that it registers, each verified with its funding.
    pub registered: Vec<Holding>,
}

impl Candidate {
    fn check_quorum(
        &self,
        votes: &[VerifiedVote],
        term: &Term,
        registry: &Registry,
    ) -> Result<(), Refusal> {
        let height = self.height;
        let hash = self.block_hash;
        let signers = votes
            .iter()
            .filter(|vote| vote.height == height && vote.block_hash == hash)
            .map(|vote| vote.validator);
        let set = term.set(registry, height);
        require!(
            set.is_quorum(registry.consumer(), signers),
            NoQuorum,
            "block {hash} at height {height} lacks a quorum of period {}",
            term.period
        );
        Ok(())
    }

    /// Returns the highest Bitcoin block that this block or an ancestor refers to. Refuses a
    /// reference to a block that is not confirmed.
    fn reference_after(&self, parent: &Block, registry: &Registry) -> Result<Height, Refusal> {
        let chain = &registry.consumer().chain_id;
        let mut reference = parent.reference;
        for block in Reference::decided(&self.references, chain, &parent.next.stakes) {
            require!(
                registry.is_confirmed(block),
                ReferenceUnconfirmed,
                "block {} at height {} refers to Bitcoin block {} at {}, which is not confirmed here",
                self.block_hash,
                self.height,
                block.hash,
                block.height
            );
            reference = reference.max(block.height);
        }
        Ok(reference)
    }
}

/// A valid block.
#[derive(Debug, Clone)]
pub(super) struct Block {
    pub(super) height: ConsumerHeight,
    pub(super) hash: BlockHash,
    parent: Option<BlockHash>,
    children: Vec<BlockHash>,
    /// The highest Bitcoin block that its chain refers to.
    pub(super) reference: Height,
    registered: Vec<Holding>,
    /// The validators who signed the block. An anchor does not keep them, and has `next` here.
    pub(super) term: Arc<Term>,
    /// The validators who sign its children.
    pub(super) next: Arc<Term>,
}

/// The anchor, which is the root, and every valid block above it.
#[derive(Debug, Clone)]
pub(super) struct Tree {
    pub(super) schedule: Schedule,
    pub(super) delays: Delays,
    root: BlockHash,
    blocks: BTreeMap<BlockHash, Block>,
}

impl Tree {
    pub(super) fn new(consumer: &Consumer, schedule: &Schedule, anchor: Anchor) -> Self {
        let hash = anchor.block_hash;
        let next = Arc::new(anchor.next);
        let root = Block {
            height: anchor.height,
            hash,
            parent: None,
            children: Vec::new(),
            reference: next.base,
            registered: Vec::new(),
            term: Arc::clone(&next),
            next,
        };
        Self {
            schedule: schedule.clone(),
            delays: schedule.delays(consumer),
            root: hash,
            blocks: [(hash, root)].into(),
        }
    }

    pub(super) fn root(&self) -> &Block {
        &self.blocks[&self.root]
    }

    pub(super) fn anchor(&self) -> Anchor {
        Anchor {
            height: self.root().height,
            block_hash: self.root,
            next: Term::clone(&self.root().next),
        }
    }

    pub(super) fn get(&self, hash: BlockHash) -> Option<&Block> {
        self.blocks.get(&hash)
    }

    pub(super) fn children(&self, block: &Block) -> Vec<&Block> {
        block
            .children
            .iter()
            .map(|hash| &self.blocks[hash])
            .collect()
    }

    /// Returns `block` and its ancestors, back to the anchor.
    pub(super) fn ancestry<'a>(&'a self, block: &'a Block) -> impl Iterator<Item = &'a Block> {
        std::iter::successors(Some(block), |block| self.get(block.parent?))
    }

    /// Returns the block at `height` in the chain that ends with `block`.
    pub(super) fn at(&self, block: &Block, height: ConsumerHeight) -> Option<BlockHash> {
        self.ancestry(block)
            .find(|block| block.height == height)
            .map(|block| block.hash)
    }

    /// Returns the bonds that `block`'s chain has registered, and that may still count.
    pub(super) fn registered<'a>(&'a self, block: &'a Block) -> impl Iterator<Item = &'a Holding> {
        // The term holds those of all earlier periods.
        let in_this_period = self
            .ancestry(block)
            .take_while(|earlier| earlier.term.period == block.next.period)
            .flat_map(|earlier| &earlier.registered);
        block.next.bonds.values().chain(in_this_period)
    }

    /// Adds the block if it is valid: its parent is valid, its period's validators have signed it,
    /// and the Bitcoin blocks that it refers to are confirmed.
    pub(super) fn add(
        &mut self,
        candidate: Candidate,
        votes: &[VerifiedVote],
        registry: &Registry,
    ) -> Result<(), Refusal> {
        let height = candidate.height;
        let hash = candidate.block_hash;
        if self.blocks.contains_key(&hash) {
            return Ok(());
        }
        let parent = self.parent_of(&candidate, registry.consumer())?;
        let term = Arc::clone(&parent.next);
        candidate.check_quorum(votes, &term, registry)?;
        let reference = candidate.reference_after(parent, registry)?;

        // Above the reference, clients may still see different Bitcoin blocks.
        let agreed = registry.consumer().start_height..=reference;
        let mut registered = candidate.registered;
        registered.retain(|bond| {
            bond.funded
                .is_some_and(|funded| agreed.contains(&funded.height))
        });

        let next = if self.schedule.is_last(height) {
            let period = self.schedule.period(height.next());
            let bonds = self.registered(parent).chain(&registered);
            Term::new(period, reference, bonds, self.delays, registry)
        } else {
            Arc::clone(&term)
        };
        let parent = parent.hash;
        if let Some(parent) = self.blocks.get_mut(&parent) {
            parent.children.push(hash);
        }
        let block = Block {
            height,
            hash,
            parent: Some(parent),
            children: Vec::new(),
            reference,
            registered,
            term,
            next,
        };
        self.blocks.insert(hash, block);
        Ok(())
    }

    fn parent_of(&self, candidate: &Candidate, consumer: &Consumer) -> Result<&Block, Refusal> {
        let height = candidate.height;
        let hash = candidate.block_hash;
        // The first block that is voted on may have a parent, but not one that has votes.
        let parent = if height == consumer.first_height {
            Some(GENESIS)
        } else {
            candidate.parent
        };
        match parent.and_then(|parent| self.get(parent)) {
            Some(parent) if parent.height.next() == height => Ok(parent),
            _ => Err(Refusal::new(
                Tag::NotFound,
                format!("the parent of block {hash} at height {height} is not a valid block here"),
            )),
        }
    }

    /// Forgets all but `root` and its descendants.
    pub(super) fn move_root(&mut self, root: BlockHash) {
        let mut old_blocks = std::mem::take(&mut self.blocks);
        let mut to_keep = vec![root];
        while let Some(block) = to_keep.pop().and_then(|hash| old_blocks.remove(&hash)) {
            to_keep.extend(&block.children);
            self.blocks.insert(block.hash, block);
        }
        self.root = root;
    }
}
