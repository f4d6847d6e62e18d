//! A committee in one process, with fixed keys, for this crate's tests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, Network, OutPoint, Transaction, TxIn, TxOut, Txid, absolute, transaction};
use proptest::test_runner::{Config, RngSeed};

use crate::fallback::{RollCallRules, Rules};
use crate::rounds::{Coordination, Entry, Moment, Outcome, Signer};
use crate::wire::{Answer, Query};
use crate::*;

pub(crate) const LIFETIME: Duration = Duration::from_secs(30);
pub(crate) const START: Height = Height(100);

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

pub(crate) fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

pub(crate) fn identity(member: u16) -> IdentityKey {
    key(u8::try_from(member).unwrap() + 1)
}

pub(crate) fn terms() -> Terms {
    let policy = Policy {
        bond_kinds: vec![BondKind::Validator],
        slash_rate: None,
        min_lock_blocks: 20,
        min_unbonding_blocks: 10,
        max_roster_age: 30,
        ..Policy::default()
    };
    let fallback = Rules {
        min_members: 2,
        confirmations: 2,
        commit_blocks: 4,
        sign_blocks: 3,
        max_open_challenges: 2,
        fee_blocks: 2,
        max_fee_age: 5,
        backoff_blocks: 4,
        max_backoff_blocks: 10,
        ..Rules::for_members(2)
    };
    Terms {
        network: Network::Regtest,
        start_height: START,
        policy,
        fallback,
    }
}

pub(crate) fn members(count: u8) -> Vec<Member> {
    let member = |i: u8| Member {
        name: format!("m{i}").parse().unwrap(),
        identity: identity(i.into()).public(),
        transport_key: TransportKey([i; 32]),
    };
    (0..count).map(member).collect()
}

pub(crate) fn coordinators() -> Vec<CoordinatorEntry> {
    vec![CoordinatorEntry {
        address: "localhost:7000".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    }]
}

pub(crate) fn committee(count: u8) -> Arc<Committee> {
    Arc::new(Committee::new(terms(), members(count), coordinators()).unwrap())
}

pub(crate) fn roll_call_rules() -> RollCallRules {
    RollCallRules {
        roll_call_blocks: 5,
        roll_call_vbytes: 500,
        offence_memory_blocks: 20,
    }
}

/// The committee of format 2 that has the members and terms of [`committee`].
pub(crate) fn calling_committee(count: u8) -> Arc<Committee> {
    let format_1 = Committee::clone(&committee(count));
    Arc::new(format_1.with_roll_calls(roll_call_rules()).unwrap())
}

pub(crate) fn transaction(spends: OutPoint, output: Vec<TxOut>) -> Transaction {
    let input = vec![TxIn {
        previous_output: spends,
        ..TxIn::default()
    }];
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input,
        output,
    }
}

pub(crate) fn request(committee: &Committee) -> Request {
    let pay = |sat| TxOut {
        value: Amount::from_sat(sat),
        script_pubkey: key(200).public().wallet_script(),
    };
    Request {
        committee: committee.id(),
        network: Network::Regtest,
        kind: BondKind::Validator,
        slash_rate: None,
        validator: key(100).public(),
        owner: key(101).public(),
        amount_sat: 50_000_000,
        lock: Lock::Blocks(100),
        unbonding_blocks: 10,
        fee_sat: 1_000,
        funding: transaction(
            OutPoint::new(Txid::from_byte_array([7; 32]), 0),
            vec![pay(123_456), pay(50_000_000)],
        ),
        stake_output: 1,
    }
}

/// A signer with its log in memory, and entropy that repeats from run to run.
pub(crate) struct TestSigner {
    pub(crate) machine: Signer,
    pub(crate) log: BTreeMap<AttemptId, Entry>,
    pub(crate) moment: Moment,
    entropy: [u8; 32],
}

impl TestSigner {
    pub(crate) fn new(committee: &Arc<Committee>, member: u16) -> Self {
        Self {
            machine: Signer::new(
                Arc::clone(committee),
                Arc::new(identity(member)),
                4,
                LIFETIME,
            )
            .unwrap(),
            log: BTreeMap::new(),
            moment: Moment {
                now: Duration::ZERO,
                tip: Some(START),
            },
            entropy: sha256::Hash::hash(&member.to_be_bytes()).to_byte_array(),
        }
    }

    /// Both query and answer pass through their wire form.
    pub(crate) fn ask(&mut self, query: &Query) -> Answer {
        self.entropy = sha256::Hash::hash(&self.entropy).to_byte_array();
        let id = query.attempt();
        let query = Query::decode(&query.encode()).unwrap();
        let step = self
            .machine
            .handle_query(query, self.log.get(&id), self.moment, |seed| {
                *seed = self.entropy;
                Ok(())
            });
        self.log.extend(step.log.map(|entry| (id, entry)));
        Answer::decode(&step.answer.encode()).unwrap()
    }
}

pub(crate) fn signers(committee: &Arc<Committee>) -> Vec<TestSigner> {
    committee
        .indices()
        .map(|member| TestSigner::new(committee, member.0))
        .collect()
}

/// Sends the next query to all who are due, and returns it.
pub(crate) fn run_round(coordination: &mut Coordination, signers: &mut [TestSigner]) -> Query {
    let query = coordination.poll_query().unwrap();
    for member in coordination.waiting().collect::<Vec<_>>() {
        coordination.handle_answer(member, signers[usize::from(member.0)].ask(&query));
    }
    query
}

pub(crate) fn sign_among(
    committee: &Arc<Committee>,
    request: &Request,
    roster: &[u16],
    as_of: Option<BlockRef>,
) -> Package {
    let roster: Vec<_> = roster.iter().copied().map(MemberIndex).collect();
    let mut coordination = Coordination::new(
        Arc::clone(committee),
        request.clone(),
        AttemptId([1; 16]),
        as_of,
        &roster,
    );
    let mut signers = signers(committee);
    run_round(&mut coordination, &mut signers);
    run_round(&mut coordination, &mut signers);
    match coordination.poll_outcome() {
        Some(Outcome::Signed(package)) => *package,
        other => panic!("not signed: {other:?}"),
    }
}
