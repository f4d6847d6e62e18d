//! A coordinator's roll call: its size, its id and its hurry.

use std::sync::Arc;

use bitcoin::{BlockHash, Network};
use covenant_config::{BitcoinConfig, CarrierChoice};
use covenant_protocol::fallback::{BlockDigest, Ledger, RollCallRules, Rules};
use covenant_protocol::{
    BlockRef, Committee, CoordinatorEntry, IdentityKey, Member, MemberIndex, Policy, Terms,
    TransportKey,
};

use super::rig::vsize;
use super::*;

const BUDGET: Amount = Amount::from_sat(1_000_000);

/// The ledger of a committee with the default rules, at [`START`]. A roll call pays 1,200 sat.
fn ledger(members: u8) -> Ledger {
    let member = |number: u8| Member {
        name: format!("m{number}").parse().unwrap(),
        identity: IdentityKey::from_bytes(&[number + 2; 32]).unwrap().public(),
        transport_key: TransportKey([number; 32]),
    };
    let coordinator = CoordinatorEntry {
        address: "localhost:7000".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    };
    let terms = Terms {
        network: Network::Regtest,
        start_height: START.minus(10u32),
        policy: Policy::default(),
        fallback: Rules::for_members(members.into()),
    };
    let rules = RollCallRules::for_rules(&terms.fallback);
    let members = (0..members).map(member).collect();
    let committee = Committee::new(terms, members, vec![coordinator]).unwrap();
    let mut ledger = Ledger::new(Arc::new(committee.with_roll_calls(rules).unwrap()));
    while ledger.height() < START {
        ledger.apply(&BlockDigest {
            block: BlockRef {
                height: ledger.height().next(),
                hash: BlockHash::all_zeros(),
            },
            time: 0,
            fees: Amount::ZERO,
            vbytes: 0,
            transactions: Vec::new(),
        });
    }
    ledger
}

fn roll_call(ledger: &Ledger, member: u16, budget: Amount) -> Post {
    Post::roll_call(ledger, &[MemberIndex(member)], budget).unwrap()
}

/// The rate that is offered for each of the next blocks, if all of those are empty.
fn offers(rig: &mut Rig, blocks: usize) -> Vec<f64> {
    let offer = |_| {
        rig.turn();
        rig.mine_empty(1);
        rig.mempool_rate()
    };
    (0..blocks).map(offer).collect()
}

#[test]
fn a_roll_call_bids_for_the_next_block_and_four_times_more_for_each_that_it_misses() {
    let mut rig = posting(roll_call(&ledger(9), 0, BUDGET));
    rig.estimate(3);
    assert_eq!(offers(&mut rig, 6), [3.0, 12.0, 48.0, 192.0, 200.0, 200.0]);
    assert!(rig.targets.iter().all(|&blocks| blocks == 1));
}

#[test]
fn a_roll_call_is_raised_only_as_far_as_its_budget() {
    let mut rig = posting(roll_call(&ledger(9), 0, Amount::from_sat(6_000)));
    offers(&mut rig, 6);
    let spent_sat = 1_200 + rig.fee_sat(&rig.mempool[0]);
    assert!((5_600..=6_000).contains(&spent_sat), "{spent_sat}");
}

#[test]
fn a_roll_call_of_one_member_stays_within_300_vbytes_whatever_the_committee_carrier_and_coins() {
    let wallets: [&[u64]; 3] = [&[10_000_000], &[2_500, 4_000, 9_000, 900_000], &[5_000; 30]];
    for ledger in [ledger(9), ledger(100)] {
        for carrier in [BitcoinConfig::default().carrier, CarrierChoice::Pieces] {
            for coins_sat in wallets {
                let mut config = BitcoinConfig::default();
                config.carrier = carrier;
                let mut rig = Rig::with_config(coins_sat, config);
                rig.planner.add(roll_call(&ledger, 7, BUDGET));
                assert!(offers(&mut rig, 6)[5] > 30.0);
                assert_eq!(rig.mempool.len(), 1);
                assert!(rig.sent.iter().all(|tx| vsize(tx) <= 300));
            }
        }
    }
}

#[test]
fn roll_calls_of_different_members_are_different_posts_also_after_a_restart() {
    let ledger = ledger(9);
    let first = roll_call(&ledger, 2, BUDGET);
    let second = roll_call(&ledger, 5, BUDGET);
    assert_eq!(first.record, second.record);
    let expected = [
        (first.id(), vec![MemberIndex(2)]),
        (second.id(), vec![MemberIndex(5)]),
    ];

    let mut rig = Rig::new(&[1_000_000; 3]);
    for post in [first, second, challenge(5_000)] {
        rig.planner.add(post);
    }
    assert!(rig.round().iter().all(|report| report.is_being_posted()));
    rig.restart();
    assert_eq!(rig.planner.roll_calls(ledger.committee()), expected.into());
    rig.mine(3);
    assert!(!rig.round().iter().any(|report| report.is_being_posted()));
}
