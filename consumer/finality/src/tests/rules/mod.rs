//! What a finality node decides.

mod alarm;
mod branch;
mod quorum;
mod registration;
mod submitter;

use std::time::Duration;

use covenant_protocol::CommitteeId;

use super::*;
use crate::rules::*;
use crate::timestamping::{Anchor, Candidate, Client, Schedule};

const COMMITTEE: CommitteeId = CommitteeId([9; 32]);

/// Periods of 4 heights and 2 Bitcoin blocks.
fn schedule() -> Schedule {
    let mut schedule = Schedule::new(START, vec![COMMITTEE], Vec::new());
    schedule.period_heights = 4;
    schedule.period_blocks = 2;
    schedule.inclusion_blocks = 3;
    schedule
}

/// Bond `number` of the validator with that number, with locks that are long enough for
/// [`schedule`].
fn long_bond(registry: &Registry, number: u8) -> Holding {
    Holding {
        unbonding_blocks: 18,
        lock: Lock::Blocks(1_000),
        ..holding(registry, number, number, 100)
    }
}

/// A client at genesis, whose validators 1 to 3 have equal stake.
fn client(registry: &Registry) -> Client {
    let bonds = [1, 2, 3].map(|number| long_bond(registry, number));
    let anchor = Anchor::genesis(&schedule(), &bonds, registry).unwrap();
    Client::new(registry.consumer(), &schedule(), anchor, Vec::new())
}

fn child(height: u64, parent: BlockHash) -> Header {
    let mut header = header(height);
    header.0.last_block_id = Some(tendermint::block::Id {
        hash: tendermint::Hash::Sha256(parent.0),
        part_set_header: Default::default(),
    });
    header
}

fn votes(voters: &[u8], height: u64, block: BlockHash) -> Vec<Vote> {
    let consumer = terms("test-1");
    voters
        .iter()
        .map(|&number| vote_on(&consumer, &key(number), height, block))
        .collect()
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
