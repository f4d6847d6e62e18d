//! The unconfirmed transactions, and how they depend on each other.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use serde_json::{Value, json};

use super::policy::Entry;

#[derive(Debug)]
pub(super) struct Waiting {
    pub(super) tx: Transaction,
    pub(super) txid: Txid,
    pub(super) fee: Amount,
    pub(super) vbytes: u64,
}

impl Waiting {
    pub(super) fn entry(&self) -> Entry {
        let inputs = self.tx.input.iter();
        Entry {
            txid: self.txid,
            parents: inputs.map(|input| input.previous_output.txid).collect(),
            fee_sat: self.fee.to_sat(),
            vbytes: self.vbytes,
        }
    }
}

/// Cheap to clone, so that a change is tried on a copy.
#[derive(Debug, Clone, Default)]
pub(super) struct Mempool {
    /// Parents come before their children.
    order: Vec<Txid>,
    entries: HashMap<Txid, Arc<Waiting>>,
    spenders: HashMap<OutPoint, Txid>,
}

impl Mempool {
    pub(super) fn get(&self, txid: Txid) -> Option<&Waiting> {
        self.entries.get(&txid).map(Arc::as_ref)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.order.iter().filter_map(|&txid| self.get(txid))
    }

    pub(super) fn spender(&self, outpoint: OutPoint) -> Option<Txid> {
        self.spenders.get(&outpoint).copied()
    }

    pub(super) fn insert(&mut self, tx: Transaction, fee: Amount) {
        let txid = tx.compute_txid();
        let vbytes = tx.weight().to_vbytes_ceil();
        self.spenders
            .extend(tx.input.iter().map(|input| (input.previous_output, txid)));
        self.order.push(txid);
        self.entries.insert(
            txid,
            Arc::new(Waiting {
                tx,
                txid,
                fee,
                vbytes,
            }),
        );
    }

    /// Removes a transaction and its descendants.
    pub(super) fn evict(&mut self, txid: Txid) {
        let Some(entry) = self.entries.remove(&txid) else {
            return;
        };
        self.order.retain(|other| *other != txid);
        for input in &entry.tx.input {
            self.spenders.remove(&input.previous_output);
        }
        for child in self.children(&entry) {
            self.evict(child);
        }
    }

    pub(super) fn children(&self, parent: &Waiting) -> BTreeSet<Txid> {
        (0..)
            .zip(&parent.tx.output)
            .filter_map(|(vout, _)| self.spender(OutPoint::new(parent.txid, vout)))
            .collect()
    }

    /// The answer to `getmempoolentry`.
    pub(super) fn describe(&self, waiting: &Waiting) -> Value {
        let mut family = vec![waiting];
        for later in self.iter() {
            let is_member = |parent: &Waiting| family.iter().any(|one| one.txid == parent.txid);
            if self.parents(&later.tx).any(is_member) {
                family.push(later);
            }
        }
        let fee = waiting.fee.to_btc();
        let family_fee: Amount = family.iter().map(|member| member.fee).sum();
        json!({
            "vsize": waiting.vbytes,
            "descendantcount": family.len(),
            "descendantsize": family.iter().map(|member| member.vbytes).sum::<u64>(),
            "fees": {"base": fee, "modified": fee, "descendant": family_fee.to_btc()},
        })
    }

    pub(super) fn parents<'a>(&'a self, tx: &'a Transaction) -> impl Iterator<Item = &'a Waiting> {
        tx.input
            .iter()
            .filter_map(|input| self.get(input.previous_output.txid))
    }

    pub(super) fn ancestors(&self, tx: &Transaction) -> BTreeSet<Txid> {
        let mut found = BTreeSet::new();
        let mut next = vec![tx];
        while let Some(tx) = next.pop() {
            next.extend(
                self.parents(tx)
                    .filter(|parent| found.insert(parent.txid))
                    .map(|parent| &parent.tx),
            );
        }
        found
    }
}
