//! The JSON that finality nodes and watchtowers speak. Readers ignore fields that they do not know.

use bitcoin::OutPoint;
use covenant_finality::timestamping::{Endorsement, Standing};
use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Ending, Evidence, Place, SetId, Vote};
use covenant_protocol::fallback::Record;
use covenant_protocol::{Height, MemberName, Package, PublicKey, Refusal};
use serde::{Deserialize, Serialize};

/// One thing that a node passes on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item {
    /// A vote.
    Vote(Vote),
    /// A bond's package.
    Package(Box<Package>),
    /// What reveals a validator's key.
    Evidence(Evidence),
    /// A validator's share of a compact timestamp.
    Endorsement(Endorsement),
}

/// How far a node has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// The last Bitcoin block that it has read.
    pub bitcoin_height: Height,
    /// The lowest height that is not final. Null for a watchtower.
    pub next_height: Option<ConsumerHeight>,
}

/// Items in the order in which they are to be taken.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// The items.
    pub items: Vec<Item>,
    /// With this, a refused item is passed over, unless the sender is ahead in a way that explains it.
    /// Without, any refusal ends the batch.
    pub sender: Option<Progress>,
}

/// A stretch of a node's feed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// Changes when the numbers begin anew.
    pub feed: String,
    /// Each item's number. Pass the last as `after`.
    pub numbers: Vec<u64>,
    /// The items.
    pub batch: Batch,
}

/// The answer to a batch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// How many of its first items need not be sent again.
    pub taken: usize,
    /// Why the next one was not taken.
    pub refusal: Option<Refusal>,
}

/// A final block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Final {
    /// Its height.
    pub height: ConsumerHeight,
    /// Its hash.
    pub block_hash: BlockHash,
    /// The validator set in which it has a quorum.
    pub set_id: SetId,
}

/// A node in brief.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its consumer chain.
    pub chain_id: ChainId,
    /// As in [`Page`].
    pub feed: String,
    /// How far it has come.
    #[serde(flatten)]
    pub progress: Progress,
    /// Its latest final block.
    pub latest: Option<Final>,
    /// All stake that it counts.
    pub stake_sat: u64,
    /// The validators that have stake, or whose key is public.
    pub validators: Vec<ValidatorStatus>,
    /// Why it finalises nothing more.
    pub halted: Option<String>,
    /// Its fork choice, on a chain with timestamps.
    pub timestamps: Option<Standing>,
}

/// One validator as a node sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValidatorStatus {
    /// Its key.
    pub key: PublicKey,
    /// Its names in the consumer file.
    pub names: Vec<MemberName>,
    /// Its stake.
    pub stake_sat: u64,
    /// What has made its private key public, in words.
    pub exposed_by: Option<String>,
}

/// One bond as a node sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BondReport {
    /// Its coin.
    pub outpoint: OutPoint,
    /// Its validator.
    pub validator: PublicKey,
    /// What its slash burns.
    pub burn_sat: u64,
    /// Whether it is stake now.
    pub counts: bool,
    /// Where its coins are.
    #[serde(flatten)]
    pub place: Place,
    /// How it ended, if it has.
    pub ending: Option<Ending>,
}

/// A record of timestamps that Bitcoin should have.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Due {
    /// The consumer heights in it.
    pub heights: Vec<ConsumerHeight>,
    /// The record, in hex.
    #[serde(with = "covenant_chain::record_hex")]
    pub record: Record,
    /// The last Bitcoin block in which it counts.
    pub deadline: Height,
}
