//! The two transactions that the gadget puts into consumer blocks: references to Bitcoin, and
//! registrations of bonds.
//!
//! Anyone can put any bytes into a block that is then decided for good. So a transaction that is
//! not valid here is ignored, and never makes its block invalid.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bitcoin::hashes::Hash;
use covenant_protocol::{BlockRef, Height, IdentityKey, Package, PublicKey, Signature};
use serde::{Deserialize, Serialize};

use crate::hash::Domain;
use crate::{ChainId, ConsumerHeight, Stakes};

// Each transaction is a key, one `=` and a value, which even CometBFT's example application takes.
const REFERENCE: &str = "covenant/v1/bitcoin=";
const REGISTRATION: &str = "covenant/v1/bond=";

fn encode_transaction(key: &str, value: &[u8]) -> Vec<u8> {
    [key, &URL_SAFE_NO_PAD.encode(value)].concat().into_bytes()
}

/// Returns the value of a transaction that has this key.
fn decode_transaction(key: &str, tx: &[u8]) -> Option<Vec<u8>> {
    let encoded = tx.strip_prefix(key.as_bytes())?;
    URL_SAFE_NO_PAD.decode(encoded).ok()
}

/// A validator's signed statement that a Bitcoin block is confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    validator: PublicKey,
    block: BlockRef,
    /// The latest consumer block when the reference was made. It makes each try a new transaction,
    /// since a mempool drops one that it has seen before.
    after: ConsumerHeight,
    signature: Signature,
}

fn signed_part(block: BlockRef, after: ConsumerHeight) -> Vec<u8> {
    [
        &block.height.0.to_be_bytes()[..],
        block.hash.as_byte_array(),
        &after.0.to_be_bytes(),
    ]
    .concat()
}

fn digest(chain: &ChainId, block: BlockRef, after: ConsumerHeight) -> [u8; 32] {
    Domain::Reference.hash(chain, &[&signed_part(block, after)])
}

impl Reference {
    /// Refers to `block`, for a consumer block above `after`.
    pub fn new(chain: &ChainId, key: &IdentityKey, block: BlockRef, after: ConsumerHeight) -> Self {
        let signature = key.sign(digest(chain, block, after), &[0; 32]);
        Self {
            validator: key.public(),
            block,
            after,
            signature,
        }
    }

    /// The Bitcoin block.
    pub fn block(&self) -> BlockRef {
        self.block
    }

    /// Encodes the reference as a consumer transaction.
    pub fn transaction(&self) -> Vec<u8> {
        let fields = [
            &self.validator.to_bytes()[..],
            &signed_part(self.block, self.after),
            &self.signature.0,
        ];
        encode_transaction(REFERENCE, &fields.concat())
    }

    fn is_signed(&self, chain: &ChainId) -> bool {
        let digest = digest(chain, self.block, self.after);
        self.validator.verifies(digest, &self.signature)
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let (&validator, bytes) = bytes.split_first_chunk()?;
        let (&height, bytes) = bytes.split_first_chunk()?;
        let (&hash, bytes) = bytes.split_first_chunk()?;
        let (&after, signature) = bytes.split_first_chunk()?;
        Some(Self {
            signature: Signature(signature.try_into().ok()?),
            validator: PublicKey::from_bytes(validator).ok()?,
            block: BlockRef {
                height: Height(u32::from_be_bytes(height)),
                hash: bitcoin::BlockHash::from_byte_array(hash),
            },
            after: ConsumerHeight(u64::from_be_bytes(after)),
        })
    }

    /// Returns the Bitcoin blocks that one consumer block refers to, the lowest first. A block
    /// counts if more than a third of the stake names it, so that no minority can halt the chain
    /// with a block that does not exist.
    pub fn decided(references: &[Self], chain: &ChainId, stakes: &Stakes) -> Vec<BlockRef> {
        let mut signers_by_block = BTreeMap::<_, BTreeSet<_>>::new();
        for reference in references {
            if stakes.0.contains_key(&reference.validator) && reference.is_signed(chain) {
                let block = (reference.block.height, reference.block.hash);
                let signers = signers_by_block.entry(block).or_default();
                signers.insert(reference.validator);
            }
        }
        let total: u128 = stakes.0.values().map(|&stake| u128::from(stake)).sum();
        let mut blocks = Vec::new();
        for ((height, hash), signers) in signers_by_block {
            let signed: u128 = signers.iter().map(|key| u128::from(stakes.0[key])).sum();
            if 3 * signed > total {
                blocks.push(BlockRef { height, hash });
            }
        }
        blocks
    }
}

/// A bond's package on the consumer chain, where every client finds the same one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    /// The package.
    pub package: Package,
    /// The Bitcoin block that funded it.
    pub funded: Height,
    /// The chain's reference when this was made, so that a second try is a new transaction.
    pub after: Height,
}

impl Registration {
    /// Encodes the registration as a consumer transaction.
    pub fn transaction(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("a package is JSON");
        encode_transaction(REGISTRATION, &json)
    }
}

/// What one consumer block carries for the gadget. None of it is verified.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Content {
    /// Its references.
    pub references: Vec<Reference>,
    /// Its registrations.
    pub registrations: Vec<Registration>,
}

impl Content {
    /// How many of a block's registrations are checked, not counting those of bonds that are
    /// registered or spent. Anyone can copy a package many times, and each copy costs a
    /// verification and the download of a Bitcoin block.
    pub const MAX_REGISTRATIONS: usize = 8;

    /// Reads a block's transactions.
    pub fn of(transactions: &[Vec<u8>]) -> Self {
        let values = |key| {
            transactions
                .iter()
                .filter_map(move |tx| decode_transaction(key, tx))
        };
        Self {
            references: values(REFERENCE)
                .filter_map(|bytes| Reference::read(&bytes))
                .collect(),
            registrations: values(REGISTRATION)
                .filter_map(|json| serde_json::from_slice(&json).ok())
                .collect(),
        }
    }
}
