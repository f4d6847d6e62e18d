//! Timestamps and BLS keys as records, the consumer chain's transactions, endorsements, and the
//! consumer file.

use std::sync::{Arc, LazyLock};

use bitcoin::hashes::Hash;
use bitcoin::hex::FromHex;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, Txid, absolute, transaction};
use covenant_finality::timestamping::{
    Anchor, Client, Content, Endorsement, Reference, Registration, Stop,
};
use covenant_finality::{BlockHash, Consumer, Registry};
use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Record};
use covenant_protocol::{BlockRef, Height};
use serde_json::Value;

use crate::fixtures::BONDS;

static PINNED: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!(
        "../../consumer/finality/src/tests/timestamps-1.json"
    ))
    .expect("a fixture")
});

fn pinned(value: &Value) -> Vec<u8> {
    Vec::from_hex(value.as_str().expect("hex")).expect("hex")
}

fn mine(registry: &mut Registry, records: impl IntoIterator<Item = Record>) {
    let carrying = |record| Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output: OutPoint::new(Txid::all_zeros(), 0),
            ..TxIn::default()
        }],
        output: vec![TxOut {
            value: Amount::ZERO,
            script_pubkey: Carrier::Whole.scripts(&record).remove(0),
        }],
    };
    let block = BlockRef {
        height: registry
            .height()
            .next()
            .max(registry.consumer().start_height),
        hash: bitcoin::BlockHash::all_zeros(),
    };
    registry.take_block(&BlockDigest {
        block,
        time: 0,
        fees: Amount::ZERO,
        vbytes: 1,
        transactions: records.into_iter().map(carrying).collect(),
    });
}

/// With the fixture's roots and keys.
static START: LazyLock<(Registry, Client)> = LazyLock::new(|| {
    let consumer: Arc<Consumer> =
        Arc::new(serde_json::from_value(PINNED["consumer"].clone()).expect("a fixture"));
    let anchor: Anchor = serde_json::from_value(PINNED["anchor"].clone()).expect("a fixture");
    let client = Client::new(
        &consumer,
        consumer.timestamps.as_ref().expect("a schedule"),
        anchor,
        Vec::new(),
    );
    let mut registry = Registry::with_bonds(consumer);
    let keys = PINNED["keys"].as_array().expect("a list");
    mine(
        &mut registry,
        keys.iter()
            .map(|key| Record::decode(&pinned(key)).expect("a record")),
    );
    (registry, client)
});

/// Without the validators' keys, no edit makes a correct timestamp, a reference or an endorsement
/// for another block.
pub(crate) fn parse(data: &[u8]) -> bool {
    let (mut registry, mut client) = START.clone();
    let signed: BlockHash =
        serde_json::from_value(PINNED["endorsement"]["block_hash"].clone()).expect("a hash");
    let content = Content::of(&[data.to_vec()]);
    if let Ok(record) = Record::decode(data) {
        mine(&mut registry, [record.clone(), record]);
        mine(&mut registry, []);
        let stop = client.update(&registry).1.stop;
        assert!(stop.is_none_or(
            |stop| matches!(stop, Stop::Unavailable { timestamp } if timestamp.block_hash == signed)
        ));
        assert!(registry.double_votes().next().is_none() && client.owed(&registry).is_empty());
    } else if content != Content::default() {
        let stakes = &client
            .term_after(client.root().1)
            .expect("the anchor")
            .stakes;
        assert!(
            Reference::decided(&content.references, &registry.consumer().chain_id, stakes)
                .iter()
                .all(|block| block.height == Height(100))
        );
        assert!(
            content
                .references
                .iter()
                .all(|reference| reference.transaction() == data)
        );
    } else if let Ok(endorsement) = serde_json::from_slice::<Endorsement>(data) {
        assert!(endorsement.verify(&registry).is_err() || endorsement.block_hash == signed);
    } else if let Some(consumer) = str::from_utf8(data)
        .ok()
        .and_then(|text| covenant_config::kit::parse_toml::<Consumer>("file".as_ref(), text).ok())
    {
        if let (Ok(()), Some(schedule)) = (consumer.check(), &consumer.timestamps) {
            assert!(
                schedule.period(consumer.first_height).0 <= consumer.first_height.0
                    && consumer.window_heights() >= 16
            );
        }
    } else {
        return false;
    }
    true
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let records = [
        &PINNED["keys"][0],
        &PINNED["keys"][1],
        &PINNED["compact"],
        &PINNED["full"],
    ]
    .map(pinned);
    let registration = Registration {
        package: BONDS[0].package().clone(),
        funded: Height(100),
        after: Height(101),
    };
    let texts = [
        PINNED["reference"].as_str().expect("text"),
        &PINNED["endorsement"].to_string(),
        include_str!("../../consumer/gadget/src/config/consumer-1.toml"),
    ]
    .map(Vec::from);
    records
        .into_iter()
        .chain(texts)
        .chain([registration.transaction()])
        .collect()
}
