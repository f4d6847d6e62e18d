//! A chain's periods, and the delays that follow from them.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bitcoin::OutPoint;
use covenant_protocol::{Committee, CommitteeId, Height, Refusal, require};
use serde::{Deserialize, Serialize};

use crate::consumer::MAX_VALIDATORS;
use crate::{Consumer, ConsumerHeight};

/// The number of a period: any of its heights, divided by the length of a period.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Period(pub u64);

impl std::fmt::Display for Period {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// The paper's three constants, in Bitcoin blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delays {
    /// k_c: how far Bitcoin grows in one period, at most.
    pub period: u16,
    /// k_f: how long a transaction takes, at most.
    pub inclusion: u16,
    /// k: the depth at which a block is taken to stay.
    pub confirmations: u16,
}

impl Delays {
    /// k_d = 2·k_c + k_f: how long after its base a period's timestamp counts.
    pub fn timestamp(self) -> u32 {
        2 * u32::from(self.period) + u32::from(self.inclusion)
    }

    /// k_u = 2·k_c + 4·k_f + k: how long stake must stay within reach of a slash.
    pub fn unbonding(self) -> u32 {
        self.timestamp() + 3 * u32::from(self.inclusion) + u32::from(self.confirmations)
    }
}

/// A bond, and the Bitcoin block that funded it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FundedBond {
    /// Its coin.
    pub outpoint: OutPoint,
    /// The block's height.
    pub funded: Height,
}

/// The `[timestamps]` of a consumer file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Schedule {
    /// m: the consumer heights of one period.
    pub period_heights: u32,
    /// k_c: how many blocks Bitcoin grows by in one period, at most.
    pub period_blocks: u16,
    /// k_f: how many blocks a transaction takes from sending until it is confirmed, at most.
    pub inclusion_blocks: u16,
    /// Whether periodic timestamps carry the votes too.
    pub full: bool,
    /// The Bitcoin block that decides the first period's validators.
    pub genesis_height: Height,
    /// The committees whose bonds count.
    pub committees: Vec<CommitteeId>,
    /// The bonds that need no registration.
    #[serde(rename = "bond")]
    pub genesis_bonds: Vec<FundedBond>,
}

impl Schedule {
    /// Makes a schedule for periods of an hour at 5-second blocks. Its delays leave room for a run
    /// of fast Bitcoin blocks, and for a crowded mempool.
    pub fn new(
        genesis_height: Height,
        committees: Vec<CommitteeId>,
        genesis_bonds: Vec<FundedBond>,
    ) -> Self {
        Self {
            period_heights: 720,
            period_blocks: 18,
            inclusion_blocks: 24,
            full: false,
            genesis_height,
            committees,
            genesis_bonds,
        }
    }

    /// Refuses a schedule that cannot work on this chain.
    pub(crate) fn check(&self, consumer: &Consumer) -> Result<(), Refusal> {
        let window = consumer.window_heights();
        let confirmations = consumer.confirmations;
        require!(
            (1..=window).contains(&self.period_heights.into()),
            Malformed,
            "period_heights must be from 1 to a window's {window}"
        );
        require!(
            self.period_blocks > 0,
            Malformed,
            "period_blocks must be 1 or more"
        );
        require!(
            self.inclusion_blocks > confirmations,
            Malformed,
            "inclusion_blocks lasts until a transaction is confirmed, so it must be above confirmations, {confirmations}"
        );
        let unbonding = self.delays(consumer).unbonding();
        require!(
            unbonding <= u16::MAX.into(),
            Malformed,
            "these delays need {unbonding} blocks to unbond, and Bitcoin's locks end at 65535"
        );
        require!(
            (1..=64).contains(&self.committees.len()),
            Malformed,
            "committees must name 1 to 64"
        );
        self.check_genesis_bonds(consumer)
    }

    fn check_genesis_bonds(&self, consumer: &Consumer) -> Result<(), Refusal> {
        require!(
            (1..=MAX_VALIDATORS).contains(&self.genesis_bonds.len()),
            Malformed,
            "a chain begins with 1 to {MAX_VALIDATORS} bonds"
        );
        let mut seen = BTreeSet::new();
        for FundedBond { outpoint, funded } in &self.genesis_bonds {
            require!(
                seen.insert(outpoint),
                Malformed,
                "bond {outpoint} is listed twice"
            );
            require!(
                (consumer.start_height..=self.genesis_height).contains(funded),
                Malformed,
                "bond {outpoint} was funded in block {funded}, which is not from start_height to genesis_height"
            );
        }
        Ok(())
    }

    /// Refuses a committee whose bonds could be withdrawn before a slash, or be judged differently
    /// by two clients.
    pub fn check_committee(
        &self,
        consumer: &Consumer,
        committee: &Committee,
    ) -> Result<(), Refusal> {
        let offered = committee.terms().policy.min_unbonding_blocks;
        let needed = self.delays(consumer).unbonding();
        require!(
            u32::from(offered) >= needed,
            UnbondingTooShort,
            "committee {} lets a bond unbond in {offered} blocks, and this chain's timestamps need {needed}; see `covenant plan`",
            committee.id()
        );
        // Otherwise two clients could differ on whether a registered package's roster is confirmed.
        let depth = committee.terms().fallback.confirmations;
        require!(
            depth <= consumer.confirmations,
            Malformed,
            "committee {} needs {depth} confirmations, and the consumer file has fewer",
            committee.id()
        );
        Ok(())
    }

    /// Returns the paper's three constants for this chain.
    pub fn delays(&self, consumer: &Consumer) -> Delays {
        Delays {
            period: self.period_blocks,
            inclusion: self.inclusion_blocks,
            confirmations: consumer.confirmations,
        }
    }

    /// The period that holds `height`.
    pub fn period(&self, height: ConsumerHeight) -> Period {
        Period(height.0 / u64::from(self.period_heights))
    }

    /// Whether `height` ends its period.
    pub fn is_last(&self, height: ConsumerHeight) -> bool {
        self.period(height) != self.period(height.next())
    }

    /// Returns the heights of `period`.
    pub(crate) fn heights(&self, period: Period) -> RangeInclusive<ConsumerHeight> {
        let first = ConsumerHeight(period.0.saturating_mul(self.period_heights.into()));
        first..=first.plus(u64::from(self.period_heights) - 1)
    }
}
