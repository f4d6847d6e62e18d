//! Tests of the fee arithmetic and of coin selection.

use bitcoin::{Amount, FeeRate, Weight};

use super::*;

const TENTH: FeeRate = FeeRate::from_sat_per_kwu(25);

impl Spendable for u64 {
    fn value(&self) -> Amount {
        sat(*self)
    }
}

fn sat(amount: u64) -> Amount {
    Amount::from_sat(amount)
}

fn vb(vbytes: u64) -> Weight {
    Weight::from_vb_unwrap(vbytes)
}

fn paid(fee_sat: u64, vbytes: u64) -> Paid {
    Paid {
        fee: sat(fee_sat),
        weight: vb(vbytes),
    }
}

/// A parent of 150 vB that pays 1 sat/vB.
fn package() -> Package {
    Package {
        parent: paid(150, 150),
        earlier_child: None,
        rival: None,
        incremental: TENTH,
    }
}

#[test]
fn a_nodes_rate_keeps_its_fraction_and_is_never_rounded_down() {
    assert_eq!(from_amount_per_kvb(sat(100)), TENTH);
    assert_eq!(from_amount_per_kvb(sat(1_001)).to_sat_per_kwu(), 251);
    assert_eq!(to_sat_per_vbyte(from_amount_per_kvb(sat(1_001))), 2);
}

#[test]
fn the_market_is_below_one_sat_per_vbyte_only_if_the_node_estimates_so() {
    let market = |estimate: Option<u64>, minimum| {
        let rates = FeeRates {
            estimate: estimate.map(FeeRate::from_sat_per_kwu),
            mempool_minimum: FeeRate::from_sat_per_kwu(minimum),
            mempool_vbytes: 0,
            incremental: TENTH,
            recent: None,
        };
        rates.market().to_sat_per_kwu()
    };
    assert_eq!(market(Some(75), 25), 75);
    assert_eq!(market(Some(75), 100), 100);
    assert_eq!(market(None, 25), 250);
    assert_eq!(market(None, 2_500), 2_500);
}

#[test]
fn recent_blocks_set_the_market_only_for_a_node_without_an_estimate_or_a_mempool() {
    let market = |estimate: Option<u64>, mempool_vbytes| {
        let rates = FeeRates {
            estimate: estimate.map(from_sat_per_vbyte),
            mempool_minimum: TENTH,
            mempool_vbytes,
            incremental: TENTH,
            recent: Some(from_sat_per_vbyte(20)),
        };
        to_sat_per_vbyte(rates.market())
    };
    assert_eq!(market(None, 5_000_000), 20);
    assert_eq!(market(Some(2), 0), 20);
    assert_eq!(market(Some(30), 0), 30);
    assert_eq!(market(Some(2), 5_000_000), 2);
}

fn full_block(sat_per_vbyte: u64) -> Paid {
    paid(sat_per_vbyte * 1_000_000, 1_000_000)
}

#[test]
fn a_stuffed_block_does_not_set_the_recent_rate() {
    let rate = recent_rate([9, 4_000, 8].map(full_block));
    assert_eq!(rate, Some(from_sat_per_vbyte(9)));
    let half_stuffed = recent_rate([9, 4_000, 8, 4_000, 7, 4_000].map(full_block));
    assert_eq!(half_stuffed, Some(from_sat_per_vbyte(9)));
    assert_eq!(recent_rate([full_block(4_000), paid(0, 200)]), None);
}

#[test]
fn blocks_that_are_nearly_empty_say_nothing_of_the_recent_rate() {
    assert_eq!(recent_rate([paid(500_000, 1_000); 6]), None);
    let mut blocks = vec![paid(0, 200); 3];
    blocks.extend([20, 30, 40].map(full_block));
    assert_eq!(recent_rate(blocks), Some(from_sat_per_vbyte(30)));
}

#[test]
fn a_dear_ancestor_does_not_pay_for_those_after_it() {
    let ancestors = [paid(700, 100), paid(100, 100)];
    assert_eq!(ancestor_deficit(from_sat_per_vbyte(5), ancestors), sat(400));
}

#[test]
fn a_larger_child_pays_a_higher_rate_of_its_own_than_the_child_that_it_replaces() {
    let package = Package {
        earlier_child: Some(paid(5_000, 100)),
        ..package()
    };
    assert_eq!(package.child_fee(ONE_SAT_PER_VBYTE, vb(200)), sat(10_001));
}

#[test]
fn a_replacement_beats_the_rate_of_each_direct_conflict_and_the_fees_of_all_descendants() {
    let child = paid(3_000, 100);
    let rival = Rival::new(paid(100, 100), [child]);
    assert_eq!(rival.outbid(vb(200), TENTH), sat(3_120));
    let both_direct = rival.also_conflicting(child);
    assert_eq!(both_direct.outbid(vb(200), TENTH), sat(6_001));
    let pinned = rival.with_further_fee(sat(9_000));
    assert_eq!(pinned.outbid(vb(200), TENTH), sat(12_120));
}

#[test]
fn a_fee_is_charged_for_whole_vbytes_and_rounded_up() {
    assert_eq!(
        fee(from_sat_per_vbyte(10), Weight::from_wu(441)),
        sat(1_110)
    );
    assert_eq!(fee(TENTH, vb(111)), sat(12));
}

#[test]
fn an_absurd_rate_costs_all_the_money_there_is() {
    let rate = from_sat_per_vbyte(u64::MAX);
    assert_eq!(fee(rate, vb(100)), Amount::MAX_MONEY);
    assert_eq!(replacement_fee(sat(1), vb(100), rate), Amount::MAX_MONEY);
    assert_eq!(package().child_fee(rate, vb(100)), Amount::MAX_MONEY);
    assert_eq!(to_sat_per_vbyte(rate), u64::MAX / 250 + 1);
}

#[test]
fn a_key_spend_input_weighs_57_and_a_half_vbytes() {
    assert_eq!(KEY_SPEND_INPUT, Weight::from_wu(230));
}

#[test]
fn a_replacement_pays_the_evicted_fees_and_the_nodes_increment() {
    assert_eq!(replacement_fee(sat(500), vb(200), TENTH), sat(520));
    assert_eq!(
        replacement_fee(sat(500), vb(200), ONE_SAT_PER_VBYTE),
        sat(700)
    );
}

#[test]
fn a_child_makes_up_what_its_ancestors_lack_together() {
    let ancestors = [paid(100, 100), paid(700, 100)];
    assert_eq!(ancestor_deficit(from_sat_per_vbyte(5), ancestors), sat(200));
    assert_eq!(ancestor_deficit(from_sat_per_vbyte(3), ancestors), sat(0));
}

#[test]
fn a_child_brings_its_package_to_the_rate_and_never_pays_less_itself() {
    assert_eq!(
        package().child_fee(from_sat_per_vbyte(10), vb(100)),
        sat(2_350)
    );
    assert_eq!(
        package().child_fee(FeeRate::from_sat_per_kwu(125), vb(100)),
        sat(50)
    );
}

#[test]
fn a_child_outbids_an_earlier_child() {
    let package = Package {
        earlier_child: Some(paid(5_000, 100)),
        ..package()
    };
    assert_eq!(package.child_fee(ONE_SAT_PER_VBYTE, vb(100)), sat(5_010));
}

#[test]
fn a_package_outbids_both_the_fees_and_the_best_rate_of_its_rival() {
    let against = |rival| {
        let package = Package {
            rival: Some(rival),
            ..package()
        };
        package.child_fee(ONE_SAT_PER_VBYTE, vb(100)) + package.parent.fee
    };
    let large_and_cheap = Rival::new(paid(150, 150), [paid(2_000, 1_000)]);
    assert_eq!(against(large_and_cheap), sat(2_150 + 25));
    // With its dear child alone, this rival pays 20 sat/vB.
    let dear = Rival::new(paid(100, 100), [paid(100, 1_000), paid(3_900, 100)]);
    assert_eq!(against(dear), sat(20 * 250 + 1));
}

#[test]
fn a_rate_below_one_sat_per_vbyte_escalates_from_where_it_is() {
    let escalation = Escalation {
        first: TENTH,
        cap: from_sat_per_vbyte(1_000),
        window_blocks: 11,
    };
    let rates = [0, 3, 5, 8, 10, 11].map(|elapsed| escalation.rate(elapsed).to_sat_per_kwu());
    // 0.1 × 10,000^(p²) sat/vB, for p = 0, 0.3, 0.5, 0.8 and 1.
    assert_eq!(rates, [25, 57, 250, 36 * 250, 250_000, 250_000]);
}

#[test]
fn a_bid_follows_the_market_up_to_the_cap() {
    let escalation = Escalation {
        first: ONE_SAT_PER_VBYTE,
        cap: from_sat_per_vbyte(50),
        window_blocks: 100,
    };
    let bid = |market| escalation.bid(1, from_sat_per_vbyte(market));
    assert_eq!([0, 20, 80].map(bid), [1, 20, 50].map(from_sat_per_vbyte));
}

#[test]
fn the_smallest_coin_that_suffices_is_chosen() {
    let chosen = Selection::new([900, 50_000, 2_000, 1_000]).cover(|_| sat(1_000));
    assert_eq!(chosen, Ok(vec![1_000]));
}

#[test]
fn the_largest_coins_are_chosen_until_one_more_suffices_with_its_own_fee() {
    let needed = |inputs| sat(5_000 + 100 * inputs as u64);
    let chosen = Selection::new([1_100, 4_000, 1_200, 3_000]).cover(needed);
    assert_eq!(chosen, Ok(vec![4_000, 1_200]));
}

#[test]
fn required_coins_are_always_spent_and_preferred_ones_only_when_needed() {
    let selection = Selection::new([9_000]).require([10, 500]).prefer([300]);
    let cover = |needed| selection.clone().cover(|_| sat(needed));
    assert_eq!(cover(1), Ok(vec![10, 500]));
    assert_eq!(cover(800), Ok(vec![10, 500, 300]));
    assert_eq!(cover(900), Ok(vec![10, 500, 300, 9_000]));
}

#[test]
fn a_coin_that_only_pays_its_own_fee_is_left_unless_it_is_required() {
    let selection = Selection::new([580, 581])
        .require([1])
        .prefer([580])
        .worth_spending(from_sat_per_vbyte(10), KEY_SPEND_INPUT);
    assert_eq!(selection.all(), [1, 581]);
}

#[test]
fn a_shortfall_counts_only_the_coins_within_the_limit() {
    let chosen = Selection::new([100, 300, 200])
        .at_most(2)
        .cover(|inputs| sat(550 + inputs as u64));
    let shortfall = Shortfall {
        needed: sat(553),
        available: sat(500),
    };
    assert_eq!(chosen, Err(shortfall));
}

#[test]
fn coins_are_added_one_at_a_time_preferred_first_and_then_by_size() {
    let mut selection = Selection::new([1, 3, 2]).prefer([0]).at_most(3);
    let added = [(); 4].map(|()| selection.add_largest());
    assert_eq!(added, [true, true, true, false]);
    assert_eq!(selection.chosen(), [0, 3, 2]);
}
