//! A client's ledger, which only grows, and the timestamps that it owes to others.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bitcoin::OutPoint;
use covenant_protocol::{Height, Refusal};
use serde::{Deserialize, Serialize};

use super::choice::{Choice, choose, correct};
use super::tree::{Block, Tree};
use super::{Anchor, Candidate, Period, Rule, Schedule, Sighting, Stop, Term};
use crate::{BlockHash, Consumer, ConsumerHeight, Registry, VerifiedVote};

/// A block for the ledger.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Output {
    /// Its height.
    pub height: ConsumerHeight,
    /// Its hash.
    pub block_hash: BlockHash,
    /// Its period's validators.
    pub term: Arc<Term>,
}

/// Where a client stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    /// The period of the canonical chain's next block.
    pub period: Period,
    /// The Bitcoin block that decides its validators.
    pub base_height: Height,
    /// The highest Bitcoin block that the chain refers to.
    pub reference_height: Height,
    /// The last consumer block with a confirmed timestamp.
    pub timestamped_height: ConsumerHeight,
    /// The last Bitcoin block in which the next period's timestamp counts.
    pub deadline: Height,
    /// What holds the client back.
    pub stop: Option<Stop>,
}

/// One client of a chain with timestamps.
#[derive(Debug, Clone)]
pub struct Client {
    tree: Tree,
    /// What it has output above the anchor.
    ledger: VecDeque<BlockHash>,
    without: Option<Rule>,
}

impl Client {
    /// One that has output `anchor`, and then `ledger`. It holds none of those blocks yet.
    pub fn new(
        consumer: &Consumer,
        schedule: &Schedule,
        anchor: Anchor,
        ledger: Vec<BlockHash>,
    ) -> Self {
        Self {
            tree: Tree::new(consumer, schedule, anchor),
            ledger: ledger.into(),
            without: None,
        }
    }

    #[doc(hidden)]
    pub fn take_out(&mut self, rule: Rule) {
        self.without = Some(rule);
    }

    /// What to begin with after a restart.
    pub fn anchor(&self) -> Anchor {
        self.tree.anchor()
    }

    /// The anchor's height and hash.
    pub fn root(&self) -> (ConsumerHeight, BlockHash) {
        (self.tree.root().height, self.tree.root().hash)
    }

    /// Who signs the children of `block`, if that is valid here.
    pub fn term_after(&self, block: BlockHash) -> Option<&Arc<Term>> {
        self.tree.get(block).map(|block| &block.next)
    }

    /// The highest Bitcoin block that the chain of `block` refers to.
    pub fn reference(&self, block: BlockHash) -> Option<Height> {
        self.tree.get(block).map(|block| block.reference)
    }

    /// The bonds that the chain of `block` has registered.
    pub fn registered(&self, block: BlockHash) -> BTreeSet<OutPoint> {
        self.tree
            .get(block)
            .into_iter()
            .flat_map(|block| self.tree.registered(block))
            .map(|bond| bond.outpoint)
            .collect()
    }

    /// Takes a block if it is valid. One that is refused may be offered again.
    pub fn add(
        &mut self,
        block: Candidate,
        votes: &[VerifiedVote],
        registry: &Registry,
    ) -> Result<(), Refusal> {
        self.tree.add(block, votes, registry)
    }

    fn ledger_height(&self) -> ConsumerHeight {
        self.tree.root().height.plus(self.ledger.len() as u64)
    }

    fn output_at(&self, height: ConsumerHeight) -> Option<BlockHash> {
        self.ledger
            .get(usize::try_from(height.0.checked_sub(self.tree.root().height.next().0)?).ok()?)
            .copied()
    }

    /// The canonical blocks above the anchor, in order.
    fn canonical<'a>(&'a self, choice: &Choice<'a>) -> Vec<&'a Block> {
        let mut blocks: Vec<_> = self
            .tree
            .ancestry(choice.chain)
            .take_while(|block| block.height > self.tree.root().height)
            .collect();
        blocks.reverse();
        blocks
    }

    /// The followed timestamps that are k_d + k_f deep. Whoever has output another chain has had time to say so.
    fn aged<'a>(
        &self,
        choice: &'a Choice<'_>,
        registry: &Registry,
    ) -> impl DoubleEndedIterator<Item = &'a Sighting> + use<'a> {
        let now = registry.confirmed_height();
        let age = self.tree.delays.timestamp() + u32::from(self.tree.delays.inclusion);
        let old = choice
            .followed
            .iter()
            .take_while(|seen| {
                seen.posted_in
                    .max(self.tree.schedule.genesis_height)
                    .plus(age)
                    <= now
            })
            .count();
        choice.followed[..old].iter()
    }

    /// Runs the fork choice, and returns the blocks that it adds to the ledger.
    pub fn update(&mut self, registry: &Registry) -> (Vec<Output>, Standing) {
        let choice = choose(&self.tree, registry, self.without);
        let canonical = self.canonical(&choice);
        let overruled = canonical
            .iter()
            .zip(&self.ledger)
            .find(|(block, output)| block.hash != **output);
        let overruled = overruled.map(|(block, &output)| Stop::Overruled {
            height: block.height,
            output,
            canonical: block.hash,
        });
        let standing = Standing {
            period: choice.chain.next.period,
            base_height: choice.chain.next.base,
            reference_height: choice.chain.reference,
            timestamped_height: choice
                .followed
                .last()
                .map_or(self.tree.root().height, |seen| seen.height),
            deadline: choice.open.base.plus(self.tree.delays.timestamp() - 1),
            stop: overruled.or(choice.stop),
        };
        if overruled.is_some() {
            return (Vec::new(), standing);
        }
        let output = |block: &&Block| Output {
            height: block.height,
            block_hash: block.hash,
            term: Arc::clone(&block.term),
        };
        let outputs: Vec<_> = canonical
            .iter()
            .skip(self.ledger.len())
            .map(output)
            .collect();
        let settled = self
            .aged(&choice, registry)
            .rfind(|seen| self.tree.schedule.is_last(seen.height))
            .copied();
        self.ledger
            .extend(outputs.iter().map(|output| output.block_hash));
        if let Some(Sighting {
            height, block_hash, ..
        }) = settled
        {
            (self.tree.root().height.0..height.0).for_each(|_| _ = self.ledger.pop_front());
            self.tree.move_root(block_hash);
        }
        (outputs, standing)
    }

    /// The periods' last blocks that have no timestamp yet, each with the last Bitcoin block in which one counts.
    pub fn due(&self, registry: &Registry) -> Vec<(ConsumerHeight, Height)> {
        let last = self
            .ledger
            .iter()
            .filter_map(|&hash| self.tree.get(hash))
            .filter(|block| self.tree.schedule.is_last(block.height));
        last.filter(|block| {
            !correct(&self.tree, &block.term, registry)
                .any(|posted| posted.seen.block_hash == block.hash)
        })
        .map(|block| {
            (
                block.height,
                block.term.base.plus(self.tree.delays.timestamp() - 1),
            )
        })
        .filter(|&(_, deadline)| registry.height() < deadline)
        .collect()
    }

    /// The heights for which it owes an emergency timestamp when it stops or goes offline: all of its ledger after
    /// the last timestamp that is k_d + k_f deep. Those most likely to meet a rival come first: where Bitcoin shows
    /// one, then the ledger's end and the periods' ends, and then the newest.
    pub fn owed(&self, registry: &Registry) -> Vec<ConsumerHeight> {
        let choice = choose(&self.tree, registry, self.without);
        let after = self
            .aged(&choice, registry)
            .next_back()
            .map_or(self.tree.root().height, |seen| seen.height);
        let last = self.ledger_height();
        let ends = self
            .ledger
            .iter()
            .filter_map(|&hash| self.tree.get(hash))
            .filter(|block| self.tree.schedule.is_last(block.height));
        let terms = [self.tree.root()]
            .into_iter()
            .chain(ends)
            .map(|block| &block.next);
        let contested: BTreeSet<_> = terms
            .flat_map(|term| correct(&self.tree, term, registry))
            .filter(|posted| {
                self.output_at(posted.seen.height)
                    .is_some_and(|ours| ours != posted.seen.block_hash)
            })
            .map(|posted| posted.seen.height)
            .collect();
        let mut heights: Vec<_> = (after.next().0..=last.0).map(ConsumerHeight).collect();
        heights.sort_by_key(|&height| {
            Reverse((
                contested.contains(&height),
                height == last || self.tree.schedule.is_last(height),
                height,
            ))
        });
        heights
    }
}
