//! The rules by which a validator votes at each height in turn, and never against its own vote.

use std::ops::RangeInclusive;

use covenant_protocol::{BlockRef, Refusal, Tag};

use super::NodeReport;
use crate::timestamping::Reference;
use crate::{BlockHash, ChainId, ConsumerHeight, Registry};

/// A block that the validator's CometBFT node has decided.
#[derive(Debug, Clone)]
pub struct DecidedBlock {
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub hash: BlockHash,
    /// The block before it. A chain's first block has none.
    pub parent: Option<BlockHash>,
    /// The block's references to Bitcoin. A chain without timestamps has none.
    pub references: Vec<Reference>,
}

/// The voter's consent to vote for one block, unless the log has another vote at that height.
#[derive(Debug, PartialEq, Eq)]
pub struct Ballot {
    height: ConsumerHeight,
    block: BlockHash,
}

impl Ballot {
    /// The block's height.
    pub fn height(&self) -> ConsumerHeight {
        self.height
    }

    /// The block's hash.
    pub fn block(&self) -> BlockHash {
        self.block
    }

    /// Says what the log must do, given the block that it has a vote for at this height. The log
    /// must read that vote and act on the answer in one transaction.
    pub fn check(&self, logged: Option<BlockHash>) -> Recorded {
        match logged {
            None => Recorded::New,
            Some(voted) if voted == self.block => Recorded::Repeat,
            Some(voted) => Recorded::Refused(voted),
        }
    }
}

/// What the log does with a [`Ballot`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recorded {
    /// The height has no vote, so the log signs the block and stores the vote.
    New,
    /// The log has this very vote. It keeps the vote, and marks it as the validator's own.
    Repeat,
    /// The log has a vote for this other block, and signs nothing.
    Refused(BlockHash),
}

/// A height at which the CometBFT node shows another block than the validator voted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Conflict {
    /// The height.
    pub height: ConsumerHeight,
    /// The block that the node shows.
    pub shown: BlockHash,
    /// The block that has the vote.
    pub voted: BlockHash,
}

/// Why the validator does not vote at its next height for the present.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Hold {
    /// The CometBFT node has pruned a block for which the finality nodes may need a vote.
    #[error(
        "the CometBFT node: its blocks begin at {earliest}, and {next} needs a vote; use a node that has it"
    )]
    Pruned {
        /// The node's first block.
        earliest: ConsumerHeight,
        /// The height that needs a vote.
        next: ConsumerHeight,
    },
    /// The block at this height has references in doubt, and no node knows the stake behind them.
    #[error("not before a finality node has come to height {0}, whose references must be weighed")]
    StakeUnknown(ConsumerHeight),
    /// The block refers to a Bitcoin block that the validator's own node has not confirmed.
    #[error(transparent)]
    ReferenceUnconfirmed(Refusal),
    /// The CometBFT node has left the branch that was voted for, and its branch is not final.
    #[error(
        "refused: the CometBFT node has block {} at height {}, and this key has voted for {}; check which branch the node is on",
        .0.shown, .0.height, .0.voted
    )]
    OtherBranch(Conflict),
}

/// What the validator must do next. Each step names the method that takes its result.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Ask every finality node how far it has come, for [`Voter::handle_progress`].
    AskProgress,
    /// Read the block at this height and the log's vote below it, for [`Voter::handle_block`].
    ReadBlock(ConsumerHeight),
    /// Find a finality node that knows the stake at this height, for [`Voter::handle_stakes`].
    FindStakes(ConsumerHeight),
    /// Ask every finality node for its final block at this height, for [`Voter::handle_final`].
    FindFinal(ConsumerHeight),
    /// Hand the ballot to the log, and its answer to [`Voter::handle_recorded`].
    Record(Ballot),
    /// Report this problem. The round is over.
    Hold(Hold),
    /// Wait for another block. The round is over.
    Wait,
}

/// How far the voter has come with its next height.
#[derive(Debug, Clone)]
enum State {
    /// No block is being judged.
    Ready,
    /// The CometBFT node's blocks begin at this height, which is above the next.
    Pruned(ConsumerHeight),
    /// The block has references that the validator's Bitcoin node has not confirmed.
    WeighingReferences {
        block: DecidedBlock,
        vote_below: Option<BlockHash>,
    },
    /// The block's parent is not the block that was voted for.
    ParentConflicts {
        block: BlockHash,
        conflict: Conflict,
    },
    /// The block has passed every check but the log's.
    Recording(BlockHash),
    /// The log has a vote for another block at this height.
    BlockConflicts(Conflict),
    Held(Hold),
}

/// Decides, height by height, whether a validator may vote.
///
/// It works in rounds. A round begins with [`handle_heights`](Self::handle_heights), and the
/// caller then carries out each [`Step`] until the round is over. A caller whose I/O fails just
/// begins another round. A result that the voter did not ask for is ignored.
#[derive(Debug, Clone)]
pub struct Voter {
    chain: ChainId,
    /// The lowest height that has not been dealt with.
    next: ConsumerHeight,
    /// The CometBFT node's latest height in this round.
    latest: Option<ConsumerHeight>,
    state: State,
}

impl Voter {
    pub(super) fn new(chain: ChainId, next: ConsumerHeight) -> Self {
        Self {
            chain,
            next,
            latest: None,
            state: State::Ready,
        }
    }

    /// The lowest height that has not been dealt with.
    pub fn next_height(&self) -> ConsumerHeight {
        self.next
    }

    /// Returns what to do next.
    pub fn poll_step(&self) -> Step {
        match &self.state {
            State::Ready if Some(self.next) <= self.latest => Step::ReadBlock(self.next),
            State::Ready => Step::Wait,
            State::Pruned(_) => Step::AskProgress,
            State::WeighingReferences { .. } => Step::FindStakes(self.next),
            State::ParentConflicts { conflict, .. } | State::BlockConflicts(conflict) => {
                Step::FindFinal(conflict.height)
            }
            State::Recording(block) => Step::Record(Ballot {
                height: self.next,
                block: *block,
            }),
            State::Held(hold) => Step::Hold(hold.clone()),
        }
    }

    /// Begins a round, with the heights whose blocks the CometBFT node has.
    pub fn handle_heights(&mut self, heights: RangeInclusive<ConsumerHeight>) {
        let (earliest, latest) = heights.into_inner();
        self.latest = Some(latest);
        self.state = if self.next < earliest {
            State::Pruned(earliest)
        } else {
            State::Ready
        };
    }

    /// Takes the reports of the finality nodes that answered. The voter skips pruned blocks only
    /// if one of those nodes has finalised them all.
    pub fn handle_progress(&mut self, reports: &[NodeReport]) {
        let State::Pruned(earliest) = self.state else {
            return;
        };
        let is_past = |report: &NodeReport| report.next_height >= Some(earliest);
        if reports.iter().any(is_past) {
            self.move_to(earliest);
        } else {
            self.state = State::Held(Hold::Pruned {
                earliest,
                next: self.next,
            });
        }
    }

    /// Takes the next block, the block that the log has a vote for one height below, and Bitcoin
    /// as the validator's own node shows it, if that has been read.
    pub fn handle_block(
        &mut self,
        mut block: DecidedBlock,
        vote_below: Option<BlockHash>,
        bitcoin: Option<&Registry>,
    ) {
        if self.poll_step() != Step::ReadBlock(block.height) {
            return;
        }
        if let Some(bitcoin) = bitcoin {
            let references = &mut block.references;
            references.retain(|reference| !bitcoin.is_confirmed(reference.block()));
        }
        // Stake is asked for only if a reference is in doubt, so that most votes need no node.
        self.state = if block.references.is_empty() {
            check_parent(&block, vote_below)
        } else {
            State::WeighingReferences { block, vote_below }
        };
    }

    /// Takes the report of a finality node that knows the stake, if one was found.
    ///
    /// A node that lies about stake can cost a vote, or win one that no client counts, and
    /// nothing more.
    pub fn handle_stakes(&mut self, report: Option<&NodeReport>) {
        let State::WeighingReferences { block, vote_below } = &self.state else {
            return;
        };
        let Some(stakes) = report.and_then(|report| report.stakes_at(self.next)) else {
            self.state = State::Held(Hold::StakeUnknown(self.next));
            return;
        };
        self.state = match Reference::decided(&block.references, &self.chain, stakes).pop() {
            Some(unconfirmed) => State::Held(reference_unconfirmed(self.next, unconfirmed)),
            // Clients ignore a reference that a third of the stake or less has signed.
            None => check_parent(block, *vote_below),
        };
    }

    /// Takes the blocks that the finality nodes call final at the height of a conflict.
    ///
    /// The validator follows another branch only once that is final, and even then votes only at
    /// heights that have no vote. So a node that lies here cannot make it sign twice.
    pub fn handle_final(&mut self, final_blocks: &[BlockHash]) {
        match self.state {
            State::ParentConflicts { conflict, .. } | State::BlockConflicts(conflict)
                if !final_blocks.contains(&conflict.shown) =>
            {
                self.state = State::Held(Hold::OtherBranch(conflict));
            }
            State::ParentConflicts { block, .. } => self.state = State::Recording(block),
            State::BlockConflicts(_) => self.move_to(self.next.next()),
            _ => {}
        }
    }

    /// Takes the log's answer to the ballot, once the log has committed it.
    pub fn handle_recorded(&mut self, recorded: Recorded) {
        let State::Recording(shown) = self.state else {
            return;
        };
        match recorded {
            Recorded::New | Recorded::Repeat => self.move_to(self.next.next()),
            Recorded::Refused(voted) => {
                self.state = State::BlockConflicts(Conflict {
                    height: self.next,
                    shown,
                    voted,
                });
            }
        }
    }

    fn move_to(&mut self, height: ConsumerHeight) {
        self.next = height;
        self.state = State::Ready;
    }
}

/// Lets a block go on to the log, unless it leaves the branch of the vote below it.
fn check_parent(block: &DecidedBlock, vote_below: Option<BlockHash>) -> State {
    match (block.parent, vote_below) {
        (Some(shown), Some(voted)) if shown != voted => State::ParentConflicts {
            block: block.hash,
            conflict: Conflict {
                height: block.height.minus(1),
                shown,
                voted,
            },
        },
        _ => State::Recording(block.hash),
    }
}

fn reference_unconfirmed(height: ConsumerHeight, block: BlockRef) -> Hold {
    let cause = format!(
        "consumer block {height} refers to Bitcoin block {} at {}, which this validator's node has not confirmed",
        block.hash, block.height
    );
    Hold::ReferenceUnconfirmed(Refusal::new(Tag::ReferenceUnconfirmed, cause))
}
