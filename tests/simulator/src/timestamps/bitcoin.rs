//! Bitcoin as the paper assumes it: a transaction is confirmed within k_f blocks, and what is confirmed stays.
//! Its watchtower reads nothing but the blocks, and its bonds are withdrawn in the first block that allows it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::OP_CHECKSIGVERIFY;
use bitcoin::{Amount, OutPoint, Transaction, TxOut, Txid, Witness};
use covenant_finality::{Consumer, Holding, Place, Registry};
use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Record};
use covenant_protocol::{BlockRef, Height, Lock, PublicKey};
use serde_json::json;

use super::cast::{DELAYS, START, VALIDATORS};
use crate::committee::{NUMS, spending};
use crate::run::Run;

pub(super) struct Bitcoin {
    pub(super) registry: Registry,
    pub(super) bonds: Vec<Holding>,
    pub(super) burned: Vec<Holding>,
    /// By the block that will hold them.
    waiting: Vec<(Height, Transaction)>,
    slashes: BTreeMap<PublicKey, Height>,
}

/// With as much of a bond's witness as a follower looks at.
fn spend(coin: OutPoint, sat: u64) -> Transaction {
    let mut tx = spending(
        coin,
        vec![TxOut {
            value: Amount::from_sat(sat),
            script_pubkey: Default::default(),
        }],
    );
    let control = [
        &[0xc0][..],
        &NUMS.parse::<PublicKey>().expect("a point").to_bytes(),
    ]
    .concat();
    tx.input[0].witness = Witness::from_slice(&[vec![OP_CHECKSIGVERIFY.to_u8(); 34], control]);
    tx
}

fn carrying(record: &Record) -> Transaction {
    let script_pubkey = Carrier::Whole.scripts(record).remove(0);
    spending(
        OutPoint::new(Txid::all_zeros(), 0),
        vec![TxOut {
            value: Amount::ZERO,
            script_pubkey,
        }],
    )
}

impl Bitcoin {
    /// Its first block has every validator's root and BLS key.
    pub(super) fn new(run: &mut Run, consumer: Arc<Consumer>) -> Self {
        let records = VALIDATORS
            .iter()
            .flat_map(|one| [one.tree.record(&one.key), one.endorser.record().clone()]);
        let waiting = records.map(|record| (START, carrying(&record))).collect();
        let mut bitcoin = Self {
            registry: Registry::with_bonds(consumer),
            bonds: Vec::new(),
            burned: Vec::new(),
            waiting,
            slashes: BTreeMap::new(),
        };
        bitcoin.mine(run);
        bitcoin
    }

    fn arrival(&self, run: &mut Run) -> Height {
        self.registry
            .height()
            .plus(run.dice.u16(1..=DELAYS.inclusion - DELAYS.confirmations))
    }

    pub(super) fn post(&mut self, run: &mut Run, record: &Record) {
        self.waiting.push((self.arrival(run), carrying(record)));
    }

    /// As if the last block had funded it.
    pub(super) fn bond(&mut self, run: &mut Run, validator: PublicKey) -> Holding {
        let outpoint = OutPoint::new(Txid::from_byte_array(run.bytes()), 0);
        let holding = json!({
            "outpoint": outpoint,
            "unbonding": OutPoint::new(spend(outpoint, 1).compute_txid(), 0),
            "validator": validator,
            "burn_sat": run.dice.u64(100..=300),
            "lock": Lock::Blocks(1_000),
            "unbonding_blocks": DELAYS.unbonding(),
            "funded": self.registry.block(self.registry.height()),
        });
        self.bonds
            .push(serde_json::from_value(holding).expect("a holding"));
        self.bonds[self.bonds.len() - 1].clone()
    }

    pub(super) fn unbond(&mut self, validator: PublicKey) {
        let next = self.registry.height().next();
        let bonds = self.bonds.iter().filter(|bond| bond.validator == validator);
        self.waiting
            .extend(bonds.map(|bond| (next, spend(bond.outpoint, 1))));
    }

    pub(super) fn holds_coins_of(&self, validator: PublicKey) -> bool {
        self.bonds.iter().any(|bond| {
            bond.validator == validator
                && !matches!(bond.place(&self.registry), Place::Ended { .. })
        })
    }

    pub(super) fn mine(&mut self, run: &mut Run) {
        let height = self.registry.height().next().max(START);
        let mut transactions: Vec<_> = self
            .waiting
            .extract_if(.., |(due, _)| *due <= height)
            .map(|(_, tx)| tx)
            .collect();
        transactions.retain(|tx| self.registry.spend(tx.input[0].previous_output).is_none());
        run.dice.shuffle(&mut transactions);
        for bond in &self.bonds {
            let place = bond.place(&self.registry);
            let is_due = self
                .slashes
                .get(&bond.validator)
                .is_some_and(|&due| due <= height);
            match place {
                Place::Unbonding { .. }
                    if bond.free_at(place).is_some_and(|free| free < height) =>
                {
                    run.note("withdrawal", bond.outpoint);
                    transactions.push(spend(bond.unbonding, 2));
                }
                Place::Unbonding { .. } | Place::Bonded { .. } if is_due => {
                    run.note("slash", bond.outpoint);
                    self.burned.push(bond.clone());
                    transactions.push(spend(
                        if matches!(place, Place::Bonded { .. }) {
                            bond.outpoint
                        } else {
                            bond.unbonding
                        },
                        0,
                    ));
                }
                _ => {}
            }
        }
        let block = BlockRef {
            height,
            hash: bitcoin::BlockHash::from_byte_array(run.bytes()),
        };
        self.registry.take_block(&BlockDigest {
            block,
            time: 0,
            fees: Amount::ZERO,
            vbytes: 1_000,
            transactions,
        });
        run.note("Bitcoin block", height);

        let due = self.arrival(run);
        for evidence in self.registry.double_votes() {
            self.slashes.entry(evidence.validator()).or_insert_with(|| {
                assert!(
                    evidence
                        .key()
                        .is_ok_and(|key| key.public() == evidence.validator()),
                    "two timestamps reveal no key"
                );
                due
            });
        }
    }
}
