//! The fork choice: the paper's `OutputConsumerCh`, as a function of the valid blocks and the confirmed Bitcoin chain.

use super::board::Posted;
use super::tree::{Block, Tree};
use super::{Rule, Sighting, Stop, Term};
use crate::Registry;

pub(super) struct Choice<'a> {
    /// The canonical chain's last block.
    pub(super) chain: &'a Block,
    /// The timestamps that it follows.
    pub(super) followed: Vec<Sighting>,
    /// The first period whose last block has none.
    pub(super) open: &'a Term,
    pub(super) stop: Option<Stop>,
}

/// The timestamps, confirmed or not, that the validators of a period have signed for its blocks.
pub(super) fn correct<'a>(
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

pub(super) fn choose<'a>(tree: &'a Tree, registry: &Registry, without: Option<Rule>) -> Choice<'a> {
    let applies = |rule| without != Some(rule) && without != Some(Rule::Timestamps);
    let now = registry.confirmed_height();
    let k_d = tree.delays.timestamp();
    let k_f = tree.delays.inclusion;
    let mut choice = Choice {
        chain: tree.root(),
        followed: Vec::new(),
        open: &tree.root().next,
        stop: None,
    };

    // The paper makes one pass. Here each period has its own, so that a timestamp which a miner puts before the
    // previous period's is not lost.
    'periods: while applies(Rule::Timestamps) {
        let h = choice.open.base;
        let in_time = h.plus(k_d);
        let vicinity = h.plus(k_d).plus(k_f);
        let timestamps: Vec<_> = correct(tree, choice.open, registry)
            .map(|posted| posted.seen)
            .filter(|seen| seen.posted_in <= now)
            .collect();
        // Earlier wins.
        for &timestamp in &timestamps {
            if timestamp.height <= choice.chain.height
                || (timestamp.posted_in >= in_time && applies(Rule::BlockOutput))
            {
                continue;
            }
            let Some(block) = tree.get(timestamp.block_hash) else {
                if applies(Rule::SafeStop1) {
                    return Choice {
                        stop: Some(Stop::Unavailable { timestamp }),
                        ..choice
                    };
                }
                continue;
            };
            if block.height != timestamp.height
                || tree.at(block, choice.chain.height) != Some(choice.chain.hash)
            {
                continue;
            }
            let conflicts = |other: &&Sighting| {
                other.posted_in < vicinity
                    && tree
                        .at(block, other.height)
                        .is_some_and(|ours| ours != other.block_hash)
            };
            if now >= vicinity
                && applies(Rule::SafeStop2)
                && let Some(&rival) = timestamps.iter().find(conflicts)
            {
                return Choice {
                    stop: Some(Stop::Mismatched { timestamp, rival }),
                    ..choice
                };
            }
            choice.chain = block;
            choice.followed.push(timestamp);
            if tree.schedule.is_last(block.height) {
                choice.open = &block.next;
                continue 'periods;
            }
        }
        break;
    }

    // The block output rule. As in the paper's text, it goes by the period's base. Its listing goes by each block's own
    // reference, which validators who have left could make as fresh as they like.
    let in_time = choice.open.base.plus(k_d);
    if now >= in_time && applies(Rule::BlockOutput) {
        return Choice {
            stop: Some(Stop::Overdue {
                period: choice.open.period,
                deadline: in_time.minus(1u32),
            }),
            ..choice
        };
    }
    loop {
        match tree.children(choice.chain)[..] {
            [] => return choice,
            [only] => choice.chain = only,
            [first, second, ..] => {
                return Choice {
                    stop: Some(Stop::Fork {
                        height: first.height,
                        blocks: [first.hash, second.hash],
                    }),
                    ..choice
                };
            }
        }
    }
}
