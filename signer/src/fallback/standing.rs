//! What the chain says of a member: its fee reserve, its suspension and its next deadline.

use bitcoin::{Amount, FeeRate, Weight};
use covenant_chain::{Follower, fees};
use covenant_protocol::fallback::{Ledger, Rules};
use covenant_protocol::{Height, MemberIndex};

use crate::{ChainHealth, Suspension};

/// The advised reserve lasts through fees of this many times the stipend's rate.
const RESERVE_FACTOR: u64 = 10;

/// The member's standing at `height`, which `follower` has reached.
pub(super) fn chain_health(
    follower: &Follower,
    member: MemberIndex,
    height: Height,
    fee_cap: FeeRate,
) -> ChainHealth {
    let ledger = follower.ledger();
    let wallet = follower.wallet();
    let rules = &ledger.committee().terms().fallback;
    let advised_coin = advised_coin(rules, ledger.stipend(ledger.height()), fee_cap);
    let adequate_coins = wallet.coins().filter(|coin| coin.value >= advised_coin);
    let suspension = ledger.suspension(member).map(|offence| Suspension {
        challenge: offence.challenge,
        until_height: offence.until_height,
    });
    ChainHealth {
        height,
        reserve_sat: wallet.balance().to_sat(),
        advised_coin_sat: advised_coin.to_sat(),
        coins_lacking: usize::from(rules.max_open_challenges)
            .saturating_sub(adequate_coins.count()),
        suspension,
    }
}

/// What answering one challenge would cost if fees rose by [`RESERVE_FACTOR`], within the signer's
/// cap.
fn advised_coin(rules: &Rules, stipend: Option<Amount>, fee_cap: FeeRate) -> Amount {
    let answers = Weight::from_vb_unchecked(rules.stipend_vbytes.into());
    let floor = fees::from_sat_per_vbyte(rules.floor_sat_per_vbyte.into());
    let stipend = stipend.unwrap_or(fees::fee(floor, answers));
    let risen = stipend.checked_mul(RESERVE_FACTOR).unwrap_or(Amount::MAX);
    risen.min(fees::fee(fee_cap, answers))
}

/// A reserve that could not pay for the answers to one challenge.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Shortage {
    pub(super) rate: FeeRate,
    /// What the answers would cost at that rate.
    pub(super) needed: Amount,
}

/// Judges the wallet's `coins` at the rate that an answer would pay today.
///
/// The stipend is left out. It is reckoned from past blocks, so it falls short when fees rise.
pub(super) fn shortage(
    rules: &Rules,
    coins: impl IntoIterator<Item = Amount>,
    market: Option<FeeRate>,
    fee_cap: FeeRate,
) -> Option<Shortage> {
    let floor = fees::from_sat_per_vbyte(rules.floor_sat_per_vbyte.into());
    let rate = market.unwrap_or(floor).min(fee_cap);
    let needed = fees::fee(rate, Weight::from_vb_unchecked(rules.stipend_vbytes.into()));
    // A coin that costs more to spend than it holds brings nothing.
    let input_fee = fees::fee(rate, fees::KEY_SPEND_INPUT);
    let worth = coins
        .into_iter()
        .filter_map(|coin| coin.checked_sub(input_fee));
    (worth.sum::<Amount>() < needed).then_some(Shortage { rate, needed })
}

/// The last block for the most urgent record that the member still owes.
pub(super) fn next_deadline(ledger: &Ledger, member: MemberIndex, tip: Height) -> Option<Height> {
    let deadlines = ledger.open_challenges().filter_map(|challenge| {
        let part = challenge.parts.get(&member)?;
        if part.commitment.is_none() {
            // A member that has missed the commit window can do nothing more.
            (challenge.commit_end > tip).then_some(challenge.commit_end)
        } else {
            part.partials.is_none().then_some(challenge.sign_end)
        }
    });
    deadlines.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advised_sat(stipend_sat: Option<u64>, cap_sat_per_vbyte: u32) -> u64 {
        let rules = Rules {
            stipend_vbytes: 1_400,
            floor_sat_per_vbyte: 2,
            ..Rules::for_members(4)
        };
        let cap = FeeRate::from_sat_per_vb_u32(cap_sat_per_vbyte);
        advised_coin(&rules, stipend_sat.map(Amount::from_sat), cap).to_sat()
    }

    #[test]
    fn the_advised_coin_is_ten_stipends_within_the_fee_cap() {
        assert_eq!(advised_sat(Some(7_000), 500), 70_000);
        assert_eq!(advised_sat(Some(7_000), 20), 28_000);
        assert_eq!(advised_sat(Some(u64::MAX), 20), 28_000);
    }

    /// What the answers need, if `coins_sat` fall short with a cap of 100 sat/vB.
    fn lacking_sat(coins_sat: &[u64], market_sat_per_vbyte: Option<u32>) -> Option<u64> {
        let coins = coins_sat.iter().copied().map(Amount::from_sat);
        let market = market_sat_per_vbyte.map(FeeRate::from_sat_per_vb_u32);
        let cap = FeeRate::from_sat_per_vb_u32(100);
        let shortage = shortage(&Rules::for_members(4), coins, market, cap)?;
        Some(shortage.needed.to_sat())
    }

    #[test]
    fn a_reserve_is_useless_if_it_is_empty_or_crumbs_or_too_small_for_the_market() {
        assert_eq!(lacking_sat(&[], None), Some(2_800));
        assert_eq!(lacking_sat(&[546; 1_000], Some(10)), Some(14_000));
        assert_eq!(lacking_sat(&[28_000], Some(10)), None);
        assert_eq!(lacking_sat(&[28_000], Some(50)), Some(70_000));
        assert_eq!(lacking_sat(&[150_000], Some(5_000)), None);
    }

    #[test]
    fn without_a_known_stipend_the_advice_follows_the_floor_rate() {
        assert_eq!(advised_sat(None, 500), 28_000);
    }
}
