//! Stored posts that are JSON with the right names, and yet nothing that the plan could have signed.

use bitcoin::Transaction;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use covenant_store::StoreError;
use serde_json::{Value, json};

use super::*;
use crate::plan::is_job;

/// Returns a stored post of three pieces, with a copy of the last as its child.
fn stored() -> Value {
    let mut rig = posting_pieces(3);
    rig.turn();
    let mut job: Value = serde_json::from_str(&rig.disk[&post(3).id()]).unwrap();
    job["children"] = json!([job["signed"][2]]);
    assert!(is_job(&job.to_string()));
    job
}

fn assert_is_refused(job: &Value, flaw: &str) {
    let json = job.to_string();
    assert!(!is_job(&json), "{flaw}");
    let outcome = Rig::new(&[]).planner.restore([json]);
    assert!(
        matches!(outcome, Err(StoreError::Damaged("post"))),
        "{flaw}"
    );
}

fn with_changed_tx(list: &str, change: impl Fn(&mut Transaction)) -> Value {
    let mut job = stored();
    let hex = &mut job[list][0]["tx"];
    let mut tx = deserialize_hex(hex.as_str().unwrap()).unwrap();
    change(&mut tx);
    *hex = serialize_hex(&tx).into();
    job
}

#[test]
fn a_transaction_that_lacks_an_input_or_its_change_is_refused() {
    for (list, outputs) in [("signed", 1), ("signed", 0), ("children", 0)] {
        let job = with_changed_tx(list, |tx| tx.output.truncate(outputs));
        assert_is_refused(&job, &format!("{outputs} outputs in {list}"));
    }
    for list in ["signed", "children"] {
        let job = with_changed_tx(list, |tx| tx.input.clear());
        assert_is_refused(&job, &format!("no input in {list}"));
    }
}

#[test]
fn an_amount_that_cannot_exist_is_refused() {
    let job = with_changed_tx("signed", |tx| tx.output[1].value = Amount::MAX);
    assert_is_refused(&job, "change");
    let mut job = stored();
    job["signed"][0]["fee"] = u64::MAX.into();
    assert_is_refused(&job, "fee");
}

#[test]
fn a_piece_that_is_not_the_part_of_the_record_that_it_claims_to_be_is_refused() {
    for (field, value) in [
        ("last", json!(false)),
        ("position", json!(0)),
        ("position", json!(usize::MAX)),
        ("carrier", json!("whole")),
    ] {
        let mut job = stored();
        job["signed"][2][field] = value;
        assert_is_refused(&job, field);
    }
}
