//! Why a client outputs no more blocks.

use std::fmt;

use covenant_protocol::Height;
use serde::{Deserialize, Serialize};

use super::Period;
use crate::{BlockHash, ConsumerHeight};

/// A timestamp's consumer block, and the Bitcoin block in which the timestamp was seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sighting {
    /// The consumer height.
    pub height: ConsumerHeight,
    /// The consumer block.
    pub block_hash: BlockHash,
    /// The Bitcoin block that holds it.
    pub posted_in: Height,
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Bitcoin block {} timestamps {} at height {}",
            self.posted_in, self.block_hash, self.height
        )
    }
}

/// A rule that holds a client back, with its evidence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "rule")]
#[non_exhaustive]
pub enum Stop {
    /// A correct timestamp names a block that is not available and valid. It ends if that block
    /// turns up.
    #[serde(rename = "safe-stop-1")]
    Unavailable {
        /// The timestamp.
        timestamp: Sighting,
    },
    /// Two correct timestamps conflict.
    #[serde(rename = "safe-stop-2")]
    Mismatched {
        /// The timestamp that would have been followed.
        timestamp: Sighting,
        /// The timestamp that conflicts with it.
        rival: Sighting,
    },
    /// A period has no timestamp in time, so its validators may have left.
    #[serde(rename = "block-output")]
    Overdue {
        /// The period.
        period: Period,
        /// The last Bitcoin block in which its timestamp counted.
        deadline: Height,
    },
    /// Two valid blocks have one parent. It ends when a timestamp decides.
    #[serde(rename = "fork")]
    Fork {
        /// Their height.
        height: ConsumerHeight,
        /// The blocks.
        blocks: [BlockHash; 2],
    },
    /// The canonical chain has left a block that this client has output.
    #[serde(rename = "overruled")]
    Overruled {
        /// Its height.
        height: ConsumerHeight,
        /// The block that was output.
        output: BlockHash,
        /// The canonical block at that height.
        canonical: BlockHash,
    },
}

impl Stop {
    /// Every value of [`Self::rule`].
    pub const RULES: &[&str] = &[
        "safe-stop-1",
        "safe-stop-2",
        "block-output",
        "fork",
        "overruled",
    ];

    /// The rule's name.
    pub fn rule(&self) -> &'static str {
        let index = match self {
            Self::Unavailable { .. } => 0,
            Self::Mismatched { .. } => 1,
            Self::Overdue { .. } => 2,
            Self::Fork { .. } => 3,
            Self::Overruled { .. } => 4,
        };
        Self::RULES[index]
    }

    /// The Bitcoin block that shows the cause of the stop, if one does.
    pub fn bitcoin_height(&self) -> Option<Height> {
        match self {
            Self::Unavailable { timestamp: seen } | Self::Mismatched { rival: seen, .. } => {
                Some(seen.posted_in)
            }
            Self::Overdue { deadline, .. } => Some(*deadline),
            Self::Fork { .. } | Self::Overruled { .. } => None,
        }
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.rule())?;
        match self {
            Self::Unavailable { timestamp } => {
                write!(
                    f,
                    "{timestamp}, and that block or one before it is not available with its votes"
                )
            }
            Self::Mismatched { timestamp, rival } => {
                write!(f, "{timestamp}, and in conflict with it {rival}")
            }
            Self::Overdue { period, deadline } => {
                write!(
                    f,
                    "the last block of period {period} had no timestamp by Bitcoin block {deadline}"
                )
            }
            Self::Fork {
                height,
                blocks: [first, second],
            } => {
                write!(
                    f,
                    "blocks {first} and {second} are both valid at height {height}"
                )
            }
            Self::Overruled {
                height,
                output,
                canonical,
            } => write!(
                f,
                "block {output} was output at height {height}, and an earlier timestamp is for the chain of {canonical}"
            ),
        }
    }
}
