//! What is to be posted, and what has been signed for it.

use std::collections::BTreeMap;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, OutPoint, Transaction, TxOut, Txid};
use covenant_protocol::fallback::{Carrier, Ledger, Record};
use covenant_protocol::{Height, Refusal, Request};
use serde::{Deserialize, Serialize};

use crate::Coin;

/// The hash of a post's record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PostId(sha256::Hash);

impl std::fmt::Display for PostId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A record to publish.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Post {
    #[serde(with = "record_hex")]
    pub(super) record: Record,
    /// Paid by the last transaction.
    pub(super) outputs: Vec<TxOut>,
    pub(super) deadline: Height,
    /// The transaction whose coin should pay, if it can.
    pub(super) prefer: Option<Txid>,
    pub(super) budget: Option<Amount>,
}

impl Post {
    /// `record`, to be in a block no later than `deadline`, paid if possible by a coin from `prefer`.
    pub fn new(record: Record, deadline: Height, prefer: Option<Txid>) -> Self {
        Self {
            record,
            outputs: Vec::new(),
            deadline,
            prefer,
            budget: None,
        }
    }

    /// A challenge for `request` whose stipends and fees never come to more than `budget`.
    pub fn challenge(ledger: &Ledger, request: &Request, budget: Amount) -> Result<Self, Refusal> {
        let (record, outputs, deadline) = ledger.draft_challenge(request)?;
        Ok(Self {
            record,
            outputs,
            deadline,
            prefer: None,
            budget: Some(budget),
        })
    }

    /// Its id.
    pub fn id(&self) -> PostId {
        PostId(sha256::Hash::hash(&self.record.encode()))
    }

    /// Only the largest coin from `prefer`: a challenger can add crumbs that cost more to spend than they hold.
    pub(super) fn preferred(&self, coins: &[Coin]) -> Option<Coin> {
        coins
            .iter()
            .copied()
            .filter(|coin| Some(coin.outpoint.txid) == self.prefer)
            .max_by_key(|coin| (coin.value, coin.outpoint))
    }

    /// Saturating, since a miner can make the stipend any size.
    pub(super) fn payments(&self) -> Amount {
        let sum = self.outputs.iter().fold(0u64, |sum, output| {
            sum.saturating_add(output.value.to_sat())
        });
        Amount::from_sat(sum).min(Amount::MAX_MONEY)
    }
}

/// One signed transaction: the record whole, or one of its pieces.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Signed {
    pub(super) carrier: Carrier,
    pub(super) position: usize,
    pub(super) last: bool,
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(super) tx: Transaction,
    pub(super) fee: Amount,
    /// The rate that it was to give itself and the unconfirmed pieces before it.
    pub(super) sat_per_vbyte: u64,
    /// The tip when it was signed.
    pub(super) height: Height,
}

impl Signed {
    pub(super) fn txid(&self) -> Txid {
        self.tx.compute_txid()
    }

    /// Output 0 is the record, and output 1 the change that the next piece spends.
    pub(super) fn change(&self) -> Coin {
        Coin {
            outpoint: OutPoint::new(self.txid(), 1),
            value: self.tx.output[1].value,
        }
    }

    pub(super) fn follows(&self, before: Option<&Self>) -> bool {
        match before {
            None => self.position == 0,
            Some(before) => {
                self.position > 0 && self.tx.input[0].previous_output == before.change().outpoint
            }
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) post: Post,
    /// Oldest first. A replaced one stays, since a miner may have it.
    pub(super) signed: Vec<Signed>,
}

impl Job {
    /// The payments, and the dearest transaction signed for each position.
    pub(super) fn exposure(&self) -> Amount {
        let mut dearest = BTreeMap::<usize, Amount>::new();
        for signed in &self.signed {
            dearest
                .entry(signed.position)
                .and_modify(|fee| *fee = signed.fee.max(*fee))
                .or_insert(signed.fee);
        }
        if dearest.is_empty() {
            Amount::ZERO
        } else {
            self.post.payments() + dearest.into_values().sum()
        }
    }
}

/// A record in JSON.
#[doc(hidden)]
pub mod record_hex {
    use bitcoin::hex::{DisplayHex, FromHex};
    use covenant_protocol::fallback::Record;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(record: &Record, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&record.encode().as_hex())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Record, D::Error> {
        let bytes = Vec::from_hex(&String::deserialize(deserializer)?).map_err(D::Error::custom)?;
        Record::decode(&bytes).map_err(D::Error::custom)
    }
}
