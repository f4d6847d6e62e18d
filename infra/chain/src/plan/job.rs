//! A post with every transaction that was signed for it.
//!
//! Jobs are stored as JSON, so the fields' names and units must not change.

use std::collections::BTreeMap;

use bitcoin::{Amount, FeeRate, OutPoint, Transaction, Txid};
use covenant_protocol::Height;
use covenant_protocol::fallback::Carrier;
use serde::{Deserialize, Serialize};

use crate::fees::{self, ONE_SAT_PER_VBYTE, Paid};
use crate::{Coin, Post};

/// Output 0 of every piece carries the record, and this one the change that the next piece spends.
pub(super) const CHANGE_OUTPUT: u32 = 1;

/// One signed transaction of a post. A record that travels whole has a single piece.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) carrier: Carrier,
    /// Its place in the chain of pieces, from 0.
    pub(super) position: usize,
    /// Whether it completes the record.
    pub(super) last: bool,
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(super) tx: Transaction,
    pub(super) fee: Amount,
    /// [`Self::rate`], rounded up.
    pub(super) sat_per_vbyte: u64,
    /// The tip when it was signed.
    pub(super) height: Height,
}

impl Piece {
    pub(super) fn txid(&self) -> Txid {
        self.tx.compute_txid()
    }

    pub(super) fn paid(&self) -> Paid {
        Paid::new(&self.tx, self.fee)
    }

    /// The rate that it was signed to give itself and the unconfirmed pieces before it.
    pub(super) fn rate(&self) -> FeeRate {
        // Only a whole record has a rate with a fraction. It has no ancestors, so its fee tells
        // that rate.
        let paid = self.paid().rate();
        if paid < ONE_SAT_PER_VBYTE {
            return paid;
        }
        fees::from_sat_per_vbyte(self.sat_per_vbyte)
    }

    pub(super) fn change(&self) -> Coin {
        Coin {
            outpoint: OutPoint::new(self.txid(), CHANGE_OUTPUT),
            value: self.tx.output[CHANGE_OUTPUT as usize].value,
        }
    }

    pub(super) fn spends(&self, coin: OutPoint) -> bool {
        self.tx
            .input
            .iter()
            .any(|input| input.previous_output == coin)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) post: Post,
    /// Oldest first. A piece that was replaced stays, because a miner may still have it.
    pub(super) signed: Vec<Piece>,
}

impl Job {
    /// Every version of the piece that follows `before`, or of the first piece, oldest first.
    pub(super) fn versions_after(
        &self,
        before: Option<&Piece>,
    ) -> impl DoubleEndedIterator<Item = &Piece> + use<'_> {
        let link = before.map(|before| before.change().outpoint);
        self.signed.iter().filter(move |piece| match link {
            None => piece.position == 0,
            Some(link) => piece.position > 0 && piece.tx.input[0].previous_output == link,
        })
    }

    /// The change outputs that tie each piece to the next. Any other spend of one would break the
    /// chain.
    pub(super) fn links(&self) -> impl Iterator<Item = OutPoint> {
        self.signed
            .iter()
            .filter(|piece| !piece.last)
            .map(|piece| piece.change().outpoint)
    }

    /// The most that the job can cost: its payments, and the dearest version of each piece.
    pub(super) fn exposure(&self) -> Amount {
        if self.signed.is_empty() {
            return Amount::ZERO;
        }
        let mut dearest = BTreeMap::<usize, Amount>::new();
        for piece in &self.signed {
            let fee = dearest.entry(piece.position).or_default();
            *fee = piece.fee.max(*fee);
        }
        self.post.payments() + dearest.into_values().sum()
    }
}
