//! `format-1.json` is never made again.

use bitcoin::hex::DisplayHex;
use serde_json::{Value, json};

use super::*;

#[test]
fn votes_proofs_evidence_and_root_records_in_format_1_are_pinned() {
    let proof = proof(&[100, 50], &[1, 2]);
    let double = [vote(1, 7, 1), vote(1, 7, 2)];
    let made = json!({
        "proof": proof,
        "packed_vote": double[0].pack().to_lower_hex_string(),
        "evidence": Evidence::DoubleVote { votes: Box::new(double.clone()) },
        "root_script": root_record(1, 0).output[0].script_pubkey,
    });
    let stored: Value = serde_json::from_str(include_str!("format-1.json")).unwrap();
    assert_eq!(made, stored);
    assert_eq!(
        serde_json::from_value::<Proof>(stored["proof"].clone()).unwrap(),
        proof
    );
    let evidence: Evidence = serde_json::from_value(stored["evidence"].clone()).unwrap();
    assert_eq!(evidence.key().unwrap().public(), key(1).public());
    let vote = &double[0];
    let packed = double[0].pack();
    assert_eq!(
        Vote::unpack(&vote.chain_id, vote.height, &packed).as_ref(),
        Some(vote)
    );
    assert_eq!(
        Vote::unpack(&vote.chain_id, vote.height, &packed[1..]),
        None
    );
}
