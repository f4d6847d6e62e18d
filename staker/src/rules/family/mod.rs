//! A funding transaction among its relatives in the mempool: what it pays together with them, and
//! which output a child can spend to lift it (CPFP) without evicting a payment.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Amount, FeeRate, OutPoint, Txid, Weight};
use covenant_chain::fees::{self, Paid};

use super::bump::{Hook, TRUC, Unconfirmed};
use super::bump_error::BumpError;
use super::fee_coin::FeeCoin;
use super::status::spent_by;

/// By default, Core's mempool connects at most 64 transactions.
pub(crate) const MAX_MEMBERS: usize = 200;

/// A funding, its descendants in the mempool, and the unconfirmed ancestors of all of those.
#[derive(Debug, Clone)]
pub(crate) struct Family {
    /// The output of the funding that holds the stake.
    stake: OutPoint,
    members: BTreeMap<Txid, Unconfirmed>,
}

/// An output of the funding or of a descendant that the payer can spend.
#[derive(Debug, Clone)]
pub(crate) struct Owned {
    pub(crate) coin: FeeCoin,
    /// Whether a wallet or another package has set it aside.
    pub(crate) is_locked: bool,
    /// Whether it pays an address that takes the change of the payer's children.
    pub(crate) is_bump_change: bool,
}

/// Transactions that a miner takes together: one, and those of its ancestors that still wait.
#[derive(Debug, Clone)]
pub(crate) struct Batch {
    /// The one that pays for the others.
    pub(crate) last: Txid,
    txids: BTreeSet<Txid>,
    pub(crate) paid: Paid,
}

impl Batch {
    fn pays(&self, rate: FeeRate) -> bool {
        self.paid.fee >= fees::fee(rate, self.paid.weight)
    }
}

impl Family {
    /// A family of the `funding` alone, whose output `stake` is the bond.
    pub(crate) fn new(funding: Unconfirmed, stake: OutPoint) -> Self {
        Self {
            stake,
            members: BTreeMap::from([(stake.txid, funding)]),
        }
    }

    pub(crate) fn funding(&self) -> &Unconfirmed {
        &self.members[&self.stake.txid]
    }

    /// Whether `txid` is a member that descends from the funding.
    pub(crate) fn is_descendant(&self, txid: Txid) -> bool {
        let funding = self.stake.txid;
        txid != funding && self.contains(txid) && self.ancestry(txid).contains(&funding)
    }

    pub(crate) fn contains(&self, txid: Txid) -> bool {
        self.members.contains_key(&txid)
    }

    pub(crate) fn insert(&mut self, relative: Unconfirmed) -> Result<(), BumpError> {
        if self.members.len() >= MAX_MEMBERS {
            return Err(BumpError::TooManyRelatives(MAX_MEMBERS));
        }
        self.members.insert(relative.tx.compute_txid(), relative);
        Ok(())
    }

    /// The family as it is once `child` has taken the place of the one that `hook` had.
    pub(crate) fn with_child(&self, hook: &Hook, child: Option<Unconfirmed>) -> Self {
        let mut family = self.clone();
        if let Some(earlier) = hook.replaces() {
            family.members.remove(&earlier);
        }
        if let Some(child) = child {
            family.members.insert(child.tx.compute_txid(), child);
        }
        family
    }

    /// The outputs from which a child would lift the funding: its own and its descendants', but
    /// never the stake.
    pub(crate) fn outputs(&self) -> Vec<FeeCoin> {
        let mut coins = Vec::new();
        for (&txid, member) in &self.members {
            if txid != self.stake.txid && !self.is_descendant(txid) {
                continue;
            }
            for (vout, output) in (0..).zip(&member.tx.output) {
                coins.push(FeeCoin::new(OutPoint::new(txid, vout), output.clone()));
            }
        }
        let bond_script = &self.funding().tx.output[self.stake.vout as usize].script_pubkey;
        coins.retain(|coin| coin.output.script_pubkey != *bond_script);
        coins
    }

    /// The batch whose rate decides when the funding is mined.
    pub(crate) fn deciding_batch(&self) -> Batch {
        let batches = self.batches_up_to_funding().into_iter();
        batches
            .min_by_key(|batch| batch.paid.rate())
            .expect("some batch holds the funding")
    }

    /// The transactions that a child of `hook` must pay for to reach `rate`. An ancestor that a
    /// miner takes anyway at that rate is not among them, and its surplus helps nobody.
    pub(crate) fn unpaid(&self, hook: &Hook, rate: FeeRate) -> Paid {
        let family = self.with_child(hook, None);
        let mut waiting = family.ancestry(hook.coin.outpoint.txid);
        let batches = family.batches_up_to_funding();
        for batch in batches.iter().take_while(|batch| batch.pays(rate)) {
            waiting.retain(|txid| !batch.txids.contains(txid));
        }
        family.total(&waiting)
    }

    /// The funding's anchor, if it has one that a new child may take.
    pub(crate) fn anchor_hook(&self) -> Option<Hook> {
        let mut outputs = self.outputs().into_iter();
        let anchor =
            outputs.find(|coin| coin.is_anchor() && coin.outpoint.txid == self.stake.txid)?;
        let earlier = self.spender(anchor.outpoint);
        let may_evict = earlier.is_none_or(|txid| self.only_spends(txid, anchor.outpoint));
        may_evict.then(|| self.hook(anchor, earlier))
    }

    /// Chooses the output that a new child spends, given those of [`Self::outputs`] that the payer
    /// owns.
    pub(crate) fn change_hook(&self, owned: &[Owned]) -> Result<Hook, BumpError> {
        if let Some(hook) = owned.iter().find_map(|one| self.replacing_hook(one, owned)) {
            return Ok(hook);
        }
        let is_unspent = |one: &&Owned| self.spender(one.coin.outpoint).is_none();
        let free = owned.iter().filter(is_unspent).filter(|one| !one.is_locked);
        // The nearest output has the fewest transactions to pay for.
        let best = free.max_by_key(|one| {
            let ancestors = self.ancestry(one.coin.outpoint.txid).len();
            (Reverse(ancestors), one.coin.output.value)
        });
        if let Some(best) = best {
            return Ok(self.hook(best.coin.clone(), None));
        }
        if let Some(locked) = owned.iter().find(is_unspent) {
            return Err(BumpError::ChangeLocked(locked.coin.outpoint));
        }
        if let Some(payment) = owned.iter().find_map(|one| self.spender(one.coin.outpoint)) {
            return Err(BumpError::ChangeSpent(payment));
        }
        let is_change = |coin: &FeeCoin| {
            coin.outpoint.txid == self.stake.txid && !coin.output.script_pubkey.is_op_return()
        };
        Err(match self.outputs().into_iter().find(is_change) {
            Some(change) => BumpError::ForeignChange(change.outpoint),
            None => BumpError::NoChange,
        })
    }

    /// BIP-431: a funding of version 3 has one child and no grandchild. A second child evicts the
    /// first, which may be the bond's own unbond.
    pub(crate) fn check_room(&self, hook: &Hook) -> Result<(), BumpError> {
        if self.funding().tx.version != TRUC {
            return Ok(());
        }
        let mut children = self.children(self.stake.txid);
        match children.find(|&child| Some(child) != hook.replaces()) {
            Some(child) => Err(BumpError::OnlyChild(child)),
            None => Ok(()),
        }
    }

    /// The hook at `change`, if what spends it is an earlier child of the payer's: one that pays
    /// nobody else, and on which nothing has been built.
    fn replacing_hook(&self, change: &Owned, owned: &[Owned]) -> Option<Hook> {
        let child = self.spender(change.coin.outpoint)?;
        let left = OutPoint::new(child, 0);
        let left = owned.iter().find(|one| one.coin.outpoint == left)?;
        let is_plain_child = self.members[&child].tx.output.len() == 1
            && left.is_bump_change
            && !left.is_locked
            && self.only_spends(child, change.coin.outpoint);
        is_plain_child.then(|| self.hook(change.coin.clone(), Some(child)))
    }

    /// Whether `coin` is the one unconfirmed coin that `txid` spends, and `txid` has no child.
    fn only_spends(&self, txid: Txid, coin: OutPoint) -> bool {
        let mut spent = spent_by(&self.members[&txid].tx);
        spent.all(|other| other == coin || !self.contains(other.txid))
            && self.children(txid).next().is_none()
    }

    fn hook(&self, coin: FeeCoin, earlier: Option<Txid>) -> Hook {
        Hook {
            carrier: self.members[&coin.outpoint.txid].tx.clone(),
            coin,
            earlier: earlier.map(|txid| self.members[&txid].clone()),
        }
    }

    fn spender(&self, coin: OutPoint) -> Option<Txid> {
        let mut members = self.members.iter();
        let found = members.find(|(_, member)| spent_by(&member.tx).any(|spent| spent == coin));
        found.map(|(&txid, _)| txid)
    }

    fn children(&self, parent: Txid) -> impl Iterator<Item = Txid> {
        self.members
            .iter()
            .filter(move |(_, member)| spent_by(&member.tx).any(|coin| coin.txid == parent))
            .map(|(&txid, _)| txid)
    }

    /// The member `txid` and its ancestors.
    fn ancestry(&self, txid: Txid) -> BTreeSet<Txid> {
        let mut found = BTreeSet::from([txid]);
        let mut next = vec![txid];
        while let Some(txid) = next.pop() {
            for coin in spent_by(&self.members[&txid].tx) {
                if self.contains(coin.txid) && found.insert(coin.txid) {
                    next.push(coin.txid);
                }
            }
        }
        found
    }

    /// Nodes round each transaction up to whole vbytes before they add the sizes.
    fn total(&self, txids: &BTreeSet<Txid>) -> Paid {
        let mut fee = Amount::ZERO;
        let mut vbytes = 0;
        for member in txids.iter().map(|txid| &self.members[txid]) {
            fee = fee.checked_add(member.fee).unwrap_or(Amount::MAX);
            vbytes += member.tx.vsize() as u64;
        }
        let weight = Weight::from_non_witness_data_size(vbytes);
        Paid { fee, weight }
    }

    /// What a miner takes, best rate first, until it has the funding.
    fn batches_up_to_funding(&self) -> Vec<Batch> {
        let txids = self.members.keys();
        let mut waiting: BTreeMap<_, _> = txids.map(|&txid| (txid, self.ancestry(txid))).collect();
        let mut batches = Vec::new();
        // Each turn takes at least one member.
        while waiting.contains_key(&self.stake.txid) {
            let candidates = waiting.iter().map(|(&last, txids)| Batch {
                last,
                paid: self.total(txids),
                txids: txids.clone(),
            });
            let best = candidates
                .max_by_key(|batch| batch.paid.rate())
                .expect("the funding waits");
            waiting.retain(|txid, _| !best.txids.contains(txid));
            for ancestors in waiting.values_mut() {
                ancestors.retain(|txid| !best.txids.contains(txid));
            }
            batches.push(best);
        }
        batches
    }
}

#[cfg(test)]
mod tests;
