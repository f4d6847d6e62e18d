//! The edges of the timestamping rules. The attacks are in the simulator.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::slice;

use bitcoin::hex::DisplayHex;
use covenant_protocol::{CommitteeId, Tag};
use serde_json::{Value, json};

use super::*;
use crate::timestamping::*;

/// A chain with periods of 4 heights, k_d = 7, k_f = 3 and k_u = 18, and one client of it.
struct Chain {
    registry: Registry,
    client: Client,
    /// The records of the roots and the BLS keys in Bitcoin's first block.
    keys: Vec<Record>,
}

fn hash(height: u64, branch: u8) -> BlockHash {
    let mut hash = [branch; 32];
    hash[..8].copy_from_slice(&height.to_be_bytes());
    BlockHash(hash)
}

/// The bond of validator `number`, which is just slow enough to unbond.
fn bond(registry: &Registry, number: u8, burn_sat: u64) -> Holding {
    Holding {
        unbonding_blocks: 18,
        lock: Lock::Blocks(1_000),
        ..holding(registry, number, number, burn_sat)
    }
}

impl Chain {
    /// Validators 1, 2, … have `stakes`. Validator 3 has posted no BLS key.
    fn with(stakes: &[u64], full: bool) -> Self {
        let mut consumer = terms("test-1");
        let funded = FundedBond {
            outpoint: coin(1),
            funded: START,
        };
        let mut schedule = Schedule::new(START, vec![CommitteeId([9; 32])], vec![funded]);
        schedule.period_heights = 4;
        schedule.period_blocks = 2;
        schedule.inclusion_blocks = 3;
        schedule.full = full;
        consumer.timestamps = Some(schedule.clone());
        let mut registry = Registry::with_bonds(Arc::new(consumer.clone()));
        let mut keys = Vec::new();
        for (number, _) in (1..).zip(stakes) {
            keys.push(ContextTree::new(&consumer, &key(number), Window(0)).record(&key(number)));
            if number != 3 {
                keys.push(endorser(number).record().clone());
            }
        }
        mine(&mut registry, keys.iter().map(carrying).collect());
        mine(&mut registry, vec![]);
        let bonds: Vec<_> = (1..)
            .zip(stakes)
            .map(|(number, &stake)| bond(&registry, number, stake))
            .collect();
        let genesis = Anchor::genesis(&schedule, &bonds, &registry).unwrap();
        let client = Client::new(&consumer, &schedule, genesis, Vec::new());
        Self {
            registry,
            client,
            keys,
        }
    }

    /// Validators 1 and 2 are a quorum, by one satoshi.
    fn new() -> Self {
        Self::with(&[100, 100, 99], false)
    }

    fn votes(&self, height: u64, branch: u8, voters: &[u8]) -> Vec<Vote> {
        let consumer = self.registry.consumer();
        let vote = |&number: &u8| vote_on(consumer, &key(number), height, hash(height, branch));
        voters.iter().map(vote).collect()
    }

    /// Offers the client a block that `voters` have signed, after `edit` has filled it.
    fn offer(
        &mut self,
        height: u64,
        branch: u8,
        voters: &[u8],
        edit: impl FnOnce(&mut Candidate),
    ) -> Result<(), Tag> {
        let votes: Vec<_> = self
            .votes(height, branch, voters)
            .into_iter()
            .map(|vote| self.registry.verify(vote).unwrap())
            .collect();
        let block_hash = hash(height, branch);
        let parent = Some(hash(height - 1, branch));
        let mut block = Candidate {
            height: ConsumerHeight(height),
            block_hash,
            parent,
            references: vec![],
            registered: vec![],
        };
        edit(&mut block);
        self.client
            .add(block, &votes, &self.registry)
            .map_err(|refusal| refusal.tag)
    }

    fn grow(&mut self, heights: RangeInclusive<u64>, branch: u8) {
        for height in heights {
            self.offer(height, branch, &[1, 2], |_| ()).unwrap();
        }
    }

    /// The first period's validators.
    fn set(&self) -> ValidatorSet {
        let (_, genesis) = self.client.root();
        let term = self.client.term_after(genesis).unwrap();
        term.set(&self.registry, ConsumerHeight(1))
    }

    fn record(&self, timestamp: Option<Timestamp>) -> Record {
        let chain = &self.registry.consumer().chain_id;
        let (_, record) = Timestamp::records(chain, &[timestamp.unwrap()], 0).remove(0);
        record
    }

    fn compact(&self, height: u64, branch: u8, voters: &[u8]) -> Record {
        let endorsements: Vec<_> = voters
            .iter()
            .zip(self.votes(height, branch, voters))
            .map(|(&number, vote)| endorser(number).endorse(&vote))
            .collect();
        self.record(Timestamp::compact(
            self.registry.consumer(),
            &self.set(),
            &endorsements,
        ))
    }

    fn full(&self, height: u64, branch: u8, voters: &[u8]) -> Record {
        self.record(Timestamp::full(
            self.registry.consumer(),
            &self.set(),
            self.votes(height, branch, voters),
        ))
    }

    /// Puts `records` into block `height`, and confirms it.
    fn post(&mut self, height: u32, records: &[Record]) -> Standing {
        while self.registry.height().next() < Height(height) {
            mine(&mut self.registry, vec![]);
        }
        let block = mine(&mut self.registry, records.iter().map(carrying).collect());
        assert_eq!(block.height, Height(height));
        mine(&mut self.registry, vec![]);
        self.standing()
    }

    fn standing(&mut self) -> Standing {
        let (_, standing) = self.client.update(&self.registry);
        standing
    }

    /// Validator `number`'s reference to the Bitcoin block at `height`.
    fn refer(&self, number: u8, height: u32) -> Reference {
        Reference::new(
            &self.registry.consumer().chain_id,
            &key(number),
            self.registry.block(Height(height)).unwrap(),
            ConsumerHeight(0),
        )
    }
}

fn endorser(number: u8) -> Endorser {
    Endorser::new(&terms("test-1").chain_id, &key(number))
}

fn edited(record: &Record, edit: impl FnOnce(&mut Vec<u8>)) -> Record {
    let mut bytes = record.encode();
    edit(&mut bytes);
    Record::decode(&bytes).unwrap()
}

/// Whether `records` hold a correct timestamp. The client lacks every block, so a correct timestamp
/// stops it, and any other is ignored.
fn is_correct(mut chain: Chain, records: &[Record]) -> bool {
    chain.post(102, records).stop.is_some()
}

#[test]
fn the_compact_timestamp_of_60_validators_has_96_bytes() {
    let chain = Chain::with(&[100; 60], false);
    let voters = Vec::from_iter(4..=44);
    let record = chain.compact(3, 0, &voters);
    // The payload begins with 5 bytes that name the kind and the chain.
    assert_eq!(record.consumer_payload().unwrap().len() - 5, 96);
    assert_eq!(Timestamp::compact_bytes(60), 96);

    // A full timestamp keeps only the 41 votes that a quorum needs.
    let full = chain.full(3, 0, &Vec::from_iter(1..=60));
    let estimate = Timestamp::placeholder(Timestamp::full_bytes(41, 5));
    assert_eq!(full.encode().len(), estimate.encode().len());
    assert!(is_correct(chain, &[record]));
}

#[test]
fn a_timestamp_is_correct_only_with_a_quorums_signatures_on_its_very_block() {
    let compact = Chain::new().compact(3, 0, &[1, 2]);
    let full = Chain::new().full(3, 0, &[1, 2]);
    for record in [&compact, &full] {
        assert!(is_correct(Chain::new(), slice::from_ref(record)));
        assert!(
            !is_correct(
                Chain::with(&[100, 100, 100], false),
                slice::from_ref(record)
            ),
            "exactly two thirds"
        );
        // The chain's prefix, the height, the hash, a signature, and the bitmap's stray bit or a
        // path.
        for position in [2, 13, 20, 90, record.encode().len() - 1] {
            let flipped = edited(record, |bytes| bytes[position] ^= 1);
            assert!(!is_correct(Chain::new(), &[flipped]), "{position}");
        }
        let longer = edited(record, |bytes| bytes.push(0));
        assert!(!is_correct(Chain::new(), &[longer]));
    }
    let demands_full = Chain::with(&[100, 100, 99], true);
    assert!(!is_correct(demands_full, &[compact]));
    assert!(
        !is_correct(Chain::new(), &[Chain::new().compact(4, 0, &[1, 2])]),
        "a later period"
    );
}

#[test]
fn a_bls_key_counts_if_it_is_the_first_proves_possession_and_is_not_later_than_the_timestamp() {
    let timestamp = Chain::new().compact(3, 0, &[1, 2, 3]);
    let own = endorser(3).record().clone();
    assert!(is_correct(Chain::new(), &[own.clone(), timestamp.clone()]));
    let mut late = Chain::new();
    mine(&mut late.registry, vec![carrying(&timestamp)]);
    assert_eq!(late.post(103, slice::from_ref(&own)).stop, None);

    // Bytes 134 to 181 are the proof of possession, and the validator's signature follows.
    let others_proof = edited(&own, |bytes| {
        bytes[134..182].copy_from_slice(&endorser(1).record().encode()[134..182])
    });
    assert!(!is_correct(
        Chain::new(),
        &[others_proof, own.clone(), timestamp.clone()]
    ));
    let unsigned = edited(&own, |bytes| bytes[200] ^= 1);
    assert!(!is_correct(
        Chain::new(),
        &[unsigned.clone(), timestamp.clone()]
    ));
    assert!(is_correct(Chain::new(), &[unsigned, own, timestamp]));
}

#[test]
fn an_endorsement_is_taken_only_once_its_key_is_confirmed() {
    let mut chain = Chain::new();
    let endorsement = endorser(3).endorse(&chain.votes(3, 0, &[3])[0]);
    mine(&mut chain.registry, vec![carrying(endorser(3).record())]);
    assert_eq!(
        endorsement.verify(&chain.registry).unwrap_err().tag,
        Tag::RootUnconfirmed
    );
    mine(&mut chain.registry, vec![]);
    endorsement.verify(&chain.registry).unwrap();
    let mut moved = endorsement;
    moved.height = ConsumerHeight(7);
    assert_eq!(
        moved.verify(&chain.registry).unwrap_err().tag,
        Tag::SignatureInvalid
    );
}

#[test]
fn two_full_timestamps_reveal_their_common_signers_and_two_compact_ones_only_stop_the_chain() {
    let mut chain = Chain::with(&[100; 4], false);
    chain.post(
        102,
        &[chain.full(3, 0, &[1, 2, 3]), chain.full(3, 1, &[2, 3, 4])],
    );
    let revealed: BTreeSet<_> = chain
        .registry
        .double_votes()
        .map(|evidence| evidence.key().unwrap().public())
        .collect();
    assert_eq!(revealed, [key(2).public(), key(3).public()].into());
    let beside_a_vote = chain
        .registry
        .contradiction(&chain.votes(3, 1, &[1])[0])
        .unwrap();
    assert_eq!(beside_a_vote.key().unwrap().public(), key(1).public());
    assert_eq!(
        chain.registry.contradiction(&chain.votes(3, 0, &[1])[0]),
        None
    );

    // k_d + k_f after block 100, the rival is too late.
    for (rival_in, stops) in [(109, true), (110, false)] {
        let mut chain = Chain::new();
        chain.grow(1..=3, 0);
        chain.post(102, &[chain.compact(3, 0, &[1, 2])]);
        chain.post(rival_in, &[chain.compact(3, 1, &[1, 2])]);
        assert_eq!(
            matches!(chain.post(112, &[]).stop, Some(Stop::Mismatched { .. })),
            stops
        );
        assert_eq!(chain.registry.double_votes().count(), 0);
    }
}

#[test]
fn a_timestamp_counts_below_k_d_after_the_base_even_if_it_precedes_the_previous_periods() {
    for (posted_in, timestamped) in [(106, 7), (107, 0)] {
        let mut chain = Chain::new();
        chain.grow(1..=7, 0);
        chain.client.update(&chain.registry);
        assert_eq!(
            chain.client.due(&chain.registry),
            [3, 7].map(|height| (ConsumerHeight(height), Height(106)))
        );
        let standing = chain.post(
            posted_in,
            &[chain.compact(7, 0, &[1, 2]), chain.compact(3, 0, &[1, 2])],
        );
        assert_eq!(standing.timestamped_height.0, timestamped);
        assert_eq!(standing.stop.is_some(), timestamped == 0);
    }
}

#[test]
fn a_fork_waits_for_a_timestamp_and_a_ledger_is_never_taken_back() {
    let mut chain = Chain::new();
    chain.grow(1..=5, 0);
    let (outputs, _) = chain.client.update(&chain.registry);
    assert_eq!(outputs.len(), 5);
    chain.grow(1..=3, 1);
    assert!(matches!(
        chain.standing().stop,
        Some(Stop::Fork {
            height: ConsumerHeight(1),
            ..
        })
    ));
    let stop = chain.post(102, &[chain.compact(2, 1, &[1, 2])]).stop;
    assert_eq!(
        stop,
        Some(Stop::Overruled {
            height: ConsumerHeight(1),
            output: hash(1, 0),
            canonical: hash(1, 1)
        })
    );
    assert_eq!(
        chain.client.owed(&chain.registry),
        [2, 5, 3, 4, 1].map(ConsumerHeight)
    );
}

#[test]
fn the_next_period_has_the_bonds_registered_and_funded_by_the_highest_reference_of_over_a_third() {
    let mut chain = Chain::with(&[100, 100, 100], false);
    chain.post(103, &[]);
    let funded_in = |chain: &Chain, number, height| Holding {
        funded: chain.registry.block(Height(height)),
        ..bond(&chain.registry, number, 50)
    };
    let unconfirmed = vec![chain.refer(1, 104), chain.refer(2, 104)];
    // One validator counts once, however often it refers.
    let third = vec![chain.refer(1, 103); 2];
    let enough = [1, 2].map(|number| chain.refer(number, 102));
    let hasty = Holding {
        unbonding_blocks: 17,
        ..funded_in(&chain, 6, 101)
    };
    // Bond 5 is funded above the reference, and bond 6 could unbond before a slash.
    let registered = vec![funded_in(&chain, 4, 102), funded_in(&chain, 5, 103), hasty];

    assert_eq!(chain.offer(1, 0, &[1, 2], |_| ()), Err(Tag::NoQuorum));
    assert_eq!(chain.offer(2, 0, &[1, 2, 3], |_| ()), Err(Tag::NotFound));
    assert_eq!(
        chain.offer(1, 0, &[1, 2, 3], |block| block.references = unconfirmed),
        Err(Tag::ReferenceUnconfirmed)
    );
    chain
        .offer(1, 0, &[1, 2, 3], |block| {
            block.references = [&third[..], &enough].concat();
            block.registered = registered;
        })
        .unwrap();
    chain.offer(2, 0, &[1, 2, 3], |_| ()).unwrap();
    assert_eq!(chain.client.term_after(hash(2, 0)).unwrap().base, START);
    chain.offer(3, 0, &[1, 2, 3], |_| ()).unwrap();
    let term = chain.client.term_after(hash(3, 0)).unwrap();
    assert_eq!(term.period, Period(1));
    assert_eq!(term.base, Height(102));
    assert_eq!(
        term.stakes.0,
        [(1, 100), (2, 100), (3, 100), (4, 50)]
            .map(|(number, stake)| (key(number).public(), stake))
            .into()
    );
}

/// `timestamps-1.json` is never made again.
#[test]
fn keys_timestamps_references_and_anchors_in_format_1_are_pinned() {
    let chain = Chain::new();
    let hex = |record: &Record| record.encode().to_lower_hex_string();
    let made = json!({
        "consumer": **chain.registry.consumer(),
        "anchor": chain.client.anchor(),
        "keys": chain.keys.iter().map(hex).collect::<Vec<_>>(),
        "endorsement": endorser(1).endorse(&chain.votes(3, 0, &[1])[0]),
        "compact": hex(&chain.compact(3, 0, &[1, 2])),
        "full": hex(&chain.full(3, 0, &[1, 2])),
        "reference": String::from_utf8(chain.refer(1, 100).transaction()).unwrap(),
    });
    let stored: Value = serde_json::from_str(include_str!("timestamps-1.json")).unwrap();
    assert_eq!(made, stored);
    assert_eq!(
        serde_json::from_value::<Anchor>(stored["anchor"].clone()).unwrap(),
        chain.client.anchor()
    );
    let transaction = stored["reference"].as_str().unwrap().as_bytes().to_vec();
    assert_eq!(
        Content::of(&[transaction]).references,
        [chain.refer(1, 100)]
    );
}
