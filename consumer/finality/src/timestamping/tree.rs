//! The available and valid consumer blocks, and the validators of each period: the paper's `IsValid` and
//! `GetValidators`.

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
    /// The registered bonds that count there. One that does not never will again.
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

    /// With their roots for `height`.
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
    /// The one before a chain's first block. `bonds` are the schedule's own, verified.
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

#[derive(Debug, Clone)]
pub(super) struct Block {
    pub(super) height: ConsumerHeight,
    pub(super) hash: BlockHash,
    parent: Option<BlockHash>,
    children: Vec<BlockHash>,
    /// The highest Bitcoin block that its chain refers to.
    pub(super) reference: Height,
    registered: Vec<Holding>,
    /// Who signed it. The anchor's is not kept.
    pub(super) term: Arc<Term>,
    /// Who signs its children.
    pub(super) next: Arc<Term>,
}

#[derive(Debug, Clone)]
pub(super) struct Tree {
    pub(super) schedule: Schedule,
    pub(super) delays: Delays,
    root: BlockHash,
    blocks: BTreeMap<BlockHash, Block>,
}

impl Tree {
    pub(super) fn new(
        consumer: &Consumer,
        schedule: &Schedule,
        Anchor {
            height,
            block_hash: hash,
            next,
        }: Anchor,
    ) -> Self {
        let next = Arc::new(next);
        let root = Block {
            height,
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

    /// From `block` back to the anchor.
    pub(super) fn ancestry<'a>(&'a self, block: &'a Block) -> impl Iterator<Item = &'a Block> {
        std::iter::successors(Some(block), |block| self.get(block.parent?))
    }

    /// The block at `height` in the chain that ends with `block`.
    pub(super) fn at(&self, block: &Block, height: ConsumerHeight) -> Option<BlockHash> {
        self.ancestry(block)
            .find(|block| block.height == height)
            .map(|block| block.hash)
    }

    /// The bonds that `block`'s chain has registered, and that may still count.
    pub(super) fn registered<'a>(&'a self, block: &'a Block) -> impl Iterator<Item = &'a Holding> {
        let since = self
            .ancestry(block)
            .take_while(|earlier| earlier.term.period == block.next.period);
        block
            .next
            .bonds
            .values()
            .chain(since.flat_map(|block| &block.registered))
    }

    /// Adds the block if it is valid: its parent is, its period's validators have signed it, and what it refers to is
    /// confirmed.
    pub(super) fn add(
        &mut self,
        candidate: Candidate,
        votes: &[VerifiedVote],
        registry: &Registry,
    ) -> Result<(), Refusal> {
        let consumer = registry.consumer();
        let Candidate {
            height,
            block_hash: hash,
            parent,
            references,
            mut registered,
        } = candidate;
        if self.blocks.contains_key(&hash) {
            return Ok(());
        }
        let parent = if height == consumer.first_height {
            Some(GENESIS)
        } else {
            parent
        };
        let parent = parent
            .and_then(|parent| self.get(parent))
            .filter(|parent| parent.height.next() == height);
        let parent = parent.ok_or_else(|| {
            Refusal::new(
                Tag::NotFound,
                format!("the parent of block {hash} at height {height} is not a valid block here"),
            )
        })?;

        let term = Arc::clone(&parent.next);
        let signers = votes
            .iter()
            .filter(|vote| (vote.height, vote.block_hash) == (height, hash))
            .map(|vote| vote.validator);
        require!(
            term.set(registry, height).is_quorum(consumer, signers),
            NoQuorum,
            "block {hash} at height {height} lacks a quorum of period {}",
            term.period
        );

        let mut reference = parent.reference;
        for block in Reference::decided(&references, &consumer.chain_id, &term.stakes) {
            require!(
                registry.is_confirmed(block),
                ReferenceUnconfirmed,
                "block {hash} at height {height} refers to Bitcoin block {} at {}, which is not confirmed here",
                block.hash,
                block.height
            );
            reference = reference.max(block.height);
        }
        // Above the reference, clients may still see different Bitcoin blocks.
        registered.retain(|bond| {
            bond.funded
                .is_some_and(|funded| (consumer.start_height..=reference).contains(&funded.height))
        });

        let next = if self.schedule.is_last(height) {
            Term::new(
                self.schedule.period(height.next()),
                reference,
                self.registered(parent).chain(&registered),
                self.delays,
                registry,
            )
        } else {
            Arc::clone(&term)
        };
        let parent = parent.hash;
        self.blocks
            .entry(parent)
            .and_modify(|parent| parent.children.push(hash));
        self.blocks.insert(
            hash,
            Block {
                height,
                hash,
                parent: Some(parent),
                children: Vec::new(),
                reference,
                registered,
                term,
                next,
            },
        );
        Ok(())
    }

    /// Forgets all but `root` and its descendants.
    pub(super) fn move_root(&mut self, root: BlockHash) {
        let mut before = std::mem::take(&mut self.blocks);
        let mut due = vec![root];
        while let Some(block) = due.pop().and_then(|hash| before.remove(&hash)) {
            due.extend(&block.children);
            self.blocks.insert(block.hash, block);
        }
        self.root = root;
    }
}
