//! A post: a record that must be mined by a deadline.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, TxOut, Txid, consensus};
use covenant_protocol::fallback::{DueAnswer, Ledger, Record};
use covenant_protocol::{Committee, Height, MemberIndex, Refusal, Request};
use serde::{Deserialize, Serialize};

/// The hash of a post's record, and for a roll call of its payments too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PostId(sha256::Hash);

impl PostId {
    /// The id of a post of `record`, which is no roll call.
    #[doc(hidden)]
    pub fn of(record: &Record) -> Self {
        Self(sha256::Hash::hash(&record.encode()))
    }
}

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
    /// What the roll call `prefer` pays, if the record is its answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) pay: Option<Pay>,
}

/// What a roll call pays for its answer.
// It is stored with its post, so the fields' names must not change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Pay {
    pub(crate) amount: Amount,
    /// The block that holds the roll call.
    pub(crate) called_at: Height,
    /// The block from which no reorg takes the pay back.
    pub(crate) deep_at: Height,
    /// Earlier roll calls, whose pay the answer may spend.
    pub(crate) earlier: Vec<Txid>,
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
            pay: None,
        }
    }

    /// A challenge for `request` whose stipends and fees never come to more than `budget`.
    pub fn challenge(ledger: &Ledger, request: &Request, budget: Amount) -> Result<Self, Refusal> {
        let (record, outputs, deadline) = ledger.draft_challenge(request)?;
        Ok(Self {
            outputs,
            budget: Some(budget),
            ..Self::new(record, deadline, None)
        })
    }

    /// A roll call of `members` whose pay and fees never come to more than `budget`.
    ///
    /// Bonds wait for it, so it offers the rate for the next block, and four times as much for each
    /// block that it misses.
    pub fn roll_call(
        ledger: &Ledger,
        members: &[MemberIndex],
        budget: Amount,
    ) -> Result<Self, Refusal> {
        let (record, outputs, deadline) = ledger.draft_roll_call(members)?;
        Ok(Self {
            outputs,
            budget: Some(budget),
            ..Self::new(record, deadline, None)
        })
    }

    /// The answer to a roll call. It is paid from the reserve, and may bid what the pay covers even
    /// above the cap.
    #[doc(hidden)]
    pub fn answer(due: &DueAnswer) -> Self {
        Self {
            pay: Some(Pay {
                amount: due.pay,
                called_at: due.called_at,
                deep_at: due.deep_at,
                earlier: due.earlier_pay.clone(),
            }),
            ..Self::new(due.record.clone(), due.deadline, Some(due.roll_call))
        }
    }

    /// The members of `committee` that the post pays, if it is a roll call.
    pub fn called_members(&self, committee: &Committee) -> Option<Vec<MemberIndex>> {
        let is_paid = |member: &MemberIndex| {
            let script = committee.member(*member).identity.wallet_script();
            let mut outputs = self.outputs.iter();
            outputs.any(|output| output.script_pubkey == script)
        };
        let called = || committee.indices().filter(is_paid).collect();
        self.record.is_roll_call().then(called)
    }

    /// The post's id. Two posts of the same record have the same id, unless they are roll calls
    /// that make different payments.
    pub fn id(&self) -> PostId {
        // A roll call's record does not say whom it calls.
        if self.record.is_roll_call() {
            let bytes = [self.record.encode(), consensus::serialize(&self.outputs)].concat();
            return PostId(sha256::Hash::hash(&bytes));
        }
        PostId::of(&self.record)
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
