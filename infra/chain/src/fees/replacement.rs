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

fn just_above(rate: FeeRate) -> FeeRate {
    FeeRate::from_sat_per_kwu(rate.to_sat_per_kwu().saturating_add(1))
}

fn saturating_add(a: Amount, b: Amount) -> Amount {
    Amount::from_sat(a.to_sat().saturating_add(b.to_sat())).min(Amount::MAX_MONEY)
}

/// The least fee of a replacement of `weight`: the fees that it evicts, plus its own relay
/// (BIP-125, rules 3 and 4).
pub fn replacement_fee(evicted: Amount, weight: Weight, incremental: FeeRate) -> Amount {
    saturating_add(evicted, fee(incremental, weight))
}

/// What a child must add to its own fee so that its chain of unconfirmed `ancestors`, oldest first,
/// pays `rate`.
///
/// An ancestor's surplus helps only those before it. A miner takes it without those that follow.
pub fn ancestor_deficit(rate: FeeRate, ancestors: impl IntoIterator<Item = Paid>) -> Amount {
    let mut deficit = Amount::ZERO;
    for ancestor in ancestors {
        let due = saturating_add(deficit, fee(rate, ancestor.weight));
        deficit = due.checked_sub(ancestor.fee).unwrap_or_default();
    }
    deficit
}

/// All that descends from a transaction in the mempool, without that transaction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Descendants {
    /// How many they are.
    pub count: usize,
    /// Their size.
    pub vbytes: u64,
    /// Their fees.
    pub fee: Amount,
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

    /// Notes that the replacement also spends a coin of `child`, and so must beat its own rate.
    #[must_use]
    pub fn also_conflicting(mut self, child: Paid) -> Self {
        self.rate = self.rate.max(child.rate_by_weight());
        self
    }

    /// Adds the fees of further descendants.
    #[must_use]
    pub fn with_further_fee(mut self, fee: Amount) -> Self {
        self.fee = saturating_add(self.fee, fee);
        self
    }

    /// The least fee with which a transaction or package of `weight` replaces the rival.
    ///
    /// Every version of Core wants the evicted fees and an increment. Core 28 to 30 also want a
    /// higher rate than that of each direct conflict, and Core 31 a better fee rate diagram.
    pub fn outbid(self, weight: Weight, incremental: FeeRate) -> Amount {
        replacement_fee(self.fee, weight, incremental).max(fee(just_above(self.rate), weight))
    }
}

/// A parent with a fixed fee that a child is to pay for, and what the two must displace.
#[derive(Debug, Clone, Copy)]
pub struct Package {
    /// The parent.
    pub parent: Paid,
    /// The child that the parent has in the mempool already.
    pub earlier_child: Option<Paid>,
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
            for_both = for_both
                .max(rival.outbid(both, self.incremental))
                .max(fee(just_above(self.parent.rate_by_weight()), both));
        }
        let for_parent_too = for_both.checked_sub(self.parent.fee).unwrap_or_default();
        let for_itself = match self.earlier_child {
            Some(earlier) => Rival::new(earlier, []).outbid(child, self.incremental),
            None => fee(self.incremental, child),
        };
        for_parent_too.max(fee(rate, child)).max(for_itself)
    }
}
