//! Which requests a committee signs.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::codec::Writer;
use crate::refusal::require;
use crate::request::MAX_FUNDING_BYTES;
use crate::{Height, Lock, Refusal, Request, SlashRate, Tag};

/// The shape of a bond's contract.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BondKind {
    /// A validator's own coins, which its key alone can burn.
    #[default]
    Validator = 1,
    /// An owner's coins, of which another's validator key can burn the policy's `slash_rate`.
    Delegated = 2,
}

/// The ranges, ends included, that a request must keep.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// The kinds of bond on offer.
    pub bond_kinds: Vec<BondKind>,
    /// The share of a delegation that its slash burns. It is needed if delegations are on offer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>)]
    pub slash_rate: Option<SlashRate>,
    /// The smallest stake.
    pub min_stake_sat: u64,
    /// The largest stake.
    pub max_stake_sat: u64,
    /// The shortest lock. A lock to a height counts from the chain's tip.
    pub min_lock_blocks: u32,
    /// The longest lock.
    pub max_lock_blocks: u32,
    /// The shortest unbonding delay, which requests get by default.
    pub min_unbonding_blocks: u16,
    /// The longest unbonding delay.
    pub max_unbonding_blocks: u16,
    /// The lowest fee of each pre-signed transaction, which requests get by default.
    pub min_fee_sat: u32,
    /// The highest such fee. It bounds what a validator that mines can keep of a slashed stake.
    pub max_fee_sat: u32,
    /// The size of the largest funding draft, unsigned.
    pub max_funding_bytes: u16,
    /// How soon after its roster's block a package that lacks members must be funded.
    pub max_roster_age: u16,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            bond_kinds: vec![BondKind::Validator, BondKind::Delegated],
            slash_rate: SlashRate::from_basis_points(1_000),
            min_stake_sat: 1_000_000,
            max_stake_sat: 100_000_000_000,
            min_lock_blocks: 4_320,
            max_lock_blocks: 65_535,
            min_unbonding_blocks: 1_008,
            max_unbonding_blocks: 4_320,
            min_fee_sat: 1_000,
            max_fee_sat: 10_000,
            max_funding_bytes: 10_000,
            max_roster_age: 288,
        }
    }
}

impl Policy {
    /// The rules that hold whenever they are checked.
    pub(crate) fn check(&self, request: &Request) -> Result<(), Refusal> {
        require!(
            self.bond_kinds.contains(&request.kind),
            KindNotOffered,
            "this kind of bond is not on offer"
        );
        if let Some((asked, ours)) = request.slash_rate.zip(self.slash_rate) {
            require!(
                asked == ours,
                SlashRateMismatch,
                "the slash rate is {asked}, and the committee's is {ours}"
            );
        }
        let stakes = self.min_stake_sat..=self.max_stake_sat;
        within(
            "stake",
            request.amount_sat,
            "sat",
            stakes,
            [Tag::StakeTooSmall, Tag::StakeTooLarge],
        )?;
        if let Lock::Blocks(blocks) = request.lock {
            self.check_lock_length(blocks.into())?;
        }
        let delays = self.min_unbonding_blocks..=self.max_unbonding_blocks;
        let tags = [Tag::UnbondingTooShort, Tag::UnbondingTooLong];
        within(
            "unbonding delay",
            request.unbonding_blocks,
            "blocks",
            delays,
            tags,
        )?;
        let fees = self.min_fee_sat..=self.max_fee_sat;
        within(
            "fee",
            request.fee_sat,
            "sat",
            fees,
            [Tag::FeeTooLow, Tag::FeeTooHigh],
        )?;
        let size = request.funding.total_size();
        let limit = self.max_funding_bytes;
        require!(
            size <= limit.into(),
            FundingTooLarge,
            "the funding draft has {size} bytes and the committee takes {limit}; spend fewer coins"
        );
        Ok(())
    }

    /// The one rule that depends on when it is checked: how far away a lock to a height is.
    pub(crate) fn check_lock_from(&self, lock: Lock, tip: Option<Height>) -> Result<(), Refusal> {
        let Lock::Until(end) = lock else {
            return Ok(());
        };
        let Some(tip) = tip else {
            return Err(Refusal::new(
                Tag::ChainUnknown,
                "a lock to a height needs a Bitcoin node that is in sync",
            ));
        };
        require!(
            end > tip,
            LockTooShort,
            "the lock ends at block {end}, and the chain is already at {tip}"
        );
        self.check_lock_length(end.since(tip))
    }

    fn check_lock_length(&self, blocks: u32) -> Result<(), Refusal> {
        let locks = self.min_lock_blocks..=self.max_lock_blocks;
        within(
            "lock",
            blocks,
            "blocks",
            locks,
            [Tag::LockTooShort, Tag::LockTooLong],
        )
    }

    /// The first condition on the policy itself that does not hold.
    pub(crate) fn flaw(&self) -> Option<&'static str> {
        let locks = self.min_lock_blocks;
        let delays = self.min_unbonding_blocks;
        let conditions = [
            (!self.bond_kinds.is_empty(), "bond_kinds must name a kind"),
            (
                self.bond_kinds.is_sorted_by(|a, b| a < b),
                "bond_kinds must name each kind once, in the order \"validator\", \"delegated\"",
            ),
            (
                self.slash_rate.is_some() || !self.offers_delegation(),
                "delegated bonds need a slash_rate",
            ),
            (
                self.min_stake_sat <= self.max_stake_sat,
                "min_stake_sat must not exceed max_stake_sat",
            ),
            (
                self.max_stake_sat <= bitcoin::Amount::MAX_MONEY.to_sat(),
                "max_stake_sat must not exceed all bitcoin",
            ),
            (
                (1..=self.max_lock_blocks).contains(&locks),
                "min_lock_blocks must be from 1 to max_lock_blocks",
            ),
            (
                (1..=self.max_unbonding_blocks).contains(&delays),
                "min_unbonding_blocks must be from 1 to max_unbonding_blocks",
            ),
            (
                self.min_fee_sat <= self.max_fee_sat,
                "min_fee_sat must not exceed max_fee_sat",
            ),
            (
                (200..=MAX_FUNDING_BYTES).contains(&self.max_funding_bytes.into()),
                "max_funding_bytes must be from 200 to 40000",
            ),
        ];
        conditions
            .into_iter()
            .find_map(|(holds, flaw)| (!holds).then_some(flaw))
    }

    fn offers_delegation(&self) -> bool {
        self.bond_kinds.contains(&BondKind::Delegated)
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        out.count(self.bond_kinds.len());
        for kind in &self.bond_kinds {
            out.u8(*kind as u8);
        }
        // A rate that no bond can use does not change the committee's id.
        if let Some(rate) = self.slash_rate
            && self.offers_delegation()
        {
            out.u16(rate.basis_points());
        }
        out.u64(self.min_stake_sat).u64(self.max_stake_sat);
        out.u32(self.min_lock_blocks).u32(self.max_lock_blocks);
        out.u16(self.min_unbonding_blocks)
            .u16(self.max_unbonding_blocks);
        out.u32(self.min_fee_sat).u32(self.max_fee_sat);
        out.u16(self.max_funding_bytes).u16(self.max_roster_age);
    }
}

/// Refuses a value outside `range`, under the first tag if it is below and the second if above.
fn within<T: PartialOrd + std::fmt::Display>(
    what: &str,
    value: T,
    unit: &str,
    range: RangeInclusive<T>,
    [low, high]: [Tag; 2],
) -> Result<(), Refusal> {
    if range.contains(&value) {
        return Ok(());
    }
    let (min, max) = range.into_inner();
    let tag = if value < min { low } else { high };
    Err(Refusal::new(
        tag,
        format!("the {what} is {value} {unit}; the committee takes {min} to {max}"),
    ))
}
