//! What is sent, in which carrier, and at what rate.

use bitcoin::FeeRate;
use covenant_config::{BitcoinConfig, CarrierChoice};

use super::rig::vsize;
use super::*;
use crate::{ChainError, PostState};

#[test]
fn a_record_goes_out_whole_at_the_estimate_and_is_reported_once_mined() {
    let mut rig = posting(post(3));
    rig.estimate(7);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool.len(), 1);
    assert_eq!(rig.mempool_rate(), 7.0);

    let sent = rig.mempool[0].clone();
    rig.mine(1);
    let report = rig.turn();
    let PostState::Confirmed { txid, height } = report.state else {
        panic!("{report:?}");
    };
    assert_eq!(txid, sent.compute_txid());
    assert_eq!(height, START.next());
    assert_eq!(report.spent.to_sat(), 7 * vsize(&sent));
    assert_eq!(rig.mined_records(), [record(3)]);
}

#[test]
fn a_record_that_the_node_finds_too_large_goes_out_in_pieces() {
    let mut rig = posting_pieces(3);
    rig.turn();
    assert_eq!(rig.sent.len(), 3);
    rig.mine(3);
    assert_eq!(rig.mined_records(), [record(3)]);
}

#[test]
fn a_poster_set_to_pieces_uses_them_though_the_node_would_take_the_record_whole() {
    let mut config = BitcoinConfig::default();
    config.carrier = CarrierChoice::Pieces;
    let mut rig = Rig::with_config(&[100_000], config);
    rig.planner.add(post(3));
    rig.turn();
    assert_eq!(rig.mempool.len(), 3);
}

#[test]
fn a_long_record_goes_out_twenty_pieces_at_a_time() {
    let mut rig = posting_pieces(25);
    rig.turn();
    assert_eq!(rig.mempool.len(), 20);
    rig.mine(20);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool.len(), 5);
    rig.mine(5);
    assert_eq!(rig.mined_records(), [record(25)]);
}

#[test]
fn a_record_with_more_pieces_than_blocks_can_take_is_not_begun() {
    let mut rig = posting_pieces(21);
    rig.mine_empty(10);
    assert!(matches!(
        rig.turn().state,
        PostState::Stuck(ChainError::TooLong { pieces: 21, .. })
    ));
    assert!(rig.sent.is_empty());
}

#[test]
fn a_record_that_miners_pass_over_is_replaced_until_it_pays_the_cap_and_then_expires() {
    let mut rig = posting(post(1));
    rig.estimate(2);
    let mut rates = Vec::new();
    for _ in 0..11 {
        assert!(matches!(rig.turn().state, PostState::Pending));
        assert_eq!(rig.mempool.len(), 1);
        rates.push(rig.mempool_rate());
        rig.mine_empty(1);
    }
    // 2 × 100^(p²), rounded, for p from 0 to 1 in tenths.
    let expected = [2, 2, 2, 3, 4, 6, 10, 19, 38, 83, 200];
    assert_eq!(rates, expected.map(f64::from));
    assert_eq!(rig.sent.len(), 9);
    assert!(matches!(rig.turn().state, PostState::Expired));
}

#[test]
fn the_rate_follows_a_rising_market_once_for_each_block_and_never_beyond_the_cap() {
    let mut rig = posting(post(1));
    rig.turn();
    rig.estimate(50);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 1.0);
    rig.mine_empty(1);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 50.0);
    rig.estimate(900);
    rig.mine_empty(1);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn for_a_small_rise_only_the_last_piece_is_replaced_and_it_pays_for_its_unconfirmed_ancestors() {
    let mut rig = posting_pieces(4);
    rig.estimate(12);
    rig.turn();
    rig.mine(1);
    let ancestors = rig.mempool[..2].to_vec();
    rig.estimate(30);
    rig.turn();
    assert_eq!(rig.sent.len(), 5);
    assert_eq!(rig.mempool[..2], ancestors);
    assert_eq!(rig.mempool_rate(), 30.0);
}

#[test]
fn a_replacement_pays_the_increment_that_the_node_demands() {
    let mut rig = posting(post(1));
    rig.rates.incremental = FeeRate::from_sat_per_vb_u32(5);
    rig.turn();
    rig.mine_empty(1);
    rig.estimate(2);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert_eq!(rig.mempool_rate(), 6.0);
}

#[test]
fn a_whole_record_keeps_an_estimate_below_one_sat_per_vbyte_across_a_restart() {
    let mut rig = posting(post(1));
    rig.rates.incremental = FeeRate::from_sat_per_kwu(25);
    rig.rates.estimate = Some(FeeRate::from_sat_per_kwu(50));
    rig.turn();
    let vbytes = vsize(&rig.mempool[0]);
    assert_eq!(rig.fee_sat(&rig.mempool[0]), vbytes.div_ceil(5));

    rig.restart();
    rig.mine_empty(1);
    rig.turn();
    assert_eq!(rig.sent.len(), 1);

    rig.rates.estimate = Some(FeeRate::from_sat_per_kwu(125));
    rig.turn();
    assert_eq!(rig.fee_sat(&rig.mempool[0]), vbytes.div_ceil(2));

    rig.mine_empty(9);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn pieces_pay_at_least_what_older_peers_relay() {
    let mut rig = posting_pieces(3);
    rig.rates.estimate = Some(FeeRate::from_sat_per_kwu(50));
    rig.turn();
    assert_eq!(rig.mempool.len(), 3);
    for piece in &rig.mempool {
        assert_eq!(rig.fee_sat(piece), vsize(piece));
    }
}
