//! The JSON that finality nodes and watchtowers speak. Readers ignore fields that they do not know.

use bitcoin::OutPoint;
use covenant_finality::timestamping::{Endorsement, Standing};
use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Ending, Evidence, Place, SetId, Vote};
use covenant_protocol::fallback::Record;
use covenant_protocol::{Height, MemberName, Package, PublicKey, Refusal};
use serde::{Deserialize, Serialize};

/// One entry of a feed, which is the list of all that a node has accepted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item {
    /// A vote.
    Vote(Vote),
    /// A bond's package.
    Package(Box<Package>),
    /// Data that reveals a validator's private key.
    Evidence(Evidence),
    /// A validator's share of a compact timestamp.
    Endorsement(Endorsement),
}

/// How far a node has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// The last Bitcoin block that the node has read. In a [`Batch`] it may be a later one, if an
    /// item rests on that.
    pub bitcoin_height: Height,
    /// The lowest height that is not final. It is null for a watchtower.
    pub next_height: Option<ConsumerHeight>,
}

/// Items in the order in which they are to be taken.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// The items.
    pub items: Vec<Item>,
    /// The sender's progress. If it is given, a refused item is passed over, unless the sender is
    /// ahead in a way that explains the refusal. Otherwise any refusal ends the batch.
    pub sender: Option<Progress>,
}

/// A stretch of a node's feed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// The feed's id. It changes when the items' numbers begin anew, as after a restore.
    pub feed: String,
    /// Each item's number. Pass the last one as `after` to get the next page.
    pub numbers: Vec<u64>,
    /// The items.
    pub batch: Batch,
}

/// The answer to a batch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// How many of the batch's first items need not be sent again.
    pub taken: usize,
    /// Why the next item was not taken.
    pub refusal: Option<Refusal>,
}

/// A final block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Final {
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub block_hash: BlockHash,
    /// The validator set in which the block has a quorum.
    pub set_id: SetId,
}

/// A summary of a running node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The consumer chain.
    pub chain_id: ChainId,
    /// The id of the node's feed, as in [`Page`].
    pub feed: String,
    /// How far the node has come.
    #[serde(flatten)]
    pub progress: Progress,
    /// The latest final block.
    pub latest: Option<Final>,
    /// The sum of the stake that the node counts.
    pub stake_sat: u64,
    /// The validators that have stake, or whose key is public.
    pub validators: Vec<ValidatorStatus>,
    /// Why the node finalises nothing more.
    pub halted: Option<String>,
    /// Where the fork choice stands, on a chain with timestamps.
    pub timestamps: Option<Standing>,
    /// Whether the node cannot write its database, and so takes nothing. It is left out if false.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unwritable: bool,
}

/// One validator as a node sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValidatorStatus {
    /// The validator's public key.
    pub key: PublicKey,
    /// The validator's names in the consumer file.
    pub names: Vec<MemberName>,
    /// The validator's stake.
    pub stake_sat: u64,
    /// What has made the validator's private key public, in words.
    pub exposed_by: Option<String>,
}

/// One bond as a node sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BondReport {
    /// The bond's coin.
    pub outpoint: OutPoint,
    /// The validator that the bond backs.
    pub validator: PublicKey,
    /// The amount that a slash burns.
    pub burn_sat: u64,
    /// Whether the bond is stake at present.
    pub counts: bool,
    /// Where the bond's coins are.
    #[serde(flatten)]
    pub place: Place,
    /// How the bond ended, if it has.
    pub ending: Option<Ending>,
}

/// A record of timestamps that Bitcoin should have.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Due {
    /// The consumer heights that the record timestamps.
    pub heights: Vec<ConsumerHeight>,
    /// The record, in hex.
    #[serde(with = "covenant_chain::record_hex")]
    pub record: Record,
    /// The last Bitcoin block in which the record counts.
    pub deadline: Height,
}
