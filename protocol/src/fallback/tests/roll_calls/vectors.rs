//! The vectors of format 2, for other auditors.
//!
//! A separate program, which shares no code with this crate, computed every value in them from the
//! rules in `docs/records.md`.

use std::collections::BTreeMap;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hex::DisplayHex;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::*;
use crate::fallback::record::roll_call_answer_digest;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../records-2.json")).unwrap()
}

fn field<T: DeserializeOwned>(value: &Value, name: &str) -> T {
    serde_json::from_value(value[name].clone()).unwrap()
}

fn read_committee(listed: &Value) -> Committee {
    let terms = Terms {
        network: field(listed, "network"),
        start_height: field(listed, "start_height"),
        policy: field(listed, "policy"),
        fallback: field(listed, "fallback"),
    };
    let format_1 = Committee::new(terms, field(listed, "members"), coordinators()).unwrap();
    let rules = field(listed, "roll_call");
    format_1.with_roll_calls(rules).unwrap()
}

fn read_block(listed: &Value) -> BlockDigest {
    let transactions: Vec<String> = field(listed, "transactions");
    let parse = |hex: &String| deserialize_hex(hex).unwrap();
    BlockDigest {
        block: BlockRef {
            height: field(listed, "height"),
            hash: BlockHash::all_zeros(),
        },
        time: 0,
        fees: Amount::from_sat(field(listed, "fees_sat")),
        vbytes: field(listed, "vbytes"),
        transactions: transactions.iter().map(parse).collect(),
    }
}

fn fold(vectors: &Value) -> Chain {
    let committee = Arc::new(read_committee(&vectors["committee"]));
    let mut chain = Chain::of(committee);
    chain.ledger = chain.ledger.restarted();
    let listed = vectors["blocks"].as_array().unwrap();
    chain.blocks = listed.iter().map(read_block).collect();
    for block in &chain.blocks {
        chain.ledger.apply(block);
    }
    chain
}

fn shown_roll_call(committee: &Committee, roll_call: &RollCall) -> Value {
    let mut answers = BTreeMap::new();
    for (&member, answer) in &roll_call.called {
        let txid = answer.as_ref().and_then(|answer| answer.txids.last());
        answers.insert(committee.member(member).name.as_str(), txid);
    }
    let digest = roll_call_answer_digest(committee.id(), roll_call.txid);
    json!({
        "txid": roll_call.txid,
        "height": roll_call.record.height,
        "end": roll_call.end,
        "ended": roll_call.ended.is_some(),
        "pay_sat": roll_call.pay,
        "answer_digest": digest.to_lower_hex_string(),
        "answers": answers,
    })
}

fn shown_offence(offence: &Offence) -> Value {
    json!({
        "txid": offence.challenge,
        "verdict": offence.verdict,
        "height": offence.height,
        "until_height": offence.until_height,
        "rejoin_height": offence.rejoin.as_ref().map(|rejoin| rejoin.height),
    })
}

#[test]
fn committee_format_2_is_pinned() {
    let vectors = vectors();
    let chain = fold(&vectors);
    let committee = &chain.committee;
    let ledger = &chain.ledger;
    assert_eq!(json!(committee.id()), vectors["committee"]["id"]);
    assert_eq!(json!(committee.format()), vectors["committee"]["format"]);

    let roll_calls = ledger
        .roll_calls()
        .map(|roll_call| shown_roll_call(committee, roll_call));
    assert_eq!(Value::from_iter(roll_calls), vectors["roll_calls"]);
    let challenges = ledger.challenges().map(|challenge| {
        json!({
            "txid": challenge.txid,
            "request_id": challenge.request_id,
            "state": challenge.state.as_str(),
            "stipend_sat": challenge.stipend,
            "verdicts": chain.verdicts(challenge.txid),
        })
    });
    assert_eq!(Value::from_iter(challenges), vectors["challenges"]);
    for member in committee.indices() {
        let name = committee.member(member).name.as_str();
        let offences = ledger.offences(member).iter().map(shown_offence);
        assert_eq!(Value::from_iter(offences), vectors["offences"][name]);
    }
    let roster = committee.names(ledger.roster_at(ledger.height()));
    assert_eq!(json!(roster), vectors["roster"]);
}

#[test]
fn both_records_are_written_with_the_bytes_of_the_vectors() {
    let chain = fold(&vectors());
    let carried_by = |txid: Txid| {
        let mut transactions = chain.blocks.iter().flat_map(|block| &block.transactions);
        let tx = transactions.find(|tx| tx.compute_txid() == txid).unwrap();
        vec![tx.output[0].script_pubkey.clone()]
    };
    let first = chain.ledger.roll_calls().next().unwrap();
    let record = Record::roll_call(chain.committee.id(), Height(102));
    assert_eq!(Carrier::Whole.scripts(&record), carried_by(first.txid));

    let posted = first.called[&MemberIndex(1)].as_ref().unwrap();
    let answer = answer_of(&chain, first.txid, 1);
    assert_eq!(Carrier::Whole.scripts(&answer), carried_by(posted.txids[0]));
}
