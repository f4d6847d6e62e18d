//! The two transactions that the gadget puts into consumer blocks: references to Bitcoin, and registrations of bonds.
//!
//! Anyone can put any bytes into a block that is then decided for good. So what is not valid here is passed over,
//! and never makes its block invalid.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bitcoin::hashes::Hash;
use covenant_protocol::{BlockRef, Height, IdentityKey, Package, PublicKey, Signature};
use serde::{Deserialize, Serialize};

use crate::hash::Domain;
use crate::{ChainId, ConsumerHeight, Stakes};

/// A key, one `=` and a value, which even CometBFT's example application takes.
const REFERENCE: &str = "covenant/v1/bitcoin=";
const REGISTRATION: &str = "covenant/v1/bond=";

fn wrap(key: &str, value: &[u8]) -> Vec<u8> {
    [key, &URL_SAFE_NO_PAD.encode(value)].concat().into_bytes()
}

fn unwrap(key: &str, tx: &[u8]) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD
        .decode(tx.strip_prefix(key.as_bytes())?)
        .ok()
}

/// A validator's word that a Bitcoin block is confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    validator: PublicKey,
    block: BlockRef,
    /// The latest consumer block when it was made. A mempool drops a transaction that it has seen before.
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

impl Reference {
    /// Refers to `block`, for a consumer block above `after`.
    pub fn new(chain: &ChainId, key: &IdentityKey, block: BlockRef, after: ConsumerHeight) -> Self {
        let signature = key.sign(
            Domain::Reference.hash(chain, &[&signed_part(block, after)]),
            &[0; 32],
        );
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

    /// As a consumer transaction.
    pub fn transaction(&self) -> Vec<u8> {
        wrap(
            REFERENCE,
            &[
                &self.validator.to_bytes()[..],
                &signed_part(self.block, self.after),
                &self.signature.0,
            ]
            .concat(),
        )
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

    /// The blocks that one consumer block refers to: those named in it by more than a third of the stake. So no
    /// minority can halt the chain with a block that does not exist.
    pub fn decided(references: &[Self], chain: &ChainId, stakes: &Stakes) -> Vec<BlockRef> {
        let mut signers = BTreeMap::<_, BTreeSet<_>>::new();
        for Self {
            validator,
            block,
            after,
            signature,
        } in references
        {
            let digest = || Domain::Reference.hash(chain, &[&signed_part(*block, *after)]);
            if stakes.0.contains_key(validator) && validator.verifies(digest(), signature) {
                signers
                    .entry((block.height, block.hash))
                    .or_default()
                    .insert(validator);
            }
        }
        let total: u128 = stakes.0.values().map(|&stake| u128::from(stake)).sum();
        signers.retain(|_, keys| {
            3 * keys
                .iter()
                .map(|key| u128::from(stakes.0[key]))
                .sum::<u128>()
                > total
        });
        signers
            .into_keys()
            .map(|(height, hash)| BlockRef { height, hash })
            .collect()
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
    /// As a consumer transaction.
    pub fn transaction(&self) -> Vec<u8> {
        wrap(
            REGISTRATION,
            &serde_json::to_vec(self).expect("a package is JSON"),
        )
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
    /// How many of a block's registrations are looked at, after those of bonds that are registered or spent. Anyone can
    /// copy a package many times, and each costs a verification and a Bitcoin block.
    pub const MAX_REGISTRATIONS: usize = 8;

    /// Reads a block's transactions.
    pub fn of(transactions: &[Vec<u8>]) -> Self {
        let values = |key| transactions.iter().filter_map(move |tx| unwrap(key, tx));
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
