//! What the chain says of a member: its fee reserve and its suspension.

use bitcoin::{Amount, FeeRate, Weight};
use covenant_chain::{Follower, fees};
use covenant_protocol::fallback::{Conduct, Ledger, Rules, Summons};
use covenant_protocol::{Committee, Height, MemberIndex};

use crate::{ChainHealth, Suspension};

/// The advised reserve lasts through fees of this many times the stipend's rate.
const RESERVE_FACTOR: u64 = 10;

/// The size of an answer to a roll call that one coin pays for.
const ROLL_CALL_ANSWER: Weight = Weight::from_vb_unchecked(200);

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
        coins_lacking: advised_coins(ledger.committee()).saturating_sub(adequate_coins.count()),
        suspension,
    }
}

/// A coin for each challenge that can be open, and one for a roll call if the committee has those.
fn advised_coins(committee: &Committee) -> usize {
    let for_challenges = usize::from(committee.terms().fallback.max_open_challenges);
    for_challenges + usize::from(committee.roll_call_rules().is_some())
}

/// What suspended the member, if anything has, and how it comes back.
pub(super) fn describe_suspension(
    ledger: &Ledger,
    member: MemberIndex,
    conduct: Conduct,
) -> Option<String> {
    let offence = ledger.suspension(member)?;
    let cause = match ledger.roll_call(offence.challenge) {
        Some(roll_call) => Summons::RollCall(roll_call.txid),
        None => Summons::Challenge(offence.challenge),
    };
    let until_height = offence.until_height;
    let mut text = format!("suspended by {cause}; can rejoin from block {until_height}");
    if conduct == Conduct::Standby {
        text += ", but only a primary can rejoin, so run the primary or promote this standby";
    }
    text += "; meanwhile the member still signs off chain";
    Some(text)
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

/// The rate that an answer would pay today.
pub(super) fn answering_rate(rules: &Rules, market: Option<FeeRate>, fee_cap: FeeRate) -> FeeRate {
    let floor = fees::from_sat_per_vbyte(rules.floor_sat_per_vbyte.into());
    market.unwrap_or(floor).min(fee_cap)
}

/// What the answers to one challenge would cost at `rate`, if the wallet's `coins` fall short.
///
/// The stipend is left out. It is reckoned from past blocks, so it falls short when fees rise.
pub(super) fn shortage(rules: &Rules, coins: &[Amount], rate: FeeRate) -> Option<Amount> {
    let needed = fees::fee(rate, Weight::from_vb_unchecked(rules.stipend_vbytes.into()));
    // A coin that costs more to spend than it holds brings nothing.
    let input_fee = fees::fee(rate, fees::KEY_SPEND_INPUT);
    let worth = coins.iter().filter_map(|coin| coin.checked_sub(input_fee));
    (worth.sum::<Amount>() < needed).then_some(needed)
}

/// Says why the wallet's `coins` may leave a roll call with nothing but its own pay at `rate`.
pub(super) fn roll_call_warning(coins: &[Amount], rate: FeeRate) -> Option<&'static str> {
    let needed = fees::fee(rate, ROLL_CALL_ANSWER);
    match coins.iter().filter(|&&coin| coin > needed).count() {
        0 => Some("It cannot answer a roll call unless that one's own pay covers the fee"),
        1 => Some("It has no coin to keep for a roll call while it answers a challenge"),
        _ => None,
    }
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
        let rules = Rules::for_members(4);
        let market = market_sat_per_vbyte.map(FeeRate::from_sat_per_vb_u32);
        let cap = FeeRate::from_sat_per_vb_u32(100);
        let rate = answering_rate(&rules, market, cap);
        shortage(&rules, &amounts(coins_sat), rate).map(Amount::to_sat)
    }

    fn amounts(coins_sat: &[u64]) -> Vec<Amount> {
        coins_sat.iter().copied().map(Amount::from_sat).collect()
    }

    #[test]
    fn a_roll_call_is_safe_only_with_two_coins_that_could_each_pay_for_its_answer() {
        let rate = FeeRate::from_sat_per_vb_u32(10);
        let warning = |coins_sat: &[u64]| roll_call_warning(&amounts(coins_sat), rate);
        assert!(warning(&[546; 9]).unwrap().contains("cannot answer"));
        assert!(
            warning(&[546, 900_000])
                .unwrap()
                .contains("no coin to keep")
        );
        assert_eq!(warning(&[5_000, 5_000]), None);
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
