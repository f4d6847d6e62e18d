//! Positions in the Bitcoin chain.

use std::fmt;

use bitcoin::BlockHash;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The height of a Bitcoin block.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    ToSchema,
)]
pub struct Height(pub u32);

impl Height {
    /// The height `blocks` later.
    pub fn plus(self, blocks: impl Into<u32>) -> Self {
        Self(self.0.saturating_add(blocks.into()))
    }

    /// The height `blocks` earlier, or zero.
    pub fn minus(self, blocks: impl Into<u32>) -> Self {
        Self(self.0.saturating_sub(blocks.into()))
    }

    /// The next height.
    pub fn next(self) -> Self {
        self.plus(1u32)
    }

    /// How many blocks this lies above `earlier`; zero if it does not.
    pub fn since(self, earlier: Self) -> u32 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One particular block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BlockRef {
    /// Its height.
    pub height: Height,
    /// Its hash.
    #[schema(value_type = String)]
    pub hash: BlockHash,
}
