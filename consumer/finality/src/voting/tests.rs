//! Each rule of recovering and of voting. The simulator runs them together, under faults.

use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::{Amount, Network};
use covenant_protocol::fallback::{BlockDigest, Fold};
use covenant_protocol::{BlockRef, Height, IdentityKey, Tag};

use super::*;
use crate::timestamping::Reference;
use crate::{BlockHash, Consumer, ContextTree, Registry, Vote, Window};

const MAIN: u8 = 0;
const OTHER: u8 = 100;

fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

/// A chain whose first height is 3, and for which a Bitcoin block is confirmed at depth 2.
fn consumer(chain: &str) -> Consumer {
    let mut consumer = Consumer::new(chain.parse().unwrap(), Network::Regtest, Height(100));
    consumer.first_height = ConsumerHeight(3);
    consumer.confirmations = 2;
    consumer.tree_depth = 4;
    consumer
}

fn hash(branch: u8, height: u8) -> BlockHash {
    BlockHash([branch + height; 32])
}

fn block(branch: u8, height: u8) -> DecidedBlock {
    DecidedBlock {
        height: ConsumerHeight(height.into()),
        hash: hash(branch, height),
        parent: Some(hash(branch, height - 1)),
        references: Vec::new(),
    }
}

fn vote(chain: &str, number: u8, height: u8) -> Vote {
    let key = key(number);
    ContextTree::new(&consumer(chain), &key, Window(0))
        .vote(&key, ConsumerHeight(height.into()), hash(MAIN, height))
        .unwrap()
}

/// The report of a node that waits for `next_height`, and sees three validators of equal stake.
fn report(next_height: u64) -> NodeReport {
    let stakes = [1, 2, 3].map(|number| (key(number).public(), 100));
    NodeReport {
        next_height: Some(ConsumerHeight(next_height)),
        stakes: Some(Stakes(stakes.into())),
    }
}

/// A recovery of validator 1. `nodes` has the next height of each node that answers.
fn recovery(last_height: Option<u64>, restored: bool, nodes: &[Option<u64>]) -> Recovery {
    let log = LogState {
        last_height: last_height.map(ConsumerHeight),
        restored,
    };
    let nodes: Vec<_> = nodes.iter().map(|next| next.map(report)).collect();
    Recovery::new(&consumer("test-1"), key(1).public(), log, &nodes)
}

/// Finishes a recovery in which no node has a vote to show.
fn finish_without_votes(mut recovery: Recovery) -> Result<Voter, Unrecovered> {
    while recovery.poll_query().is_some() {
        recovery.handle_votes(Vec::new()).unwrap();
    }
    recovery.finish()
}

/// A voter whose next height is 5, in a round in which its CometBFT node has these heights.
fn voter(earliest: u64, latest: u64) -> Voter {
    let mut voter = finish_without_votes(recovery(Some(4), false, &[Some(5)])).unwrap();
    voter.handle_heights(ConsumerHeight(earliest)..=ConsumerHeight(latest));
    voter
}

#[track_caller]
fn ballot(voter: &Voter) -> Ballot {
    match voter.poll_step() {
        Step::Record(ballot) => ballot,
        other => panic!("no ballot, but {other:?}"),
    }
}

fn bitcoin_block(height: u32) -> BlockRef {
    BlockRef {
        height: Height(height),
        hash: bitcoin::BlockHash::hash(&height.to_be_bytes()),
    }
}

/// Bitcoin with block 100 confirmed, and block 101 not yet.
fn bitcoin() -> Registry {
    let mut registry = Registry::new(Arc::new(consumer("test-1")));
    for height in [100, 101] {
        registry.take_block(&BlockDigest {
            block: bitcoin_block(height),
            time: 0,
            fees: Amount::ZERO,
            vbytes: 1_000,
            transactions: Vec::new(),
        });
    }
    registry
}

/// Block 5, in which the validators `signers` refer to Bitcoin block `height`.
fn referring_block(signers: &[u8], height: u32) -> DecidedBlock {
    let chain = consumer("test-1").chain_id;
    let target = bitcoin_block(height);
    let refer = |&number: &u8| Reference::new(&chain, &key(number), target, ConsumerHeight(4));
    DecidedBlock {
        references: signers.iter().map(refer).collect(),
        ..block(MAIN, 5)
    }
}

#[test]
fn voting_resumes_after_the_last_own_vote_or_else_where_the_slowest_node_waits() {
    let first_height = |last_height, nodes| {
        let voter = finish_without_votes(recovery(last_height, false, nodes)).unwrap();
        voter.next_height().0
    };
    assert_eq!(first_height(Some(4), &[Some(9)]), 5);
    assert_eq!(first_height(Some(12), &[Some(9)]), 13);
    assert_eq!(first_height(None, &[Some(9), None, Some(7)]), 7);
    assert_eq!(first_height(None, &[Some(1)]), 3, "the chain's first");
}

#[test]
fn each_node_is_read_from_below_the_next_height_until_it_has_no_more_votes() {
    let query = |node, from| {
        let from = ConsumerHeight(from);
        Some(VoteQuery { node, from })
    };
    let mut recovery = recovery(Some(4), false, &[Some(9), None, Some(9)]);
    assert_eq!(recovery.poll_query(), query(0, 4));
    let page = vec![vote("test-1", 1, 4), vote("test-1", 1, 6)];
    assert_eq!(recovery.handle_votes(page.clone()), Ok(page));
    assert_eq!(recovery.poll_query(), query(0, 7));
    recovery.handle_votes(Vec::new()).unwrap();
    assert_eq!(recovery.poll_query(), query(2, 4));
    recovery.handle_votes(Vec::new()).unwrap();
    assert_eq!(recovery.poll_query(), None);
}

#[test]
fn a_start_needs_one_nodes_votes_and_a_start_after_a_restore_needs_every_nodes() {
    let outcome = |restored, nodes| finish_without_votes(recovery(Some(4), restored, nodes)).err();
    assert_eq!(outcome(false, &[None, Some(5)]), None);
    assert_eq!(
        outcome(false, &[None, None]),
        Some(Unrecovered::NeedsOneNode)
    );
    assert_eq!(outcome(true, &[Some(5), Some(5)]), None);
    assert_eq!(
        outcome(true, &[None, Some(5)]),
        Some(Unrecovered::NeedsEveryNode)
    );
}

#[test]
fn a_node_that_was_not_read_to_its_end_does_not_count() {
    for fails in [false, true] {
        let mut recovery = recovery(Some(4), false, &[Some(9)]);
        recovery.handle_votes(vec![vote("test-1", 1, 5)]).unwrap();
        if fails {
            recovery.handle_failure();
            assert_eq!(recovery.poll_query(), None);
        }
        assert_eq!(recovery.finish().err(), Some(Unrecovered::NeedsOneNode));
    }
}

#[test]
fn forged_foreign_or_lower_votes_are_not_imported_and_their_node_does_not_count() {
    let objection = |vote| {
        let mut recovery = recovery(Some(4), false, &[Some(9)]);
        let objection = recovery.handle_votes(vec![vote]).unwrap_err();
        let outcome = finish_without_votes(recovery);
        assert_eq!(outcome.err(), Some(Unrecovered::NeedsOneNode));
        objection
    };
    assert_eq!(objection(vote("test-1", 2, 5)), BadVotes::NotAskedFor);
    assert_eq!(objection(vote("test-2", 1, 5)), BadVotes::NotAskedFor);
    assert_eq!(objection(vote("test-1", 1, 3)), BadVotes::NotAskedFor);
    let forged = Vote {
        block_hash: hash(OTHER, 5),
        ..vote("test-1", 1, 5)
    };
    assert!(matches!(
        objection(forged),
        BadVotes::Invalid(refusal) if refusal.tag == Tag::SignatureInvalid
    ));
}

#[test]
fn heights_are_voted_on_in_order_up_to_the_nodes_latest() {
    let mut voter = voter(1, 6);
    for height in [5, 6] {
        let block = block(MAIN, height);
        assert_eq!(voter.poll_step(), Step::ReadBlock(block.height));
        voter.handle_block(block.clone(), block.parent, None);
        let ballot = ballot(&voter);
        assert_eq!(ballot.height(), block.height);
        assert_eq!(ballot.block(), block.hash);
        voter.handle_recorded(Recorded::New);
    }
    assert_eq!(voter.poll_step(), Step::Wait);
    assert_eq!(voter.next_height(), ConsumerHeight(7));
}

#[test]
fn a_ballot_is_signed_only_at_a_height_that_has_no_vote() {
    let mut voter = voter(1, 5);
    voter.handle_block(block(MAIN, 5), None, None);
    let ballot = ballot(&voter);
    assert_eq!(ballot.check(None), Recorded::New);
    assert_eq!(ballot.check(Some(hash(MAIN, 5))), Recorded::Repeat);
    assert_eq!(
        ballot.check(Some(hash(OTHER, 5))),
        Recorded::Refused(hash(OTHER, 5))
    );
}

#[test]
fn a_height_whose_vote_was_not_recorded_is_judged_again_in_the_next_round() {
    let mut voter = voter(1, 6);
    voter.handle_block(block(MAIN, 5), None, None);
    ballot(&voter);
    voter.handle_heights(ConsumerHeight(1)..=ConsumerHeight(6));
    assert_eq!(voter.poll_step(), Step::ReadBlock(ConsumerHeight(5)));
}

#[test]
fn a_block_on_another_branch_gets_a_vote_only_once_its_parent_is_final() {
    let after_asking = |final_blocks: &[BlockHash]| {
        let mut voter = voter(1, 5);
        voter.handle_block(block(OTHER, 5), Some(hash(MAIN, 4)), None);
        assert_eq!(voter.poll_step(), Step::FindFinal(ConsumerHeight(4)));
        voter.handle_final(final_blocks);
        voter
    };
    let held = Step::Hold(Hold::OtherBranch(Conflict {
        height: ConsumerHeight(4),
        shown: hash(OTHER, 4),
        voted: hash(MAIN, 4),
    }));
    assert_eq!(after_asking(&[]).poll_step(), held);
    assert_eq!(after_asking(&[hash(MAIN, 4)]).poll_step(), held);
    let voter = after_asking(&[hash(MAIN, 4), hash(OTHER, 4)]);
    assert_eq!(ballot(&voter).block(), hash(OTHER, 5));
}

#[test]
fn a_second_block_at_a_voted_height_gets_no_vote_even_if_it_is_final() {
    let after_asking = |final_blocks: &[BlockHash]| {
        let mut voter = voter(1, 6);
        voter.handle_block(block(OTHER, 5), None, None);
        voter.handle_recorded(Recorded::Refused(hash(MAIN, 5)));
        assert_eq!(voter.poll_step(), Step::FindFinal(ConsumerHeight(5)));
        voter.handle_final(final_blocks);
        voter.poll_step()
    };
    let conflict = Conflict {
        height: ConsumerHeight(5),
        shown: hash(OTHER, 5),
        voted: hash(MAIN, 5),
    };
    assert_eq!(
        after_asking(&[hash(MAIN, 5)]),
        Step::Hold(Hold::OtherBranch(conflict))
    );
    assert_eq!(
        after_asking(&[hash(OTHER, 5)]),
        Step::ReadBlock(ConsumerHeight(6))
    );
}

#[test]
fn pruned_blocks_are_skipped_only_if_a_node_has_finalised_them_all() {
    let after_asking = |reports: &[NodeReport]| {
        let mut voter = voter(8, 9);
        assert_eq!(voter.poll_step(), Step::AskProgress);
        voter.handle_progress(reports);
        voter.poll_step()
    };
    let held = Step::Hold(Hold::Pruned {
        earliest: ConsumerHeight(8),
        next: ConsumerHeight(5),
    });
    assert_eq!(after_asking(&[]), held);
    assert_eq!(after_asking(&[report(7), NodeReport::default()]), held);
    assert_eq!(
        after_asking(&[report(7), report(8)]),
        Step::ReadBlock(ConsumerHeight(8))
    );
    assert_eq!(voter(5, 9).poll_step(), Step::ReadBlock(ConsumerHeight(5)));
}

#[test]
fn a_confirmed_reference_needs_no_finality_node_unless_bitcoin_is_unread() {
    let mut informed = voter(1, 5);
    informed.handle_block(referring_block(&[1, 2], 100), None, Some(&bitcoin()));
    assert_eq!(ballot(&informed).block(), hash(MAIN, 5));

    let mut uninformed = voter(1, 5);
    uninformed.handle_block(referring_block(&[1, 2], 100), None, None);
    assert_eq!(uninformed.poll_step(), Step::FindStakes(ConsumerHeight(5)));
}

#[test]
fn an_unconfirmed_reference_holds_the_vote_only_if_over_a_third_signed_it() {
    let after_weighing = |signers: &[u8], vote_below| {
        let mut voter = voter(1, 5);
        voter.handle_block(referring_block(signers, 101), vote_below, Some(&bitcoin()));
        voter.handle_stakes(Some(&report(5)));
        voter.poll_step()
    };
    assert!(matches!(after_weighing(&[1], None), Step::Record(_)));
    assert!(matches!(
        after_weighing(&[1, 2], None),
        Step::Hold(Hold::ReferenceUnconfirmed(refusal)) if refusal.tag == Tag::ReferenceUnconfirmed
    ));
    assert_eq!(
        after_weighing(&[1], Some(hash(OTHER, 4))),
        Step::FindFinal(ConsumerHeight(4)),
        "the parent is still checked"
    );
}

#[test]
fn references_are_not_weighed_by_a_node_that_has_not_reached_their_height() {
    let not_begun = NodeReport {
        stakes: None,
        ..report(5)
    };
    for report in [None, Some(report(4)), Some(not_begun)] {
        let mut voter = voter(1, 5);
        voter.handle_block(referring_block(&[1], 101), None, Some(&bitcoin()));
        voter.handle_stakes(report.as_ref());
        let held = Step::Hold(Hold::StakeUnknown(ConsumerHeight(5)));
        assert_eq!(voter.poll_step(), held);
    }
}

#[test]
fn results_that_were_not_asked_for_change_nothing() {
    let mut voter = voter(1, 9);
    voter.handle_block(block(MAIN, 6), None, None);
    voter.handle_progress(&[report(9)]);
    voter.handle_stakes(Some(&report(9)));
    voter.handle_final(&[hash(MAIN, 5)]);
    voter.handle_recorded(Recorded::New);
    assert_eq!(voter.poll_step(), Step::ReadBlock(ConsumerHeight(5)));
}
