//! The one-time signatures, checked against libsecp256k1.

use std::collections::BTreeSet;

use covenant_protocol::{Tag, tagged_hash};
use musig2::secp::Scalar;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::*;
use crate::eots::nonce_of;

fn runner(cases: u32) -> TestRunner {
    let config = Config {
        cases,
        failure_persistence: None,
        ..Config::default()
    };
    TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha))
}

fn scalar(bytes: &[u8; 32]) -> Scalar {
    Scalar::from_slice(bytes).unwrap()
}

fn is_odd(scalar: Scalar) -> bool {
    scalar.base_point_mul().has_odd_y()
}

/// As `docs/finality.md` states it, and not through the code under test.
fn tagged(name: &str, parts: &[&[u8]]) -> [u8; 32] {
    tagged_hash(
        &format!("covenant/v1/{name}"),
        [&b"\x06test-1"[..]]
            .into_iter()
            .chain(parts.iter().copied()),
    )
}

#[test]
fn two_votes_are_bip_340_signatures_and_give_the_key_for_both_parities_of_key_and_nonce() {
    let consumer = terms("test-1");
    let parities = std::cell::RefCell::new(BTreeSet::new());
    let inputs = (any::<[u8; 32]>(), 1..1u64 << 62, any::<[[u8; 32]; 2]>());
    let outcome = runner(64).run(&inputs, |(secret, height, blocks)| {
        let key = IdentityKey::from_bytes(&secret).unwrap();
        let own = scalar(&secret);
        let even = own.negate_if(own.base_point_mul().parity()).serialize();
        let nonce = scalar(&tagged("eots-nonce", &[&even, &height.to_be_bytes()]));
        parities.borrow_mut().insert((is_odd(own), is_odd(nonce)));

        let votes = blocks.map(|block| vote_on(&consumer, &key, height, BlockHash(block)));
        let public = secp256k1::XOnlyPublicKey::from_byte_array(key.public().to_bytes()).unwrap();
        for vote in &votes {
            let message = tagged("vote", &[&height.to_be_bytes(), &vote.block_hash.0]);
            let signature = secp256k1::schnorr::Signature::from_byte_array(vote.signature.0);
            prop_assert!(secp256k1::schnorr::verify(&signature, &message, &public).is_ok());
            prop_assert_eq!(
                nonce_of(&vote.signature),
                nonce.base_point_mul().serialize_xonly()
            );
        }
        let found = votes[0].extract(&votes[1]).unwrap();
        prop_assert_eq!(*found.secret_bytes(), even);
        prop_assert!(
            key.public()
                .verifies([9; 32], &found.sign([9; 32], &[0; 32]))
        );
        Ok(())
    });
    assert_eq!(outcome, Ok(()));
    assert_eq!(parities.borrow().len(), 4);
}

#[test]
fn a_nonce_serves_no_other_height_window_chain_key_or_signature() {
    let outcome = runner(8).run(&any::<[[u8; 32]; 2]>(), |secrets| {
        let mut nonces = Vec::new();
        for key in secrets.map(|secret| IdentityKey::from_bytes(&secret).unwrap()) {
            // The second id begins as the first does.
            for consumer in [terms("test-1"), terms("test-10")] {
                for window in [Window(0), Window(1)] {
                    let tree = ContextTree::new(&consumer, &key, window);
                    let record = tree.record(&key);
                    nonces.push(
                        record.consumer_payload().unwrap()[77..109]
                            .try_into()
                            .unwrap(),
                    );
                    for height in (0..32)
                        .step_by(5)
                        .map(|offset| ConsumerHeight(window.0 * 32 + offset))
                    {
                        let vote = tree.vote(&key, height, BlockHash([1; 32])).unwrap();
                        let message =
                            crate::vote::message(&consumer.chain_id, height, vote.block_hash);
                        nonces
                            .extend([&vote.signature, &key.sign(message, &[0; 32])].map(nonce_of));
                    }
                }
            }
        }
        prop_assert_eq!(nonces.iter().collect::<BTreeSet<_>>().len(), nonces.len());
        Ok(())
    });
    assert_eq!(outcome, Ok(()));
}

#[test]
fn a_key_and_its_negation_cast_the_same_vote() {
    let negated = IdentityKey::from_bytes(&(-scalar(&[1; 32])).serialize()).unwrap();
    assert_eq!(
        vote_on(&terms("test-1"), &negated, 3, BlockHash([1; 32])),
        vote(1, 3, 1)
    );
}

#[test]
fn votes_that_do_not_conflict_give_nothing_and_say_why() {
    let first = vote(1, 3, 1);
    let mut ordinary = vote(1, 3, 2);
    let message = crate::vote::message(&first.chain_id, first.height, ordinary.block_hash);
    ordinary.signature = key(1).sign(message, &[0; 32]);
    for (second, cause) in [
        (vote(1, 3, 1), "the same block"),
        (vote(1, 4, 2), "heights 3 and 4"),
        (vote(2, 3, 2), "two validators"),
        (
            vote_on(&terms("test-2"), &key(1), 3, BlockHash([2; 32])),
            "two chains",
        ),
        (ordinary, "different nonces"),
    ] {
        let refusal = first.extract(&second).err().unwrap();
        assert!(
            refusal.tag == Tag::NoDoubleVote && refusal.message.contains(cause),
            "{refusal}"
        );
    }
}

#[test]
fn a_tree_votes_only_with_its_key_and_in_its_window() {
    let tree = ContextTree::new(&terms("test-1"), &key(1), Window(1));
    let block = BlockHash([1; 32]);
    let votes = |number, height| {
        tree.vote(&key(number), ConsumerHeight(height), block)
            .is_some()
    };
    assert_eq!(
        [31, 32, 63, 64].map(|height| votes(1, height)),
        [false, true, true, false]
    );
    assert!(!votes(2, 32));
}
