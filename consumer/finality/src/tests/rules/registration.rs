//! Which registrations count.

use covenant_protocol::{Refusal, Tag};

use super::*;
use crate::timestamping::Reference;

fn examined_coins(
    numbers: &[u8],
    client: &Client,
    parent: BlockHash,
    registry: &Registry,
) -> Vec<u8> {
    let bond_of = |&number: &u8| coin(number);
    examined(numbers.to_vec(), bond_of, client, parent, registry)
}

fn claim() -> Claim {
    Claim {
        bond: coin(4),
        validator: key(4).public(),
        committee: COMMITTEE,
        funded: START,
    }
}

fn verdict(claim: Claim, registry: &Registry) -> Result<Height, Tag> {
    let checked = claim.check(&schedule(), registry);
    checked
        .map(|block| block.height)
        .map_err(|refusal| refusal.tag)
}

#[test]
fn only_the_first_eight_of_unregistered_bonds_are_examined_and_copies_count_among_them() {
    let registry = registry();
    let client = client(&registry);
    let block = [1, 10, 10, 2, 11, 12, 13, 14, 15, 3, 16, 17];
    assert_eq!(
        examined_coins(&block, &client, client.root().1, &registry),
        [10, 10, 11, 12, 13, 14, 15, 16]
    );
}

#[test]
fn a_spent_bond_is_skipped_only_once_the_chain_refers_to_the_spend() {
    let mut registry = registry();
    let mut client = client(&registry);
    let spent_in = mine(&mut registry, vec![spend_of(coin(10))]);
    mine(&mut registry, vec![]);
    let genesis = client.root().1;
    assert_eq!(
        examined_coins(&[10, 11], &client, genesis, &registry),
        [10, 11]
    );

    let chain = &registry.consumer().chain_id;
    let refer = |number| Reference::new(chain, &key(number), spent_in, ConsumerHeight(0));
    let block_hash = BlockHash([1; 32]);
    let block = Candidate {
        height: ConsumerHeight(1),
        block_hash,
        parent: None,
        references: vec![refer(1), refer(2)],
        registered: Vec::new(),
    };
    let votes = [1, 2, 3].map(|number| registry.verify(vote(number, 1, 1)).unwrap());
    client.add(block, &votes, &registry).unwrap();
    assert_eq!(
        examined_coins(&[10, 11], &client, block_hash, &registry),
        [11]
    );
}

#[test]
fn a_claim_needs_a_listed_committee_and_a_confirmed_block_from_the_start_height_on() {
    let registry = registry();
    assert_eq!(verdict(claim(), &registry), Ok(START));

    let committee = CommitteeId([8; 32]);
    let unlisted = Claim {
        committee,
        ..claim()
    };
    assert_eq!(verdict(unlisted, &registry), Err(Tag::WrongCommittee));

    // These are before the start, at the unconfirmed tip, and beyond the tip.
    for funded in [99, 101, 102].map(Height) {
        let claim = Claim { funded, ..claim() };
        assert_eq!(verdict(claim, &registry), Err(Tag::BondUnfunded));
    }
}

#[test]
fn a_chain_that_lists_its_validators_refuses_a_claim_for_another() {
    let mut consumer = terms("test-1");
    consumer.validators = vec![Listed {
        name: "north".parse().unwrap(),
        key: key(1).public(),
    }];
    let mut registry = Registry::with_bonds(Arc::new(consumer));
    mine(&mut registry, vec![]);
    mine(&mut registry, vec![]);
    assert_eq!(verdict(claim(), &registry), Err(Tag::ValidatorUnknown));

    let validator = key(1).public();
    let listed = Claim {
        validator,
        ..claim()
    };
    assert_eq!(verdict(listed, &registry), Ok(START));
}

#[test]
fn only_the_confirmed_block_can_show_that_a_funding_is_there_or_is_not() {
    let block = bitcoin::constants::genesis_block(Network::Regtest);
    let confirmed = BlockRef {
        height: START,
        hash: block.block_hash(),
    };
    let funded = Claim {
        bond: OutPoint::new(block.txdata[0].compute_txid(), 0),
        ..claim()
    };
    assert_eq!(funded.funding(confirmed, &block), FundingCheck::Found);
    assert!(matches!(
        claim().funding(confirmed, &block),
        FundingCheck::Absent(refusal) if refusal.tag == Tag::BondUnfunded
    ));

    let replacement = bitcoin::constants::genesis_block(Network::Signet);
    for claim in [funded, claim()] {
        assert_eq!(
            claim.funding(confirmed, &replacement),
            FundingCheck::BlockReplaced
        );
    }
}

#[test]
fn a_lagging_bitcoin_node_gives_no_verdict_on_a_registration() {
    assert!(!is_verdict(&Refusal::new(Tag::ChainUnknown, "")));
    assert!(is_verdict(&Refusal::new(Tag::SignatureInvalid, "")));
}
