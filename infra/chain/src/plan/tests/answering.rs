//! The answer to a roll call: its coins, its bids, and the coin that is kept for it.

use bitcoin::{Transaction, Txid};
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::DueAnswer;
use covenant_protocol::{CommitteeId, IdentityKey, MemberIndex};

use super::rig::vsize;
use super::*;
use crate::PostState;

const WINDOW_BLOCKS: u32 = 24;

/// What a roll call pays at 10 sat/vB.
const PAY_SAT: u64 = 6_000;

/// The answer to a new roll call in the rig's tip.
fn called(rig: &mut Rig, pay_sat: u64) -> DueAnswer {
    let roll_call = rig.pay(&[pay_sat]);
    let identity = IdentityKey::from_bytes(&[1; 32]).unwrap();
    let committee = CommitteeId([9; 32]);
    DueAnswer {
        record: Record::roll_call_answer(committee, roll_call, MemberIndex(0), &identity),
        roll_call,
        called_at: rig.tip(),
        deep_at: rig.tip().plus(5u32),
        deadline: rig.tip().plus(WINDOW_BLOCKS),
        pay: Amount::from_sat(pay_sat),
        earlier_pay: Vec::new(),
    }
}

fn answering(coins_sat: &[u64]) -> (Rig, DueAnswer) {
    let mut rig = Rig::new(coins_sat);
    let due = called(&mut rig, PAY_SAT);
    rig.planner.add(Post::answer(&due));
    (rig, due)
}

/// Gives all posts a turn at each of the next blocks, which are empty.
fn wait(rig: &mut Rig, blocks: u32) {
    for _ in 0..blocks {
        rig.round();
        rig.mine_empty(1);
    }
}

fn fee_sat(rig: &Rig) -> u64 {
    rig.fee_sat(&rig.mempool[0])
}

/// A member's rig that answers so many challenges, each with a stipend that covers 2 sat/vB.
fn challenged(coins_sat: &[u64], challenges: u8) -> Rig {
    let mut rig = Rig::new(coins_sat);
    rig.planner.keep_coin_for_roll_calls();
    for number in 0..challenges {
        let challenge = rig.pay(&[900]);
        let record = Record::consumer(vec![number; 60]);
        let deadline = START.plus(30u32);
        rig.planner
            .add(Post::new(record, deadline, Some(challenge)));
    }
    rig
}

fn spends_from(tx: &Transaction, txid: Txid) -> bool {
    let mut inputs = tx.input.iter();
    inputs.any(|input| input.previous_output.txid == txid)
}

#[test]
fn an_answer_is_paid_from_the_smallest_ample_coin_and_not_from_its_pay() {
    let (mut rig, _) = answering(&[20_000, 900_000, 70_000]);
    rig.turn();
    assert_eq!(rig.inputs_sat(&rig.mempool[0]), [70_000]);
}

#[test]
fn a_wallet_with_nothing_but_the_pay_answers_and_bids_all_that_it_can() {
    for coins_sat in [&[][..], &[330; 5]] {
        let (mut rig, _) = answering(coins_sat);
        rig.estimate(10);
        rig.turn();
        assert_eq!(rig.inputs_sat(&rig.mempool[0]), [PAY_SAT]);
        wait(&mut rig, WINDOW_BLOCKS);
        assert!(fee_sat(&rig) > PAY_SAT - 600);
    }
}

#[test]
fn an_answer_stays_within_its_pay_until_it_is_late_and_bids_the_cap_for_its_last_block() {
    for coins_sat in [&[900_000][..], &[3_000, 2_000]] {
        let (mut rig, _) = answering(coins_sat);
        rig.estimate(10);
        wait(&mut rig, 16);
        assert!((PAY_SAT - 300..=PAY_SAT).contains(&fee_sat(&rig)));
    }
    let (mut rig, _) = answering(&[900_000]);
    wait(&mut rig, 23);
    assert!(fee_sat(&rig) > PAY_SAT && rig.mempool_rate() < 200.0);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn an_answer_follows_a_market_that_is_above_its_pay() {
    let (mut rig, _) = answering(&[900_000]);
    rig.estimate(80);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 80.0);
}

#[test]
fn an_answer_may_bid_its_pay_above_the_cap_but_no_more() {
    let mut config = BitcoinConfig::default();
    config.max_sat_per_vbyte = 5;
    let mut rig = Rig::with_config(&[900_000], config);
    let due = called(&mut rig, PAY_SAT);
    rig.planner.add(Post::answer(&due));
    rig.estimate(20);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 20.0);
    rig.restart();
    rig.estimate(500);
    wait(&mut rig, WINDOW_BLOCKS);
    assert!((PAY_SAT - 200..=PAY_SAT).contains(&fee_sat(&rig)));
}

#[test]
fn a_huge_pay_that_a_reorg_could_take_back_lures_no_more_than_the_cap_from_the_reserve() {
    let mut rig = Rig::new(&[100_000_000]);
    let mut due = called(&mut rig, 50_000_000);
    due.deadline = START.plus(6u32);
    rig.planner.add(Post::answer(&due));
    wait(&mut rig, 5);
    assert_eq!(rig.mempool_rate(), 200.0);
    rig.turn();
    assert!(fee_sat(&rig) > 49_000_000);
}

#[test]
fn a_reorg_that_moves_the_roll_call_moves_the_last_bid() {
    let (mut rig, mut due) = answering(&[900_000]);
    wait(&mut rig, 2);
    due.called_at = due.called_at.plus(2u32);
    due.deadline = due.deadline.plus(2u32);
    rig.planner.add(Post::answer(&due));
    wait(&mut rig, WINDOW_BLOCKS - 2);
    assert!(rig.mempool_rate() < 200.0);
    wait(&mut rig, 2);
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn a_stream_of_roll_calls_wears_no_coin_down_and_leaves_no_pile() {
    const RESERVE_SAT: u64 = 28_000;
    // The least pay that the rules allow, and miners who wait until the answer is all but late.
    const LEAST_PAY_SAT: u64 = 4_000;
    let mut rig = Rig::new(&[RESERVE_SAT]);
    rig.estimate(10);
    let mut earlier_pay: Vec<Txid> = (0..4).map(|_| rig.pay(&[LEAST_PAY_SAT])).collect();
    for _ in 0..12 {
        let mut due = called(&mut rig, LEAST_PAY_SAT);
        due.earlier_pay.clone_from(&earlier_pay);
        rig.planner.add(Post::answer(&due));
        wait(&mut rig, 16);
        assert!(fee_sat(&rig) <= LEAST_PAY_SAT && vsize(&rig.mempool[0]) <= 315);
        rig.mine(1);
        rig.mine_empty(8);
        earlier_pay.push(due.roll_call);
    }
    let [last_pay, reserve] = rig.coins_sat().try_into().unwrap();
    assert_eq!(last_pay, LEAST_PAY_SAT);
    assert!(reserve >= RESERVE_SAT + 3 * LEAST_PAY_SAT);
}

#[test]
fn challenges_leave_a_coin_with_which_a_roll_call_is_answered() {
    for (coins, blocks) in [(9, 30), (3, 18)] {
        let mut rig = challenged(&vec![100_000; coins], 8);
        wait(&mut rig, blocks - 1);
        let due = called(&mut rig, PAY_SAT);
        rig.planner.add(Post::answer(&due));
        rig.round();
        assert_eq!(rig.mempool.len(), 9);
        let answer = rig.mempool.last().unwrap();
        assert_eq!(rig.inputs_sat(answer), [100_000]);
        assert!(!spends_from(answer, due.roll_call));
    }
}

#[test]
fn a_post_that_waits_for_the_kept_coin_is_not_stuck_and_gets_it_once_it_is_late() {
    let mut rig = challenged(&[900_000, 400], 1);
    wait(&mut rig, 19);
    assert!(matches!(rig.turn().state, PostState::Pending));
    assert!(!rig.inputs_sat(&rig.mempool[0]).contains(&900_000));
    rig.mine_empty(1);
    rig.turn();
    assert!(rig.inputs_sat(&rig.mempool[0]).contains(&900_000));
    wait(&mut rig, 10);
    assert_eq!(rig.mempool_rate(), 200.0);
}

#[test]
fn a_post_that_cannot_pay_the_market_otherwise_gets_the_kept_coin_at_once() {
    let mut rig = challenged(&[900_000, 400], 1);
    rig.estimate(20);
    rig.turn();
    assert_eq!(rig.mempool_rate(), 20.0);
}

#[test]
fn a_single_coin_answers_a_challenge_as_it_does_without_roll_calls() {
    let mut keeping = challenged(&[900_000], 1);
    let mut plain = challenged(&[900_000], 1);
    plain.planner.keeps_coin = false;
    wait(&mut keeping, 30);
    wait(&mut plain, 30);
    assert_eq!(keeping.sent, plain.sent);
    assert_eq!(keeping.mempool_rate(), 200.0);
}

#[test]
fn a_paused_post_is_neither_raised_nor_paid_for_twice() {
    let (mut rig, due) = answering(&[900_000, 800_000]);
    rig.turn();
    rig.planner.pause_unless(|record| *record != due.record);
    wait(&mut rig, 20);
    assert_eq!(rig.sent.len(), 1);
    rig.planner.pause_unless(|_| true);
    rig.turn();
    assert_eq!((rig.sent.len(), rig.mempool.len()), (2, 1));

    assert!(!rig.is_mined(&due.record));
    rig.mine(1);
    assert!(rig.is_mined(&due.record));
}

#[test]
fn a_signer_does_not_outbid_its_twins_answer() {
    let (mut rig, due) = answering(&[900_000]);
    let (mut twin, _) = answering(&[900_000]);
    rig.turn();
    twin.estimate(5);
    twin.turn();
    // The twin's answer spends the same coin, and replaces this one.
    rig.mempool.clone_from(&twin.mempool);
    wait(&mut rig, 16);
    assert_eq!(rig.mempool[0], twin.mempool[0]);
    assert!(spends_from(&rig.mempool[1], due.roll_call));
}

#[test]
fn an_answers_pay_is_stored_under_these_names() {
    let (mut rig, mut due) = answering(&[900_000]);
    due.earlier_pay.push(Txid::all_zeros());
    let post = Post::answer(&due);
    rig.planner.add(post.clone());
    rig.turn();
    let stored: serde_json::Value = serde_json::from_str(&rig.disk[&post.id()]).unwrap();
    let expected = serde_json::json!({
        "amount": 6_000,
        "called_at": 100,
        "deep_at": 105,
        "earlier": ["00".repeat(32)],
    });
    assert_eq!(stored["post"]["pay"], expected);
}

#[test]
fn a_stored_pay_of_any_size_causes_no_panic() {
    for pay in [Amount::ZERO, Amount::MAX] {
        let (mut rig, mut due) = answering(&[900_000]);
        due.pay = pay;
        due.called_at = Height(u32::MAX);
        rig.planner.add(Post::answer(&due));
        wait(&mut rig, WINDOW_BLOCKS);
        assert_eq!(rig.mempool.len(), 1);
    }
}
