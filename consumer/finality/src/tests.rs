//! The rules together, on a made-up Bitcoin chain.

mod eots;
mod formats;
mod proofs;
mod rules;
mod sifting;
mod stake;
mod timestamps;

use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::hex::FromHex;
use bitcoin::{
    Amount, Network, OutPoint, Transaction, TxIn, TxOut, Txid, Witness, absolute, transaction,
};
use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Record};
use covenant_protocol::{BlockRef, Height, IdentityKey, Lock};

use crate::*;

const START: Height = Height(100);

fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

fn terms(chain: &str) -> Consumer {
    let mut consumer = Consumer::new(chain.parse().unwrap(), Network::Regtest, START);
    consumer.tree_depth = 5;
    consumer.confirmations = 2;
    consumer
}

fn vote_on(consumer: &Consumer, key: &IdentityKey, height: u64, block: BlockHash) -> Vote {
    let height = ConsumerHeight(height);
    ContextTree::new(consumer, key, consumer.window(height))
        .vote(key, height, block)
        .unwrap()
}

fn vote(number: u8, height: u64, block: u8) -> Vote {
    vote_on(
        &terms("test-1"),
        &key(number),
        height,
        BlockHash([block; 32]),
    )
}

fn coin(number: u8) -> OutPoint {
    OutPoint::new(Txid::from_byte_array([number; 32]), 0)
}

fn spending(previous_output: OutPoint, output: Vec<TxOut>) -> Transaction {
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            ..TxIn::default()
        }],
        output,
    }
}

/// A spend with the shape of a bond's: a leaf under the unspendable key.
fn spend_of(coin: OutPoint) -> Transaction {
    let control =
        Vec::from_hex("c050929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0")
            .unwrap();
    let leaf = [&[32][..], &[1; 32], &[0xad]].concat();
    let mut tx = spending(coin, vec![]);
    tx.input[0].witness = Witness::from_slice(&[vec![1; 64], leaf, control]);
    tx
}

fn carrying(record: &Record) -> Transaction {
    let script_pubkey = Carrier::Whole.scripts(record).remove(0);
    spending(
        coin(200),
        vec![TxOut {
            value: Amount::ZERO,
            script_pubkey,
        }],
    )
}

fn root_record(number: u8, window: u64) -> Transaction {
    let tree = ContextTree::new(&terms("test-1"), &key(number), Window(window));
    carrying(&tree.record(&key(number)))
}

fn mine(registry: &mut Registry, transactions: Vec<Transaction>) -> BlockRef {
    let height = registry.height().next().max(START);
    let block = BlockRef {
        height,
        hash: bitcoin::BlockHash::hash(&height.0.to_be_bytes()),
    };
    registry.take_block(&BlockDigest {
        block,
        time: 0,
        fees: Amount::ZERO,
        vbytes: 1_000,
        transactions,
    });
    block
}

/// Validators 1 to 4 have confirmed roots for window 0.
fn registry() -> Registry {
    let mut registry = Registry::with_bonds(Arc::new(terms("test-1")));
    mine(
        &mut registry,
        (1..=4).map(|number| root_record(number, 0)).collect(),
    );
    mine(&mut registry, vec![]);
    registry
}

/// Bond `number` of validator `validator`, funded in the first block.
fn holding(registry: &Registry, number: u8, validator: u8, burn_sat: u64) -> Holding {
    Holding {
        outpoint: coin(number),
        unbonding: coin(100 + number),
        validator: key(validator).public(),
        burn_sat,
        lock: Lock::Blocks(30),
        unbonding_blocks: 10,
        fund_by: None,
        funded: registry.block(START),
    }
}

fn header(height: u64) -> Header {
    let mut header: Header = serde_json::from_str(include_str!("tests/header.json")).unwrap();
    header.0.height = height.try_into().unwrap();
    header
}

/// A proof at height 7 by `voters`, among validators 1, 2, … with `stakes`.
fn proof(stakes: &[u64], voters: &[u8]) -> Proof {
    let registry = registry();
    let header = header(7);
    let holdings: Vec<_> = (1..)
        .zip(stakes)
        .map(|(number, &stake)| holding(&registry, number, number, stake))
        .collect();
    let set = Stakes::of(&holdings, &registry, registry.height()).set(&registry, Window(0));
    let consumer = registry.consumer();
    Proof {
        format: 1,
        chain_id: consumer.chain_id.clone(),
        height: header.height(),
        block_hash: header.hash(),
        set_id: set.id(&consumer.chain_id),
        votes: voters
            .iter()
            .map(|&number| vote_on(consumer, &key(number), 7, header.hash()))
            .collect(),
        header,
        set,
    }
}
