//! A client's ledger, which only grows, and the timestamps that it owes to others.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bitcoin::OutPoint;
use covenant_protocol::{Height, Refusal};
use serde::{Deserialize, Serialize};

use super::choice::{Choice, ChoiceRules, choose, correct_timestamps};
use super::tree::{Block, Tree};
use super::{Anchor, Candidate, Period, Schedule, Sighting, Stop, Term};
use crate::{BlockHash, Consumer, ConsumerHeight, Registry, VerifiedVote};

/// A block that a client adds to its ledger.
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
    /// The blocks that the client has output above the anchor.
    ledger: VecDeque<BlockHash>,
    #[cfg(feature = "take-out")]
    pub(super) rules: ChoiceRules,
}

impl Client {
    /// Makes a client that has output `anchor`, and then `ledger`. The blocks of `ledger` must be
    /// [added](Self::add) again.
    pub fn new(
        consumer: &Consumer,
        schedule: &Schedule,
        anchor: Anchor,
        ledger: Vec<BlockHash>,
    ) -> Self {
        Self {
            tree: Tree::new(consumer, schedule, anchor),
            ledger: ledger.into(),
            #[cfg(feature = "take-out")]
            rules: ChoiceRules::ALL,
        }
    }

    /// Returns the anchor to store, and to begin with after a restart.
    pub fn anchor(&self) -> Anchor {
        self.tree.anchor()
    }

    /// Returns the anchor's height and hash.
    pub fn root(&self) -> (ConsumerHeight, BlockHash) {
        let root = self.tree.root();
        (root.height, root.hash)
    }

    /// Returns the validators who sign the children of `block`, if that block is valid here.
    pub fn term_after(&self, block: BlockHash) -> Option<&Arc<Term>> {
        self.tree.get(block).map(|block| &block.next)
    }

    /// Returns the highest Bitcoin block that the chain of `block` refers to.
    pub fn reference(&self, block: BlockHash) -> Option<Height> {
        self.tree.get(block).map(|block| block.reference)
    }

    /// Returns the bonds that the chain of `block` has registered.
    pub fn registered(&self, block: BlockHash) -> BTreeSet<OutPoint> {
        let Some(block) = self.tree.get(block) else {
            return BTreeSet::new();
        };
        let bonds = self.tree.registered(block);
        bonds.map(|bond| bond.outpoint).collect()
    }

    /// Takes a block if it is valid. A block that is refused may be offered again.
    pub fn add(
        &mut self,
        block: Candidate,
        votes: &[VerifiedVote],
        registry: &Registry,
    ) -> Result<(), Refusal> {
        self.tree.add(block, votes, registry)
    }

    /// Runs the fork choice, and returns the blocks that it adds to the ledger.
    pub fn update(&mut self, registry: &Registry) -> (Vec<Output>, Standing) {
        let choice = self.choose(registry);
        let canonical = self.canonical(&choice);
        let mut standing = self.standing(&choice);
        // A ledger is never taken back, so a client that has output another chain stops.
        if let Some(overruled) = self.overruled(&canonical) {
            standing.stop = Some(overruled);
            return (Vec::new(), standing);
        }
        let new_anchor = self
            .settled(&choice, registry)
            .iter()
            .rfind(|seen| self.tree.schedule.is_last(seen.height))
            .copied();

        let mut outputs = Vec::new();
        for block in canonical.iter().skip(self.ledger.len()) {
            outputs.push(Output {
                height: block.height,
                block_hash: block.hash,
                term: Arc::clone(&block.term),
            });
        }
        self.ledger
            .extend(outputs.iter().map(|output| output.block_hash));
        if let Some(anchor) = new_anchor {
            for _ in self.tree.root().height.0..anchor.height.0 {
                self.ledger.pop_front();
            }
            self.tree.move_root(anchor.block_hash);
        }
        (outputs, standing)
    }

    /// Returns the periods' last blocks that have no timestamp yet, each with the last Bitcoin
    /// block in which a timestamp counts.
    pub fn due(&self, registry: &Registry) -> Vec<(ConsumerHeight, Height)> {
        let mut due = Vec::new();
        for block in self.period_ends() {
            let is_timestamped = correct_timestamps(&self.tree, &block.term, registry)
                .any(|posted| posted.seen.block_hash == block.hash);
            let deadline = self.deadline(&block.term);
            if !is_timestamped && registry.height() < deadline {
                due.push((block.height, deadline));
            }
        }
        due
    }

    /// Returns the heights for which the client owes an emergency timestamp when it stops or goes
    /// offline: all of its ledger after the last timestamp that is k_d + k_f deep.
    ///
    /// The heights most likely to meet a rival come first: those where Bitcoin shows one, then the
    /// ledger's end and the periods' ends, and then the newest.
    pub fn owed(&self, registry: &Registry) -> Vec<ConsumerHeight> {
        let choice = self.choose(registry);
        let root = self.tree.root().height;
        let last_settled = self.settled(&choice, registry).last();
        let first = last_settled.map_or(root, |seen| seen.height).next();
        let last = root.plus(self.ledger.len() as u64);
        let contested = self.contested(registry);

        let mut heights: Vec<_> = (first.0..=last.0).map(ConsumerHeight).collect();
        heights.sort_by_key(|&height| {
            let is_an_end = height == last || self.tree.schedule.is_last(height);
            Reverse((contested.contains(&height), is_an_end, height))
        });
        heights
    }

    fn choose(&self, registry: &Registry) -> Choice<'_> {
        #[cfg(feature = "take-out")]
        let rules = self.rules;
        #[cfg(not(feature = "take-out"))]
        let rules = ChoiceRules::ALL;
        choose(&self.tree, registry, rules)
    }

    /// Returns the last Bitcoin block in which a timestamp of this period counts.
    fn deadline(&self, term: &Term) -> Height {
        term.base.plus(self.tree.delays.timestamp() - 1)
    }

    fn standing(&self, choice: &Choice<'_>) -> Standing {
        let last_timestamped = choice.followed.last().map(|seen| seen.height);
        Standing {
            period: choice.tip.next.period,
            base_height: choice.tip.next.base,
            reference_height: choice.tip.reference,
            timestamped_height: last_timestamped.unwrap_or(self.tree.root().height),
            deadline: self.deadline(choice.open),
            stop: choice.stop,
        }
    }

    /// Returns the canonical blocks above the anchor, in order.
    fn canonical<'a>(&'a self, choice: &Choice<'a>) -> Vec<&'a Block> {
        let mut blocks: Vec<_> = self
            .tree
            .ancestry(choice.tip)
            .take_while(|block| block.height > self.tree.root().height)
            .collect();
        blocks.reverse();
        blocks
    }

    /// Finds the first height at which the canonical chain differs from the ledger.
    fn overruled(&self, canonical: &[&Block]) -> Option<Stop> {
        let mut pairs = canonical.iter().zip(&self.ledger);
        let (block, &output) = pairs.find(|(block, output)| block.hash != **output)?;
        Some(Stop::Overruled {
            height: block.height,
            output,
            canonical: block.hash,
        })
    }

    /// Returns the followed timestamps that are k_d + k_f deep. Whoever has output another chain
    /// has had time to say so.
    fn settled<'a>(&self, choice: &'a Choice<'_>, registry: &Registry) -> &'a [Sighting] {
        let depth = self.tree.delays.timestamp() + u32::from(self.tree.delays.inclusion);
        let is_settled = |seen: &&Sighting| {
            // No client runs before the genesis block, so an earlier timestamp ages from there.
            let since = seen.posted_in.max(self.tree.schedule.genesis_height);
            since.plus(depth) <= registry.confirmed_height()
        };
        let count = choice.followed.iter().take_while(is_settled).count();
        &choice.followed[..count]
    }

    /// Returns the ledger's blocks that end a period.
    fn period_ends(&self) -> impl Iterator<Item = &Block> {
        self.ledger
            .iter()
            .filter_map(|&hash| self.tree.get(hash))
            .filter(|block| self.tree.schedule.is_last(block.height))
    }

    /// Returns the heights at which a correct timestamp names another block than the ledger has.
    fn contested(&self, registry: &Registry) -> BTreeSet<ConsumerHeight> {
        let mut heights = BTreeSet::new();
        for end in std::iter::once(self.tree.root()).chain(self.period_ends()) {
            for posted in correct_timestamps(&self.tree, &end.next, registry) {
                let ours = self.output_at(posted.seen.height);
                if ours.is_some_and(|ours| ours != posted.seen.block_hash) {
                    heights.insert(posted.seen.height);
                }
            }
        }
        heights
    }

    fn output_at(&self, height: ConsumerHeight) -> Option<BlockHash> {
        let first = self.tree.root().height.next();
        let index = usize::try_from(height.0.checked_sub(first.0)?).ok()?;
        self.ledger.get(index).copied()
    }
}
