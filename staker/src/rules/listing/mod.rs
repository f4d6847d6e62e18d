//! The order of a list of bonds, and its totals.

pub(crate) mod file_kind;

use std::cmp::Reverse;

use covenant_protocol::Height;
use serde::Serialize;

use super::status::{Place, Status};

/// A bond's place in a list. Coins that can be taken soonest come first, and the past comes last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// It holds coins that are free from this height.
    Held(Height),
    /// Its funding waits for a block.
    InMempool,
    /// Its funding has not been sent.
    Unfunded,
    /// It ended at this height.
    Ended(Reverse<Height>),
    /// Its status is not known.
    Unknown,
}

impl Rank {
    /// The rank of a bond with `status`.
    pub fn of(status: Option<&Status>) -> Self {
        let Some(status) = status else {
            return Self::Unknown;
        };
        match (status.withdraw_height, status.state) {
            (Some(free), _) => Self::Held(free),
            (None, Place::InMempool) => Self::InMempool,
            (None, Place::Unfunded) => Self::Unfunded,
            (None, _) => Self::Ended(Reverse(status.since_height.unwrap_or_default())),
        }
    }
}

/// What a list's bonds hold. Each coin is in one of the sums.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Totals {
    /// In bonds whose lock has not passed.
    pub staked_sat: u64,
    /// Waiting out the unbonding delay, after an unbond or as a slash's refund.
    pub unbonding_sat: u64,
    /// Free for the owner to take.
    pub withdrawable_sat: u64,
}

impl Totals {
    /// Adds up `statuses`, which must be those of different bonds.
    pub fn of<'a>(statuses: impl IntoIterator<Item = &'a Status>) -> Self {
        let mut totals = Self::default();
        for status in statuses {
            let Some(free) = status.withdraw_height else {
                continue;
            };
            let sum = match status.state {
                _ if status.height >= free => &mut totals.withdrawable_sat,
                Place::Bonded => &mut totals.staked_sat,
                _ => &mut totals.unbonding_sat,
            };
            *sum = sum.saturating_add(status.amount_sat.unwrap_or_default());
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use covenant_protocol::{Contract, Stage};

    use super::*;
    use crate::rules::status::Observation;
    use crate::rules::withdrawal::StageCoin;
    use crate::testing::{STAKE, delegation, signed};

    const TIP: Height = Height(1_000);

    fn held(contract: &Contract, stage: Stage, since: u32) -> Status {
        let observation = Observation::Held {
            coin: StageCoin::expected(contract, stage)[0],
            confirmed_at: Height(since),
            spender: None,
        };
        Status::read(contract, TIP, observation)
    }

    #[test]
    fn coins_that_are_free_soonest_come_first() {
        let contract = signed(&delegation()).bond().contract().clone();
        let statuses = [
            held(&contract, Stage::Bond, 800),
            held(&contract, Stage::Unbonding, 999),
            held(&contract, Stage::Bond, 950),
            Status::read(&contract, TIP, Observation::FundingInMempool),
            Status::read(&contract, TIP, Observation::NotFunded { spenders: vec![] }),
        ];
        let mut ranks: Vec<_> = statuses.iter().map(Some).map(Rank::of).collect();
        ranks.push(Rank::of(None));
        assert!(ranks.is_sorted_by(|one, next| one < next), "{ranks:?}");
    }

    #[test]
    fn only_a_locked_bond_is_staked_and_a_refund_counts_as_the_owners() {
        let contract = signed(&delegation()).bond().contract().clone();
        let refund_sat = contract.amount(Stage::Refund).to_sat();
        let totals = Totals::of(&[
            held(&contract, Stage::Bond, 950),
            held(&contract, Stage::Bond, 901),
            held(&contract, Stage::Refund, 999),
            held(&contract, Stage::Refund, 900),
            Status::read(&contract, TIP, Observation::FundingInMempool),
        ]);
        let expected = Totals {
            staked_sat: STAKE.to_sat(),
            unbonding_sat: refund_sat,
            withdrawable_sat: STAKE.to_sat() + refund_sat,
        };
        assert_eq!(totals, expected);
    }
}
