//! A post: a record that must be mined by a deadline.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, TxOut, Txid};
use covenant_protocol::fallback::{Ledger, Record};
use covenant_protocol::{Height, Refusal, Request};
use serde::{Deserialize, Serialize};

/// The hash of a post's record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PostId(sha256::Hash);

impl std::fmt::Display for PostId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A record to publish.
// Posts are stored as JSON, so the fields' names must not change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Post {
    #[serde(with = "record_hex")]
    pub(crate) record: Record,
    /// Payments that the record's last transaction makes, such as a challenge's stipends.
    pub(crate) outputs: Vec<TxOut>,
    /// The last block in which the record counts.
    pub(crate) deadline: Height,
    /// The transaction whose coin should pay, if it can.
    pub(crate) prefer: Option<Txid>,
    /// The most that payments and fees may come to.
    pub(crate) budget: Option<Amount>,
}

impl Post {
    /// A post of `record`, to be mined no later than `deadline`. If possible, a coin from `prefer`
    /// pays for it.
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

    /// The post's id. Two posts of the same record have the same id.
    pub fn id(&self) -> PostId {
        PostId(sha256::Hash::hash(&self.record.encode()))
    }

    /// The sum of the payments. It saturates, because a miner can make the stipend any size.
    pub(crate) fn payments(&self) -> Amount {
        let sum = self
            .outputs
            .iter()
            .map(|output| output.value.to_sat())
            .fold(0, u64::saturating_add);
        Amount::from_sat(sum).min(Amount::MAX_MONEY)
    }
}

/// Serialises a record as hex, for `#[serde(with)]`.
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
        let hex = String::deserialize(deserializer)?;
        let bytes = Vec::from_hex(&hex).map_err(D::Error::custom)?;
        Record::decode(&bytes).map_err(D::Error::custom)
    }
}
