//! What a watchtower slashes next, and what it bids. This has no I/O and no clock.
//!
//! This module is for this workspace's own crates, and may change in any release.

use std::cmp::Reverse;

use bitcoin::{Amount, FeeRate, OutPoint, Weight};
use covenant_chain::fees::{Escalation, fee, from_sat_per_vbyte, to_sat_per_vbyte};
use covenant_finality::{Holding, Place};
use covenant_protocol::{Height, PublicKey, TxKind};
use covenant_staker::Bid;

/// A parent and the largest child that BIP-431 allows. Paying the cap for this much outbids every
/// rival that pays less than the cap, and a rival that pays more confirms as soon as the slash
/// would.
const LARGEST_RIVAL: Weight = Weight::from_vb_unchecked(1_600);

/// The operator's limits on slashing.
#[derive(Debug, Clone, Copy)]
pub struct SlashPolicy {
    /// Over how many blocks the fee rate rises to the cap.
    pub within_blocks: u16,
    /// The highest fee rate.
    pub cap: FeeRate,
}

impl SlashPolicy {
    /// The most that one contested slash can cost. The fee wallet should hold at least this.
    pub fn max_fee(self) -> Amount {
        fee(self.cap, LARGEST_RIVAL)
    }
}

/// A bond of an exposed validator that can still be slashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Target {
    /// The bond's own outpoint, which names its package.
    pub bond: OutPoint,
    /// The validator whose key signs the slash.
    pub validator: PublicKey,
    /// The slash that fits where the coins are.
    pub kind: TxKind,
    /// The coin that this slash spends.
    pub coin: OutPoint,
    /// The amount that it burns.
    pub burn: Amount,
    /// The first tip at which the owner can withdraw that coin.
    pub free_at: Height,
}

impl Target {
    /// The slash of a bond whose coins are at `place`, unless they are spent or in no block.
    pub fn of(holding: &Holding, place: Place) -> Option<Self> {
        let (kind, coin) = match place {
            Place::Bonded { .. } => (TxKind::Slash, holding.outpoint),
            Place::Unbonding { .. } => (TxKind::SlashUnbonding, holding.unbonding),
            Place::Ended { .. } | Place::Missing => return None,
        };
        Some(Self {
            bond: holding.outpoint,
            validator: holding.validator,
            kind,
            coin,
            burn: Amount::from_sat(holding.burn_sat),
            free_at: holding.free_at(place)?,
        })
    }
}

/// Bitcoin's tip and the market's fee rate at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Market {
    /// The height of the tip.
    pub tip: Height,
    /// The rate in whole sat/vB, which is the unit that the watchtower stores and bids in.
    pub sat_per_vbyte: u64,
}

impl Market {
    /// Rounds `rate` up, so that a slash is not replaced for each small move of the estimate.
    pub fn new(tip: Height, rate: FeeRate) -> Self {
        Self {
            tip,
            sat_per_vbyte: to_sat_per_vbyte(rate),
        }
    }

    fn rate(self) -> FeeRate {
        from_sat_per_vbyte(self.sat_per_vbyte.max(1))
    }
}

/// The slashes of one turn.
#[derive(Debug, Clone)]
pub struct SlashPlan {
    policy: SlashPolicy,
    now: Market,
    targets: Vec<Target>,
    change_outputs: u64,
}

impl SlashPlan {
    /// Plans the slashes of `targets`, to be paid for by a fee wallet with so many `coins`.
    pub fn new(policy: SlashPolicy, now: Market, mut targets: Vec<Target>, coins: usize) -> Self {
        // When coins are short they go to what can escape soonest, and then to the largest. All
        // deadlines beyond twice the policy's window count as equally far.
        let far = 2 * u32::from(policy.within_blocks);
        targets.sort_by_key(|target| {
            let blocks_left = target.free_at.since(now.tip);
            (blocks_left.min(far), Reverse(target.burn))
        });
        Self {
            policy,
            now,
            // A coin pays for one slash in each block, so the change is split into enough coins for
            // the rest.
            change_outputs: targets.len().div_ceil(coins.max(1)) as u64,
            targets,
        }
    }

    /// The slashes to send or raise, the most urgent first.
    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// What to offer for `target`. `began` is the market when the watchtower began to slash that
    /// validator.
    pub fn bid(&self, target: &Target, began: Market) -> Bid {
        let deadline = began
            .tip
            .plus(self.policy.within_blocks)
            .min(target.free_at);
        let escalation = Escalation {
            first: began.rate(),
            cap: self.policy.cap,
            window_blocks: deadline.since(began.tip),
        };
        // A coin that was free from the start gets the cap at once.
        let was_free = deadline <= began.tip;
        let elapsed_blocks = self.now.tip.plus(u32::from(was_free)).since(began.tip);

        let mut bid = Bid::from(escalation.bid(elapsed_blocks, self.now.rate()));
        bid.max_fee = self.policy.max_fee();
        bid.change_outputs = self.change_outputs;
        bid
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Txid;
    use bitcoin::hashes::Hash;
    use covenant_protocol::{IdentityKey, Lock};
    use serde_json::json;

    use super::*;

    const POLICY: SlashPolicy = SlashPolicy {
        within_blocks: 11,
        cap: FeeRate::from_sat_per_vb_u32(160),
    };
    /// Slashing began at height 100, in a market of 10 sat/vB.
    const BEGAN: Market = market(100, 10);

    const fn market(tip: u32, sat_per_vbyte: u64) -> Market {
        Market {
            tip: Height(tip),
            sat_per_vbyte,
        }
    }

    fn coin(number: u8) -> OutPoint {
        OutPoint::new(Txid::from_byte_array([number; 32]), 0)
    }

    fn validator() -> PublicKey {
        IdentityKey::from_bytes(&[1; 32]).unwrap().public()
    }

    fn target(number: u8, free_at: u32, burn_sat: u64) -> Target {
        Target {
            bond: coin(number),
            validator: validator(),
            kind: TxKind::Slash,
            coin: coin(number),
            burn: Amount::from_sat(burn_sat),
            free_at: Height(free_at),
        }
    }

    /// The bid in sat/vB for a coin that is free at `free_at`.
    fn rate(now: Market, free_at: u32) -> u64 {
        let target = target(1, free_at, 1_000);
        let bid = SlashPlan::new(POLICY, now, vec![target], 1).bid(&target, BEGAN);
        bid.rate.to_sat_per_vb_floor()
    }

    #[test]
    fn the_slash_follows_the_coins_until_they_are_spent() {
        let holding: Holding = serde_json::from_value(json!({
            "outpoint": coin(1),
            "unbonding": coin(2),
            "validator": validator(),
            "burn_sat": 1_000,
            "lock": Lock::Blocks(50),
            "unbonding_blocks": 10,
        }))
        .unwrap();
        let height = Height(100);
        let bonded = Target::of(&holding, Place::Bonded { height });
        assert_eq!(bonded, Some(target(1, 149, 1_000)));

        let unbonding = Target {
            kind: TxKind::SlashUnbonding,
            coin: coin(2),
            ..target(1, 109, 1_000)
        };
        let place = Place::Unbonding { height };
        assert_eq!(Target::of(&holding, place), Some(unbonding));

        let txid = coin(3).txid;
        assert_eq!(Target::of(&holding, Place::Ended { txid, height }), None);
        assert_eq!(Target::of(&holding, Place::Missing), None);
    }

    #[test]
    fn what_can_escape_soonest_comes_first_and_among_far_deadlines_the_largest() {
        let small_and_far = target(1, 122, 10);
        let large_and_farther = target(2, 900, 99);
        let near = target(3, 121, 1);
        let nearest = target(4, 105, 1);
        let targets = vec![small_and_far, large_and_farther, near, nearest];
        assert_eq!(
            SlashPlan::new(POLICY, BEGAN, targets, 1).targets(),
            [nearest, near, large_and_farther, small_and_far]
        );
    }

    #[test]
    fn the_bid_rises_from_the_first_market_rate_to_the_cap_within_the_policys_blocks() {
        // Half-way, the rate is 10 × (160 / 10)^(1/4).
        let rates = [100, 105, 110, 200].map(|tip| rate(market(tip, 1), 900));
        assert_eq!(rates, [10, 20, 160, 160]);
    }

    #[test]
    fn a_lock_that_ends_sooner_brings_the_cap_forward() {
        let rates = [100, 101, 102].map(|tip| rate(market(tip, 1), 103));
        assert_eq!(rates, [10, 20, 160]);
    }

    #[test]
    fn a_coin_that_is_free_already_gets_the_cap_at_once() {
        assert_eq!(rate(BEGAN, 100), 160);
        assert_eq!(rate(BEGAN, 50), 160);
    }

    #[test]
    fn the_bid_follows_a_rising_market_in_whole_steps_up_to_the_cap() {
        let just_above_50 = FeeRate::from_sat_per_kwu(50 * 250 + 1);
        assert_eq!(rate(Market::new(Height(101), just_above_50), 900), 51);
        assert_eq!(rate(market(101, 9_000), 900), 160);
    }

    #[test]
    fn a_bid_can_outbid_the_largest_rival_and_splits_its_change_for_the_other_slashes() {
        let targets: Vec<_> = (1..=7).map(|number| target(number, 900, 1)).collect();
        for (coins, change_outputs) in [(0, 7), (2, 4), (7, 1), (20, 1)] {
            let plan = SlashPlan::new(POLICY, BEGAN, targets.clone(), coins);
            let bid = plan.bid(&targets[0], BEGAN);
            assert_eq!(bid.change_outputs, change_outputs);
            assert_eq!(bid.max_fee, Amount::from_sat(160 * 1_600));
        }
    }
}
