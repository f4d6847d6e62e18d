//! Bitcoin as the paper assumes it: a transaction is confirmed within k_f blocks, and what is
//! confirmed stays. Its watchtower reads nothing but the blocks, and its bonds are withdrawn in the
//! first block that allows it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bitcoin::hashes::Hash;
use bitcoin::opcodes::all::OP_CHECKSIGVERIFY;
use bitcoin::{Amount, OutPoint, Transaction, TxOut, Txid, Witness};
use covenant_finality::{Consumer, Holding, Place, Registry};
use covenant_gadget::node::slashing::Target;
use covenant_protocol::fallback::{BlockDigest, Carrier, Fold, Record};
use covenant_protocol::{BlockRef, Height, Lock, PublicKey};
use serde_json::json;

use super::cast::{self, DELAYS, START, Validator};
use crate::committee::{NUMS, spending};
use crate::run::Run;

// The amounts only make the three spends of a bond differ.
const SLASH_SAT: u64 = 0;
const UNBOND_SAT: u64 = 1;
const WITHDRAWAL_SAT: u64 = 2;

pub(super) struct Bitcoin {
    pub(super) registry: Registry,
    /// Every bond that was ever funded.
    pub(super) bonds: Vec<Holding>,
    pub(super) burned: Vec<Holding>,
    /// The mempool: each transaction with the block that will hold it.
    waiting: Vec<(Height, Transaction)>,
    /// For each validator whose key is public, the block from which its bonds are slashed.
    slashes: BTreeMap<PublicKey, Height>,
}

/// Returns a spend of `coin`, with as much of a bond's witness as a follower looks at.
fn spend(coin: OutPoint, sat: u64) -> Transaction {
    let output = TxOut {
        value: Amount::from_sat(sat),
        script_pubkey: Default::default(),
    };
    let mut tx = spending(coin, vec![output]);
    let internal_key: PublicKey = NUMS.parse().expect("a point");
    let control_block = [&[0xc0][..], &internal_key.to_bytes()].concat();
    let script = vec![OP_CHECKSIGVERIFY.to_u8(); 34];
    tx.input[0].witness = Witness::from_slice(&[script, control_block]);
    tx
}

/// Returns a transaction that carries `record`.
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
    /// Mines the first block. It has the validators' roots and BLS keys, except that a latecomer's
    /// may come some blocks later.
    pub(super) fn new(run: &mut Run, consumer: Arc<Consumer>) -> Self {
        let mut bitcoin = Self {
            registry: Registry::with_bonds(consumer),
            bonds: Vec::new(),
            burned: Vec::new(),
            waiting: Vec::new(),
            slashes: BTreeMap::new(),
        };
        for validator in cast::founders().iter().chain([cast::successor()]) {
            bitcoin.post_keys(validator, START);
        }
        for validator in cast::latecomers() {
            bitcoin.post_keys(validator, START.plus(run.dice.u32(..4)));
        }
        bitcoin.mine(run);
        bitcoin
    }

    fn post_keys(&mut self, validator: &Validator, height: Height) {
        let root = validator.tree.record(&validator.key);
        for record in [&root, validator.endorser.record()] {
            self.waiting.push((height, carrying(record)));
        }
    }

    /// Draws the block for a transaction that is sent now, such that it is confirmed within k_f.
    fn arrival(&self, run: &mut Run) -> Height {
        let delay = run.dice.u16(1..=DELAYS.inclusion - DELAYS.confirmations);
        self.registry.height().plus(delay)
    }

    pub(super) fn post(&mut self, run: &mut Run, record: &Record) {
        self.waiting.push((self.arrival(run), carrying(record)));
    }

    /// Adds a bond, as if the last block had funded it.
    pub(super) fn bond(&mut self, run: &mut Run, validator: PublicKey) {
        let outpoint = OutPoint::new(Txid::from_byte_array(run.bytes()), 0);
        // Outside its crate, a holding can be made only from a real package or from JSON.
        let holding = json!({
            "outpoint": outpoint,
            "unbonding": OutPoint::new(spend(outpoint, UNBOND_SAT).compute_txid(), 0),
            "validator": validator,
            "burn_sat": run.dice.u64(100..=300),
            "lock": Lock::Blocks(1_000),
            "unbonding_blocks": DELAYS.unbonding(),
            "funded": self.registry.block(self.registry.height()),
        });
        self.bonds
            .push(serde_json::from_value(holding).expect("a holding"));
    }

    /// Sends the unbonding of all of a validator's bonds, for the next block.
    pub(super) fn unbond(&mut self, validator: PublicKey) {
        let next = self.registry.height().next();
        for bond in self.bonds.iter().filter(|bond| bond.validator == validator) {
            self.waiting.push((next, spend(bond.outpoint, UNBOND_SAT)));
        }
    }

    /// Whether a slash could still reach any of a validator's coins.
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
        // An unbonding comes too late if the bond has been spent.
        transactions.retain(|tx| self.registry.spend(tx.input[0].previous_output).is_none());
        run.dice.shuffle(&mut transactions);
        transactions.extend(self.end_bonds(run, height));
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
        self.watch_for_double_votes(run);
    }

    /// Returns the withdrawals and the slashes for the block at `height`. A withdrawal wins a tie.
    fn end_bonds(&mut self, run: &mut Run, height: Height) -> Vec<Transaction> {
        let mut transactions = Vec::new();
        for bond in &self.bonds {
            let place = bond.place(&self.registry);
            let Some(Target { coin, free_at, .. }) = Target::of(bond, place) else {
                continue;
            };
            let slashed_from = self.slashes.get(&bond.validator);
            if matches!(place, Place::Unbonding { .. }) && free_at < height {
                run.note("withdrawal", bond.outpoint);
                transactions.push(spend(coin, WITHDRAWAL_SAT));
            } else if slashed_from.is_some_and(|&from| from <= height) {
                run.note("slash", bond.outpoint);
                self.burned.push(bond.clone());
                transactions.push(spend(coin, SLASH_SAT));
            }
        }
        transactions
    }

    /// Plays the watchtower: sends the slashes of each validator whose key the timestamps reveal.
    fn watch_for_double_votes(&mut self, run: &mut Run) {
        let arrival = self.arrival(run);
        for evidence in self.registry.double_votes() {
            let cheat = evidence.validator();
            if let Entry::Vacant(entry) = self.slashes.entry(cheat) {
                let is_revealed = evidence.key().is_ok_and(|key| key.public() == cheat);
                assert!(is_revealed, "two timestamps reveal no key");
                entry.insert(arrival);
            }
        }
    }
}
