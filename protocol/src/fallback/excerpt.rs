//! Transactions of which only a part was kept, and what is known of the whole.

use std::collections::BTreeMap;

use bitcoin::{Transaction, TxOut, Txid, Weight};
use serde::{Deserialize, Serialize};

use super::BlockDigest;

/// What a transaction was before it was cut.
// A chain index stores this as JSON, so the fields' names must not change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Cut {
    pub(super) txid: Txid,
    pub(super) weight: Weight,
    /// The number that each remaining output had. It is `None` if only witnesses were cut.
    pub(super) vouts: Option<Vec<u32>>,
}

/// The transactions of one [`BlockDigest`] that were cut, by their position in it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cuts(pub(super) BTreeMap<usize, Cut>);

impl Cuts {
    /// The transactions of `block`, which must be the block that these cuts were made in.
    pub fn excerpts<'a>(&'a self, block: &'a BlockDigest) -> impl Iterator<Item = Excerpt<'a>> {
        let numbered = block.transactions.iter().enumerate();
        numbered.map(|(position, tx)| Excerpt {
            kept: tx,
            cut: self.0.get(&position),
        })
    }
}

/// A transaction, whole or cut.
#[derive(Debug, Clone, Copy)]
pub struct Excerpt<'a> {
    /// What is left. It has the first input, and the order of its inputs and outputs is the
    /// original one. Its own txid, weight and output numbers may be wrong.
    pub kept: &'a Transaction,
    pub(super) cut: Option<&'a Cut>,
}

impl<'a> Excerpt<'a> {
    pub(super) fn whole(tx: &'a Transaction) -> Self {
        Self {
            kept: tx,
            cut: None,
        }
    }

    /// The txid of the whole transaction.
    pub fn txid(self) -> Txid {
        match self.cut {
            Some(cut) => cut.txid,
            None => self.kept.compute_txid(),
        }
    }

    /// The weight of the whole transaction.
    pub fn weight(self) -> Weight {
        match self.cut {
            Some(cut) => cut.weight,
            None => self.kept.weight(),
        }
    }

    /// Whether nothing but witnesses was cut, so that [`Self::kept`] has the right txid.
    pub fn has_its_txid(self) -> bool {
        self.vouts().is_none()
    }

    /// The outputs that are left, each with its number in the whole transaction.
    pub fn outputs(self) -> impl Iterator<Item = (u32, &'a TxOut)> {
        let vouts = self.vouts();
        let numbered = (0u32..).zip(&self.kept.output);
        numbered.filter_map(move |(position, output)| match vouts {
            Some(vouts) => Some((*vouts.get(position as usize)?, output)),
            None => Some((position, output)),
        })
    }

    fn vouts(self) -> Option<&'a [u32]> {
        self.cut?.vouts.as_deref()
    }
}
