//! The names of a consumer chain and of its blocks.

use std::fmt;

use bitcoin::hashes::{Hash, sha256};
use covenant_protocol::{Refusal, Tag, as_string, hex_bytes};
use serde::{Deserialize, Serialize};

hex_bytes!(
    /// The hash of a consumer block's header.
    BlockHash,
    32
);

/// A CometBFT chain id: 1 to 50 ASCII letters, digits, `.`, `_` and `-`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChainId(String);

impl ChainId {
    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ChainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl std::str::FromStr for ChainId {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        match text.parse::<tendermint::chain::Id>() {
            Ok(_) => Ok(Self(text.to_owned())),
            Err(_) => Err(Refusal::new(
                Tag::Malformed,
                "a chain id is 1 to 50 ASCII letters, digits, `.`, `_` or `-`",
            )),
        }
    }
}

as_string!(ChainId, "^[A-Za-z0-9._-]{1,50}$");

/// The height of a consumer block. CometBFT's heights end at 2⁶³ − 1.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ConsumerHeight(pub u64);

impl ConsumerHeight {
    /// The height `blocks` later.
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }

    /// The height `blocks` earlier, or zero.
    pub fn minus(self, blocks: u64) -> Self {
        Self(self.0.saturating_sub(blocks))
    }

    /// The next height.
    pub fn next(self) -> Self {
        self.plus(1)
    }
}

impl fmt::Display for ConsumerHeight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A CometBFT header, in the JSON of its RPC.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header(pub tendermint::block::Header);

fn bytes_of(hash: tendermint::Hash) -> Option<BlockHash> {
    hash.as_bytes().try_into().ok().map(BlockHash)
}

impl Header {
    /// The block's hash, computed from the header's fields.
    pub fn hash(&self) -> BlockHash {
        bytes_of(self.0.hash()).expect("a header's hash is SHA-256")
    }

    /// The block's height.
    pub fn height(&self) -> ConsumerHeight {
        ConsumerHeight(self.0.height.value())
    }

    /// The hash of the block before this one. A chain's first block has none.
    pub fn parent(&self) -> Option<BlockHash> {
        bytes_of(self.0.last_block_id?.hash)
    }

    /// Whether these are the block's transactions.
    pub fn holds(&self, transactions: &[Vec<u8>]) -> bool {
        let leaves: Vec<_> = transactions
            .iter()
            .map(|tx| sha256::Hash::hash(tx).to_byte_array())
            .collect();
        let root = tendermint::merkle::simple_hash_from_byte_vectors::<
            tendermint::crypto::default::Sha256,
        >(&leaves);
        match self.0.data_hash.and_then(bytes_of) {
            Some(stated) => stated.0 == root,
            None => transactions.is_empty(),
        }
    }

    /// Whether the header names this chain and height.
    pub fn is_at(&self, chain: &ChainId, height: ConsumerHeight) -> bool {
        self.0.chain_id.as_str() == chain.as_str() && self.height() == height
    }
}
