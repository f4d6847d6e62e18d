//! Which bonds a finality node offers to the consumer chain for registration, and when.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bitcoin::OutPoint;
use covenant_protocol::{CommitteeId, Height};

use crate::timestamping::{Content, FundedBond, Schedule};
use crate::{ConsumerHeight, Holding, Registry};

/// How long nothing is offered after the CometBFT node has failed to answer.
const RETRY: Duration = Duration::from_secs(5);

/// The last valid block of the consumer chain, as far as registrations depend on it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChainTip {
    /// The block's height.
    pub height: ConsumerHeight,
    /// The highest Bitcoin block that the chain refers to.
    pub reference: Height,
    /// The bonds that the chain has registered.
    pub registered: BTreeSet<OutPoint>,
}

/// What came of offering a registration to the consumer chain's mempool.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MempoolAnswer {
    /// The mempool has it.
    Accepted,
    /// The chain turns down this transaction, say for its size. It may well take the next.
    Rejected,
    /// The attempt failed, and says nothing about the transaction.
    Unknown,
}

/// Offers each bond that would count and is not registered, once for each of the chain's
/// references.
#[derive(Debug, Clone)]
pub struct Submitter {
    schedule: Schedule,
    /// The chain's reference at the last round.
    reference: Height,
    /// The bonds that the mempool has answered for at that reference.
    offered: BTreeSet<OutPoint>,
    /// The reference and the number of bonds when there was last nothing to offer.
    settled: Option<(Height, usize)>,
    not_before: Duration,
    tip_height: ConsumerHeight,
    /// How many more registrations would be examined in the block after `tip_height`.
    room: usize,
    round: VecDeque<FundedBond>,
}

impl Submitter {
    /// A submitter that has offered nothing.
    pub fn new(schedule: &Schedule) -> Self {
        Self {
            schedule: schedule.clone(),
            reference: Height(0),
            offered: BTreeSet::new(),
            settled: None,
            not_before: Duration::ZERO,
            tip_height: ConsumerHeight(0),
            room: Content::MAX_REGISTRATIONS,
            round: VecDeque::new(),
        }
    }

    /// Whether [`Self::handle_tip`] would begin a round at this `height` and `reference`, if the
    /// node holds so many `bonds`. It spares the caller listing every registered bond.
    pub fn is_round_due(
        &self,
        now: Duration,
        height: ConsumerHeight,
        reference: Height,
        bonds: usize,
        registry: &Registry,
    ) -> bool {
        // A node that is far behind would offer bonds that later blocks have registered long ago.
        let two_periods = 2 * u32::from(self.schedule.period_blocks);
        let is_catching_up = reference.plus(two_periods) < registry.confirmed_height();
        let is_full = self.tip_height == height && self.room == 0;
        let is_settled = self.settled == Some((reference, bonds));
        !is_catching_up && !is_full && !is_settled && now >= self.not_before
    }

    /// Chooses the next round of offers from `bonds`, which are all that the node holds, each with
    /// its committee. Returns false if this is no time for a round.
    pub fn handle_tip<'a>(
        &mut self,
        now: Duration,
        tip: &ChainTip,
        bonds: impl ExactSizeIterator<Item = (&'a Holding, CommitteeId)>,
        registry: &Registry,
    ) -> bool {
        let state = Some((tip.reference, bonds.len()));
        if !self.is_round_due(now, tip.height, tip.reference, bonds.len(), registry) {
            return false;
        }
        if self.tip_height != tip.height {
            self.tip_height = tip.height;
            self.room = Content::MAX_REGISTRATIONS;
        }
        if self.reference != tip.reference {
            self.reference = tip.reference;
            self.offered.clear();
        }
        self.round = bonds
            .filter(|(_, committee)| self.schedule.committees.contains(committee))
            .filter_map(|(holding, _)| self.due(holding, tip, registry))
            .take(self.room)
            .collect();
        self.settled = state.filter(|_| self.round.is_empty());
        true
    }

    fn due(&self, holding: &Holding, tip: &ChainTip, registry: &Registry) -> Option<FundedBond> {
        let outpoint = holding.outpoint;
        let is_known = tip.registered.contains(&outpoint) || self.offered.contains(&outpoint);
        if is_known || !holding.counts(registry, tip.reference) {
            return None;
        }
        // A bond from before the start height has no block here, and cannot be registered.
        let funded = registry.block(holding.funded?.height)?.height;
        Some(FundedBond { outpoint, funded })
    }

    /// The round's next bond to offer. Give the outcome to [`Self::handle_answer`].
    pub fn poll_offer(&mut self) -> Option<FundedBond> {
        self.round.pop_front()
    }

    /// Takes the outcome of offering `bond`.
    pub fn handle_answer(&mut self, now: Duration, bond: OutPoint, answer: MempoolAnswer) {
        match answer {
            MempoolAnswer::Accepted | MempoolAnswer::Rejected => {
                self.offered.insert(bond);
                self.room = self.room.saturating_sub(1);
            }
            MempoolAnswer::Unknown => {
                self.round.clear();
                self.not_before = now + RETRY;
            }
        }
    }

    /// Whether the mempool has answered for any bond at the chain's present reference.
    pub fn has_offered(&self) -> bool {
        !self.offered.is_empty()
    }
}
