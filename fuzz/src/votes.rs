//! Votes, packed and as JSON, and the proofs and evidence that hold them.

use std::sync::{Arc, LazyLock};

use covenant_finality::{Consumer, Evidence, Proof, Vote};
use serde_json::Value;

use crate::fixtures::COMMITTEE;

pub(crate) static CONSUMER: LazyLock<Arc<Consumer>> = LazyLock::new(|| {
    let mut consumer = Consumer::new(
        "test-1".parse().expect("a chain id"),
        COMMITTEE.terms().network,
        COMMITTEE.terms().start_height,
    );
    consumer.tree_depth = 5;
    Arc::new(consumer)
});
static PINNED: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!(
        "../../consumer/finality/src/tests/format-1.json"
    ))
    .expect("a fixture")
});
static PROOF: LazyLock<Proof> =
    LazyLock::new(|| serde_json::from_value(PINNED["proof"].clone()).expect("a fixture"));

/// Without the validators' keys, no edit makes another block final.
pub(crate) fn parse(data: &[u8]) -> bool {
    let known = &PROOF.votes[0];
    if let Ok(proof) = serde_json::from_slice::<Proof>(data) {
        assert!(
            proof.verify(&CONSUMER, PROOF.set_id).is_err()
                || (proof.block_hash, &proof.set) == (PROOF.block_hash, &PROOF.set)
        );
        _ = proof.verify(&CONSUMER, proof.set.id(&CONSUMER.chain_id));
    } else if let Ok(evidence) = serde_json::from_slice::<Evidence>(data) {
        assert!(
            evidence
                .key()
                .ok()
                .is_none_or(|key| key.public() == evidence.validator())
        );
    } else if let Some(vote) = serde_json::from_slice(data)
        .ok()
        .or_else(|| Vote::unpack(&known.chain_id, known.height, data))
    {
        assert_eq!(
            Vote::unpack(&vote.chain_id, vote.height, &vote.pack()),
            Some(Vote {
                format: 1,
                ..vote.clone()
            })
        );
        assert!(
            vote.extract(known)
                .ok()
                .is_none_or(|key| key.public() == vote.validator)
        );
        assert!(
            vote.clone().verify(&CONSUMER, Some(known.root())).is_err() || vote.path == known.path
        );
    } else {
        return false;
    }
    true
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let json = [
        &PINNED["proof"],
        &PINNED["evidence"],
        &PINNED["proof"]["votes"][0],
    ]
    .map(|value| value.to_string().into());
    json.into_iter().chain([PROOF.votes[0].pack()]).collect()
}
