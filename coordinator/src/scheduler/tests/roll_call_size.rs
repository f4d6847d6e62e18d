//! The transaction that the poster signs for the scheduler's roll call, in committees of any size.

use std::sync::Arc;

use bitcoin::{Amount, FeeRate, Network, Transaction, TxIn, TxOut, absolute, transaction};
use covenant_chain::fees::FeeRates;
use covenant_chain::plan::{Answer, Planner, Step};
use covenant_chain::{Post, Wallet};
use covenant_config::BitcoinConfig;
use covenant_protocol::fallback::{BlockDigest, RollCallRules, Rules};
use covenant_protocol::{BlockRef, Committee, Member, TransportKey};

use super::*;

/// A format 2 committee with the default rules.
fn committee_of(size: u8) -> Committee {
    let members = (0..size).map(|number| Member {
        name: format!("m{number:03}").parse().unwrap(),
        identity: identity(MemberIndex(number.into())).public(),
        transport_key: TransportKey([number; 32]),
    });
    let base = committee();
    let mut terms = base.terms().clone();
    terms.policy.max_roster_age = 288;
    terms.fallback = Rules::for_members(size.into());
    let rules = RollCallRules::for_rules(&terms.fallback);
    let committee = Committee::new(terms, members.collect(), base.coordinators().into());
    committee.unwrap().with_roll_calls(rules).unwrap()
}

/// All that a poster with one coin sends for `post`, to a node that takes everything.
fn sent_for(post: Post, tip: BlockRef) -> Vec<Transaction> {
    let key = Arc::new(identity(MemberIndex(200)));
    let mut top_up = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn::default()],
        output: vec![TxOut {
            value: Amount::ONE_BTC,
            script_pubkey: key.public().wallet_script(),
        }],
    };
    // A null outpoint would make it a coinbase.
    top_up.input[0].previous_output.vout = 0;
    let mut wallet = Wallet::new(Some(key.public()));
    wallet.apply(&BlockDigest {
        block: tip,
        time: 0,
        fees: Amount::ZERO,
        vbytes: 0,
        transactions: vec![top_up],
    });

    let id = post.id();
    let mut planner = Planner::new(key, Network::Regtest, &BitcoinConfig::default());
    planner.add(post);
    let mut turn = planner.turn(id, &wallet, tip);
    let mut sent = Vec::new();
    let mut step = turn.start();
    loop {
        step = turn.handle(match step {
            Step::FindInMempool(_) => Answer::InMempool(None),
            Step::ReadFeeRates { .. } => Answer::FeeRates(FeeRates {
                estimate: FeeRate::from_sat_per_vb(5),
                mempool_minimum: FeeRate::BROADCAST_MIN,
                mempool_vbytes: 1_000_000,
                incremental: FeeRate::BROADCAST_MIN,
                recent: None,
            }),
            Step::FindUnspent(coins) => Answer::Unspent(coins),
            Step::ReadTip => Answer::Tip(tip),
            Step::Test(_) => Answer::Tested(None),
            Step::Store { .. } => Answer::Stored,
            Step::Send(tx) => {
                sent.push(tx);
                Answer::Accepted
            }
            Step::Done(_) => return sent,
        });
    }
}

#[test]
fn a_dead_members_roll_call_has_at_most_300_vbytes_at_9_members_and_at_100() {
    let limits = Limits {
        roll_call_after: Some(Duration::ZERO),
        ..LIMITS
    };
    for size in [9, 100] {
        let mut rig = Rig::with(committee_of(size), limits);
        for number in 0..size {
            rig.connect(MemberIndex(number.into()));
        }
        rig.disconnect(C);
        rig.accept();
        let post = rig.look().into_iter().find_map(|step| match step {
            FallbackStep::AddRollCall { post, .. } => Some(*post),
            _ => None,
        });
        let tip = rig.ledger.block(rig.ledger.height()).unwrap();
        let [tx] = sent_for(post.unwrap(), tip).try_into().unwrap();
        assert!(tx.vsize() <= 300, "{} vB at {size} members", tx.vsize());

        let mut next = rig.ledger.clone();
        next.apply(&BlockDigest {
            block: BlockRef {
                height: tip.height.next(),
                ..tip
            },
            time: 0,
            fees: Amount::ZERO,
            vbytes: 0,
            transactions: vec![tx],
        });
        let call = next.open_roll_call_of(C).unwrap();
        assert_eq!(Vec::from_iter(call.unanswered()), [C]);
    }
}
