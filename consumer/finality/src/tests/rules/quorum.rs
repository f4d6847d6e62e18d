//! What is final on a chain without timestamps.

use super::*;

const HEIGHT: ConsumerHeight = ConsumerHeight(7);
const FIRST: BlockHash = BlockHash([1; 32]);
const SECOND: BlockHash = BlockHash([2; 32]);
const QUORUM_FOR_FIRST: Tally = Tally::Quorum(Quorum {
    height: HEIGHT,
    block_hash: FIRST,
});

/// Validators 1 to 4, with equal stake.
fn set() -> ValidatorSet {
    proof(&[100; 4], &[]).set
}

fn tally_of(set: &ValidatorSet, votes: &[Vote], exposed: &[u8]) -> Tally {
    let is_exposed = |validator| exposed.iter().any(|&one| key(one).public() == validator);
    tally(&terms("test-1"), set, HEIGHT, votes, is_exposed)
}

#[test]
fn a_block_needs_more_than_two_thirds_of_the_stake_for_itself() {
    let half = votes(&[1, 2, 2], 7, FIRST);
    assert_eq!(tally_of(&set(), &half, &[]), Tally::Open);

    let split = [half, votes(&[3, 4], 7, SECOND)].concat();
    assert_eq!(tally_of(&set(), &split, &[]), Tally::Open);

    let enough = votes(&[1, 2, 3], 7, FIRST);
    assert_eq!(tally_of(&set(), &enough, &[]), QUORUM_FOR_FIRST);
}

#[test]
fn an_exposed_key_finalises_nothing_and_its_stake_stays_in_the_total() {
    let three = votes(&[1, 2, 3], 7, FIRST);
    assert_eq!(tally_of(&set(), &three, &[1]), Tally::Open);

    let all = votes(&[1, 2, 3, 4], 7, FIRST);
    assert_eq!(tally_of(&set(), &all, &[1]), QUORUM_FOR_FIRST);
    assert_eq!(tally_of(&set(), &all, &[1, 2]), Tally::Open);
}

#[test]
fn two_quorums_are_a_conflict_even_though_they_expose_their_voters() {
    let both = [votes(&[1, 2, 3], 7, FIRST), votes(&[2, 3, 4], 7, SECOND)].concat();
    let conflict = Conflict {
        height: HEIGHT,
        blocks: [FIRST, SECOND],
    };
    assert_eq!(tally_of(&set(), &both, &[2, 3]), Tally::Conflict(conflict));
}

#[test]
fn a_vote_whose_root_a_reorg_has_replaced_does_not_count() {
    let mut set = set();
    let all = votes(&[1, 2, 3, 4], 7, FIRST);
    set.validators[0].root = Some(TreeNode([0; 32]));
    assert_eq!(tally_of(&set, &all, &[]), QUORUM_FOR_FIRST);
    set.validators[1].root = None;
    assert_eq!(tally_of(&set, &all, &[]), Tally::Open);
}

#[test]
fn a_quorum_against_a_final_block_is_a_conflict_even_if_that_blocks_votes_are_deleted() {
    let header = header(7);
    let against = |votes: Vec<Vote>| dispute(&terms("test-1"), &set(), &header, &votes);
    assert_eq!(against(votes(&[1, 2, 3], 7, header.hash())), None);
    assert_eq!(against(votes(&[1, 2], 7, SECOND)), None);

    let conflict = Conflict {
        height: HEIGHT,
        blocks: [header.hash(), SECOND],
    };
    assert_eq!(against(votes(&[1, 2, 3], 7, SECOND)), Some(conflict));
}

#[test]
fn a_quorum_is_final_only_for_the_nodes_own_block_on_top_of_the_final_one() {
    let header = child(7, FIRST);
    let quorum = Quorum {
        height: HEIGHT,
        block_hash: header.hash(),
    };
    assert_eq!(quorum.check_header(&header, Some(FIRST)), Ok(()));
    assert_eq!(quorum.check_header(&header, None), Ok(()));
    assert_eq!(
        quorum.check_header(&header, Some(SECOND)),
        Err(Mismatch::OtherParent(quorum))
    );

    let other = child(7, SECOND);
    assert_eq!(
        quorum.check_header(&other, Some(SECOND)),
        Err(Mismatch::OtherBlock(quorum, other.hash()))
    );
}
