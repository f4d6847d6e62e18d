//! Unconfirmed transactions, with Bitcoin Core's rules for replacing (RBF), evicting and mining
//! them (CPFP).

use std::rc::Rc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use covenant_chain::fees::Descendants;

use super::market::Rate;
use super::policy::{self, Entry};

/// The minimum and the incremental relay rate of Core 28.0 and 29.0.
const OLD_RELAY: Rate = Rate::per_vbyte(1);

/// A transaction with what a miner needs to know of it.
pub(super) struct Priced {
    pub(super) tx: Transaction,
    pub(super) txid: Txid,
    pub(super) fee_sat: u64,
    pub(super) vbytes: u64,
}

impl Priced {
    pub(super) fn new(tx: Transaction, fee_sat: u64) -> Self {
        Self {
            txid: tx.compute_txid(),
            vbytes: tx.weight().to_vbytes_ceil(),
            tx,
            fee_sat,
        }
    }

    pub(super) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.tx.input.iter().map(|input| input.previous_output)
    }

    fn entry(&self) -> Entry {
        Entry {
            txid: self.txid,
            parents: self.inputs().map(|input| input.txid).collect(),
            fee_sat: self.fee_sat,
            vbytes: self.vbytes,
        }
    }

    fn is_child_of(&self, parent: &Self) -> bool {
        self.inputs().any(|input| input.txid == parent.txid)
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        self.inputs()
            .any(|ours| other.inputs().any(|theirs| theirs == ours))
    }
}

/// Whether `package` as a whole pays at least `rate`.
pub(super) fn pays(package: &[Rc<Priced>], rate: Rate) -> bool {
    let fee_sat: u64 = package.iter().map(|priced| priced.fee_sat).sum();
    let vbytes = package.iter().map(|priced| priced.vbytes).sum();
    fee_sat >= rate.fee_sat(vbytes)
}

/// Parents come before their children.
#[derive(Default)]
pub(super) struct Mempool(Vec<Rc<Priced>>);

impl Mempool {
    pub(super) fn all(&self) -> &[Rc<Priced>] {
        &self.0
    }

    pub(super) fn get(&self, txid: Txid) -> Option<&Rc<Priced>> {
        self.0.iter().find(|priced| priced.txid == txid)
    }

    pub(super) fn spends(&self, coin: OutPoint) -> bool {
        self.0
            .iter()
            .any(|priced| priced.inputs().any(|input| input == coin))
    }

    /// `child` and its unconfirmed ancestors, parents first.
    pub(super) fn with_ancestors(&self, child: &Rc<Priced>) -> Vec<Rc<Priced>> {
        let mut family = vec![Rc::clone(child)];
        for priced in self.0.iter().rev() {
            if family.iter().any(|member| member.is_child_of(priced)) {
                family.insert(0, Rc::clone(priced));
            }
        }
        family
    }

    /// `roots` and all that descends from them.
    fn with_descendants(&self, roots: Vec<Rc<Priced>>) -> Vec<Rc<Priced>> {
        let mut family = roots;
        for priced in &self.0 {
            let is_new = family.iter().all(|member| member.txid != priced.txid);
            if is_new && family.iter().any(|member| priced.is_child_of(member)) {
                family.push(Rc::clone(priced));
            }
        }
        family
    }

    /// What a node tells of the descendants of `txid`, if it has that transaction.
    pub(super) fn descendants(&self, txid: Txid) -> Option<Descendants> {
        let family = self.with_descendants(vec![Rc::clone(self.get(txid)?)]);
        let descendants = &family[1..];
        Some(Descendants {
            count: descendants.len(),
            vbytes: descendants.iter().map(|priced| priced.vbytes).sum(),
            fee: Amount::from_sat(descendants.iter().map(|priced| priced.fee_sat).sum()),
        })
    }

    fn conflicts(&self, new: &Priced) -> Vec<Rc<Priced>> {
        let conflicts = self.0.iter().filter(|old| old.conflicts_with(new));
        conflicts.cloned().collect()
    }

    /// Why some version of Core with this `floor` would not relay `new`, in Core's words.
    pub(super) fn objection(&self, new: &Priced, floor: Rate) -> Option<&'static str> {
        if new.fee_sat < floor.fee_sat(new.vbytes) {
            return Some("mempool min fee not met");
        }
        let conflicts = self.conflicts(new);
        let old_nodes_hold = |old: &Rc<Priced>| old.fee_sat >= OLD_RELAY.fee_sat(old.vbytes);
        let increment = if conflicts.first().is_some_and(old_nodes_hold) {
            OLD_RELAY
        } else {
            Rate::RELAY
        };
        let entries: Vec<Entry> = self.0.iter().map(|priced| priced.entry()).collect();
        let conflicts: Vec<Txid> = conflicts.iter().map(|old| old.txid).collect();
        policy::check(&entries, &[new.entry()], &conflicts, increment.0).err()
    }

    /// Adds `new` whatever it pays, and returns what it has replaced.
    pub(super) fn insert(&mut self, new: Rc<Priced>) -> Vec<Rc<Priced>> {
        let replaced = self.with_descendants(self.conflicts(&new));
        self.remove(&replaced);
        self.0.push(new);
        replaced
    }

    pub(super) fn remove(&mut self, gone: &[Rc<Priced>]) {
        self.0
            .retain(|priced| gone.iter().all(|gone| gone.txid != priced.txid));
    }

    /// Takes back the transactions of blocks that a reorg has undone.
    pub(super) fn put_back(&mut self, undone: Vec<Rc<Priced>>) {
        self.0.splice(..0, undone);
    }

    /// Removes and returns what pays less than `floor`, both alone and with its descendants.
    pub(super) fn evict_below(&mut self, floor: Rate) -> Vec<Rc<Priced>> {
        let is_too_cheap = |priced: &&Rc<Priced>| {
            let alone = vec![Rc::clone(priced)];
            !pays(&alone, floor) && !pays(&self.with_descendants(alone), floor)
        };
        let cheap = self.0.iter().filter(is_too_cheap).cloned().collect();
        let evicted = self.with_descendants(cheap);
        self.remove(&evicted);
        evicted
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::super::spending;
    use super::*;

    /// A transaction of 100 vB that spends the first output of `parent`.
    fn child_of(parent: Txid, fee_sat: u64) -> Rc<Priced> {
        let mut tx = spending(OutPoint::new(parent, 0), Vec::new());
        // Two versions with different fees must have different txids.
        tx.input[0].sequence.0 = u32::try_from(fee_sat).unwrap();
        Rc::new(Priced {
            vbytes: 100,
            ..Priced::new(tx, fee_sat)
        })
    }

    #[test]
    fn a_child_pays_for_its_parent_and_a_replacement_for_both() {
        let mut mempool = Mempool::default();
        let parent = child_of(Txid::all_zeros(), 100);
        let child = child_of(parent.txid, 900);
        mempool.insert(Rc::clone(&parent));
        mempool.insert(Rc::clone(&child));
        assert!(pays(&mempool.with_ancestors(&child), Rate(5_000)));
        assert!(!pays(&mempool.with_ancestors(&child), Rate(5_001)));
        assert!(mempool.evict_below(Rate(5_000)).is_empty());

        let rival = |fee_sat| child_of(Txid::all_zeros(), fee_sat);
        assert_eq!(
            mempool.objection(&rival(1_099), Rate::RELAY),
            Some("insufficient fee, rejecting replacement")
        );
        assert_eq!(mempool.objection(&rival(1_100), Rate::RELAY), None);
        assert_eq!(mempool.insert(rival(1_100)).len(), 2);
    }
}
