//! What a transaction must pay to replace others (RBF), or to pay for its ancestors (CPFP).

use std::cmp::Reverse;

use bitcoin::{Amount, FeeRate, Transaction, Weight};

use super::fee;

/// The fee and the size of one transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Paid {
    /// Its fee.
    pub fee: Amount,
    /// Its size.
    pub weight: Weight,
}

impl Paid {
    /// The size of `tx`, with the `fee` that it pays.
    pub fn new(tx: &Transaction, fee: Amount) -> Self {
        Self {
            fee,
            weight: tx.weight(),
        }
    }

    /// The rate for its whole vbytes, rounded down. This undoes [`fee`].
    pub fn rate(self) -> FeeRate {
        rate_of(self.fee, whole_vbytes(self.weight))
    }

    /// The rate for its exact weight. It is the higher of the two rates by which versions of Core
    /// rank it.
    fn rate_by_weight(self) -> FeeRate {
        rate_of(self.fee, self.weight)
    }
}

fn rate_of(fee: Amount, weight: Weight) -> FeeRate {
    FeeRate::from_sat_per_kwu(fee.to_sat().saturating_mul(1_000) / weight.to_wu().max(1))
}

/// Nodes round each transaction of a package up to whole vbytes before they add the sizes.
fn whole_vbytes(weight: Weight) -> Weight {
    Weight::from_vb(weight.to_vbytes_ceil()).unwrap_or(weight)
}

fn saturating_add(a: Amount, b: Amount) -> Amount {
    Amount::from_sat(a.to_sat().saturating_add(b.to_sat())).min(Amount::MAX_MONEY)
}

/// The least fee of a replacement of `weight`: the fees that it evicts, plus its own relay
/// (BIP-125, rules 3 and 4).
pub fn replacement_fee(evicted: Amount, weight: Weight, incremental: FeeRate) -> Amount {
    saturating_add(evicted, fee(incremental, weight))
}

/// What a child must add to its own fee so that its unconfirmed `ancestors` together pay `rate`.
pub fn ancestor_deficit(rate: FeeRate, ancestors: impl IntoIterator<Item = Paid>) -> Amount {
    let mut due = Amount::ZERO;
    let mut paid = Amount::ZERO;
    for ancestor in ancestors {
        due = saturating_add(due, fee(rate, ancestor.weight));
        paid = saturating_add(paid, ancestor.fee);
    }
    due.checked_sub(paid).unwrap_or_default()
}

/// A conflicting transaction in the mempool, together with its children.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rival {
    /// The fees of all of them.
    fee: Amount,
    /// The best rate that a miner can get from the transaction and any of its children.
    rate: FeeRate,
}

impl Rival {
    /// The rival that `tx` and its `children` make.
    pub fn new(tx: Paid, children: impl IntoIterator<Item = Paid>) -> Self {
        let mut children: Vec<Paid> = children.into_iter().collect();
        children.sort_by_key(|child| Reverse(child.rate_by_weight()));
        let mut together = tx;
        let mut rate = tx.rate_by_weight();
        for child in children {
            together.fee = saturating_add(together.fee, child.fee);
            together.weight += child.weight;
            rate = rate.max(together.rate_by_weight());
        }
        Self {
            fee: together.fee,
            rate,
        }
    }
}

/// A parent with a fixed fee that a child is to pay for, and what the two must displace.
#[derive(Debug, Clone, Copy)]
pub struct Package {
    /// The parent.
    pub parent: Paid,
    /// The fee of the child that the parent has in the mempool already.
    pub earlier_child: Option<Amount>,
    /// Another spend of the parent's coin in the mempool.
    pub rival: Option<Rival>,
    /// The node's incremental relay rate.
    pub incremental: FeeRate,
}

impl Package {
    /// The fee with which a `child` of that weight brings both transactions to `rate`, and evicts
    /// what it must.
    pub fn child_fee(&self, rate: FeeRate, child: Weight) -> Amount {
        let both = whole_vbytes(self.parent.weight) + whole_vbytes(child);
        let mut for_both = fee(rate, both);
        if let Some(rival) = self.rival {
            // Core replaces by a package only if that pays more in all, and a higher rate than
            // rival and parent.
            let to_beat = rival.rate.max(self.parent.rate_by_weight());
            let higher = FeeRate::from_sat_per_kwu(to_beat.to_sat_per_kwu().saturating_add(1));
            for_both = for_both
                .max(replacement_fee(rival.fee, both, self.incremental))
                .max(fee(higher, both));
        }
        let for_parent_too = for_both.checked_sub(self.parent.fee).unwrap_or_default();
        let evicted = self.earlier_child.unwrap_or_default();
        for_parent_too
            .max(fee(rate, child))
            .max(replacement_fee(evicted, child, self.incremental))
    }
}
