//! The fork choice: the paper's `OutputConsumerCh`, as a function of the valid blocks and the
//! confirmed Bitcoin chain.

use std::ops::ControlFlow;

use covenant_protocol::Height;

use super::board::Posted;
use super::tree::{Block, Tree};
use super::{Sighting, Stop, Term};
use crate::Registry;

/// The rules that the fork choice applies. Outside tests they are always [`Self::ALL`].
#[derive(Debug, Clone, Copy)]
pub(super) struct ChoiceRules {
    pub(super) timestamps: bool,
    pub(super) safe_stop_1: bool,
    pub(super) safe_stop_2: bool,
    pub(super) block_output: bool,
}

impl ChoiceRules {
    pub(super) const ALL: Self = Self {
        timestamps: true,
        safe_stop_1: true,
        safe_stop_2: true,
        block_output: true,
    };
}

/// The result of the fork choice.
pub(super) struct Choice<'a> {
    /// The canonical chain's last block.
    pub(super) tip: &'a Block,
    /// The timestamps that the canonical chain follows.
    pub(super) followed: Vec<Sighting>,
    /// The first period whose last block has no timestamp.
    pub(super) open: &'a Term,
    /// Why the canonical chain ends at `tip`, if a rule ends it there.
    pub(super) stop: Option<Stop>,
}

/// Returns the timestamps, confirmed or not, that a period's validators have signed for its
/// blocks. The paper calls these correct.
pub(super) fn correct_timestamps<'a>(
    tree: &Tree,
    term: &'a Term,
    registry: &'a Registry,
) -> impl Iterator<Item = &'a Posted> + use<'a> {
    registry
        .board()
        .within(tree.schedule.heights(term.period))
        .into_iter()
        .filter(move |posted| posted.has_quorum(term, registry))
}

/// Finds the canonical chain.
pub(super) fn choose<'a>(tree: &'a Tree, registry: &Registry, rules: ChoiceRules) -> Choice<'a> {
    let mut choice = Choice {
        tip: tree.root(),
        followed: Vec::new(),
        open: &tree.root().next,
        stop: None,
    };
    choice.stop = choice.advance(tree, registry, rules).break_value();
    choice
}

impl<'a> Choice<'a> {
    /// Moves the tip as far as the rules allow.
    fn advance(
        &mut self,
        tree: &'a Tree,
        registry: &Registry,
        rules: ChoiceRules,
    ) -> ControlFlow<Stop> {
        // The paper makes one pass over Bitcoin. Here each period has its own, so that a timestamp
        // which a miner puts before the previous period's is not lost.
        while rules.timestamps && self.follow_period(tree, registry, rules)? {}

        // The block output rule goes by the period's base, as in the paper's text. The paper's
        // listing goes by each block's own reference, which validators who have left could make
        // as fresh as they like.
        let too_late = self.too_late(tree);
        if rules.block_output && registry.confirmed_height() >= too_late {
            return ControlFlow::Break(Stop::Overdue {
                period: self.open.period,
                deadline: too_late.minus(1u32),
            });
        }
        self.follow_children(tree)
    }

    /// The first Bitcoin block in which a timestamp of the open period no longer counts: h + k_d.
    fn too_late(&self, tree: &Tree) -> Height {
        self.open.base.plus(tree.delays.timestamp())
    }

    /// Follows the open period's confirmed timestamps, of which the earlier wins. Returns whether
    /// one was for the period's last block, which opens the next period.
    fn follow_period(
        &mut self,
        tree: &'a Tree,
        registry: &Registry,
        rules: ChoiceRules,
    ) -> ControlFlow<Stop, bool> {
        let now = registry.confirmed_height();
        let too_late = self.too_late(tree);
        // A client that saw another chain has until h + k_d + k_f to post its own timestamp.
        let rivals_end = too_late.plus(tree.delays.inclusion);
        let timestamps: Vec<_> = correct_timestamps(tree, self.open, registry)
            .map(|posted| posted.seen)
            .filter(|seen| seen.posted_in <= now)
            .collect();

        for &timestamp in &timestamps {
            let is_late = rules.block_output && timestamp.posted_in >= too_late;
            if is_late || timestamp.height <= self.tip.height {
                continue;
            }
            let Some(block) = tree.get(timestamp.block_hash) else {
                if rules.safe_stop_1 {
                    return ControlFlow::Break(Stop::Unavailable { timestamp });
                }
                continue;
            };
            let extends_tip = tree.at(block, self.tip.height) == Some(self.tip.hash);
            if block.height != timestamp.height || !extends_tip {
                continue;
            }
            let is_rival = |other: &&Sighting| {
                let ours = tree.at(block, other.height);
                other.posted_in < rivals_end && ours.is_some_and(|ours| ours != other.block_hash)
            };
            if rules.safe_stop_2
                && now >= rivals_end
                && let Some(&rival) = timestamps.iter().find(is_rival)
            {
                return ControlFlow::Break(Stop::Mismatched { timestamp, rival });
            }
            self.tip = block;
            self.followed.push(timestamp);
            if tree.schedule.is_last(block.height) {
                self.open = &block.next;
                return ControlFlow::Continue(true);
            }
        }
        ControlFlow::Continue(false)
    }

    /// Follows the blocks above the last timestamp, for as long as there is one at each height.
    fn follow_children(&mut self, tree: &'a Tree) -> ControlFlow<Stop> {
        loop {
            match tree.children(self.tip)[..] {
                [] => return ControlFlow::Continue(()),
                [only] => self.tip = only,
                [first, second, ..] => {
                    return ControlFlow::Break(Stop::Fork {
                        height: first.height,
                        blocks: [first.hash, second.hash],
                    });
                }
            }
        }
    }
}
