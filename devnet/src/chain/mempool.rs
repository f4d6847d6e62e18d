//! The unconfirmed transactions, and how they depend on each other.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};

#[derive(Debug)]
pub(super) struct Waiting {
    pub(super) tx: Transaction,
    pub(super) txid: Txid,
    pub(super) fee: Amount,
    pub(super) vbytes: u64,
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

    /// Removes a transaction and its descendants, and returns their fees.
    pub(super) fn evict(&mut self, txid: Txid) -> Amount {
        let Some(entry) = self.entries.remove(&txid) else {
            return Amount::ZERO;
        };
        self.order.retain(|other| *other != txid);
        for input in &entry.tx.input {
            self.spenders.remove(&input.previous_output);
        }
        let mut fees = entry.fee;
        for child in self.children(&entry) {
            fees += self.evict(child);
        }
        fees
    }

    pub(super) fn children(&self, parent: &Waiting) -> BTreeSet<Txid> {
        (0..)
            .zip(&parent.tx.output)
            .filter_map(|(vout, _)| self.spender(OutPoint::new(parent.txid, vout)))
            .collect()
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
