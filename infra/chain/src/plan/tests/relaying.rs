//! Pieces must reach miners through peers that judge each of them alone.

use bitcoin::FeeRate;

use super::rig::conflict;
use super::*;
use crate::PostState;

fn cheapest_rate(rig: &Rig) -> f64 {
    let rates = rig.mempool.iter().map(|tx| rig.rate(tx));
    rates.fold(f64::MAX, f64::min)
}

#[test]
fn a_node_without_an_estimate_sends_every_piece_at_the_rate_of_recent_blocks() {
    let mut rig = posting_pieces(4);
    rig.rates.recent = Some(FeeRate::from_sat_per_vb_u32(12));
    rig.turn();
    assert_eq!(cheapest_rate(&rig), 12.0);
}

#[test]
fn when_the_market_leaps_every_unconfirmed_piece_is_replaced_and_the_record_is_read_once() {
    let mut rig = posting_pieces(4);
    rig.turn();
    rig.mine(1);
    let old = rig.mempool.clone();
    rig.estimate(30);
    rig.turn();
    assert!(conflict(&old[0], &rig.mempool[0]));
    assert_eq!(cheapest_rate(&rig), 30.0);
    assert_eq!(rig.mempool_rate(), 30.0);
    rig.mine(3);
    assert_eq!(rig.mined_records(), [record(4)]);
}

#[test]
fn pieces_that_peers_refuse_unseen_come_to_pay_enough_with_blocks_to_spare() {
    for (pieces, peers_floor) in [(2, 20.0), (4, 20.0), (9, 8.0), (20, 3.0)] {
        let mut rig = posting(Post::new(record(pieces), START.plus(31u32), None));
        rig.datacarrier_bytes = 83;
        for _ in 0..27 {
            rig.turn();
            rig.mine_empty(1);
        }
        assert!(cheapest_rate(&rig) >= peers_floor, "{pieces} pieces");
    }
}

#[test]
fn rebuilding_keeps_to_the_cap_and_leaves_all_of_it_for_the_last_block_in_a_calm_market() {
    for pieces in [2, 3, 4, 9, 20] {
        for window in [2u32, 5, 11, 31] {
            // The stipend runs out on the way, at a rate that depends on the number of pieces.
            let mut rig = Rig::new(&[10_000_000]);
            rig.datacarrier_bytes = 83;
            let stipend = rig.pay(&[120_000]);
            let post = Post::new(record(pieces), START.plus(window), Some(stipend));
            rig.planner.add(post);
            for _ in 0..window {
                assert!(matches!(rig.turn().state, PostState::Pending));
                assert!(rig.mempool_rate() <= 201.0);
                rig.mine_empty(1);
            }
            assert!(rig.mining_rate() >= 200.0, "{pieces} in {window}");
        }
    }
}

#[test]
fn a_long_chain_that_the_market_has_left_behind_is_rebuilt_at_some_cost_to_the_last_bid() {
    let mut rig = posting_pieces(20);
    rig.estimate(20);
    rig.turn();
    rig.mine_empty(1);
    rig.estimate(70);
    rig.turn();
    assert_eq!(cheapest_rate(&rig), 70.0);
    rig.mine_empty(9);
    rig.turn();
    assert!(rig.mining_rate() >= 180.0);
    assert!(rig.mempool_rate() <= 200.0);
    assert!(matches!(rig.turn().state, PostState::Pending));
}

#[test]
fn a_last_piece_that_gains_an_input_pays_a_higher_rate_of_its_own() {
    let mut rig = Rig::new(&[1_000_000]);
    rig.datacarrier_bytes = 83;
    let stipend = rig.pay(&[16_500]);
    let post = Post::new(record(4), START.plus(100u32), Some(stipend));
    rig.planner.add(post);
    for estimate in [10, 19, 21] {
        rig.estimate(estimate);
        assert!(matches!(rig.turn().state, PostState::Pending));
        rig.mine_empty(1);
    }
    let [.., replaced, replacement] = &rig.sent[..] else {
        panic!("too little was sent");
    };
    assert_eq!(replaced.input.len(), 1);
    assert_eq!(replacement.input.len(), 2);
    assert!(rig.rate(replacement) > rig.rate(replaced));
}

#[test]
fn a_rebuilt_chain_outbids_by_the_increment_of_older_peers() {
    let mut rig = posting_pieces(4);
    rig.rates.incremental = FeeRate::from_sat_per_kwu(25);
    rig.turn();
    let evicted_sat: u64 = rig.mempool.iter().map(|tx| rig.fee_sat(tx)).sum();
    rig.mine_empty(1);
    rig.estimate(3);
    rig.turn();
    let first = &rig.mempool[0];
    assert_eq!(rig.fee_sat(first), evicted_sat + first.vsize() as u64);
}

#[test]
fn a_chain_that_only_the_node_has_dropped_is_outbid_for_the_peers_that_hold_it() {
    let mut rig = posting_pieces(4);
    rig.turn();
    let dropped_sat: u64 = rig.mempool.iter().map(|tx| rig.fee_sat(tx)).sum();
    rig.mempool.clear();
    rig.mine_empty(1);
    rig.rejects = Some("mempool min fee not met");
    rig.estimate(2);
    rig.turn();
    rig.rejects = None;
    rig.turn();
    assert_eq!(rig.mempool.len(), 4);
    assert!(rig.fee_sat(&rig.mempool[0]) > dropped_sat);
}

#[test]
fn a_rebuilt_chain_that_the_node_never_got_is_sent_without_waiting_for_a_block() {
    let mut rig = posting_pieces(4);
    rig.turn();
    let old = rig.mempool.clone();
    rig.mine_empty(10);
    rig.turn();
    let rebuilt = std::mem::replace(&mut rig.mempool, old);
    rig.restart();
    rig.turn();
    assert_eq!(rig.mempool, rebuilt);
}

#[test]
fn if_a_miner_takes_the_start_of_the_old_chain_the_record_goes_on_from_there() {
    let mut rig = posting_pieces(4);
    rig.turn();
    let old = rig.mempool.clone();
    rig.mine_empty(1);
    rig.estimate(30);
    let rebuilt_cost = rig.turn().spent;
    rig.mempool = old[..2].to_vec();
    rig.mine(2);
    assert_eq!(rig.turn().spent, rebuilt_cost);
    assert_eq!(cheapest_rate(&rig), 30.0);
    rig.mine(2);
    assert_eq!(rig.mined_records(), [record(4)]);
}

#[test]
fn the_rest_of_a_record_pays_the_cap_for_the_last_block_in_which_readers_join_it_to_its_start() {
    let mut rig = posting(Post::new(record(3), START.plus(2_000u32), None));
    rig.datacarrier_bytes = 83;
    rig.turn();
    rig.mine(1);
    rig.mine_empty(143);
    rig.turn();
    assert_eq!(rig.mining_rate(), 200.0);
}
