//! BLS signatures on a period's last block, whose sum takes 48 bytes, and the keys that make them.

use std::sync::OnceLock;

use blst::{BLST_ERROR, min_sig};
use covenant_protocol::fallback::Record;
use covenant_protocol::{IdentityKey, PublicKey, Refusal, Signature, hex_bytes, require};
use serde::{Deserialize, Serialize};

use crate::eots::Signer;
use crate::hash::Domain;
use crate::registry::Kind;
use crate::{BlockHash, ChainId, ConsumerHeight, Registry, Vote};

/// The proof-of-possession ciphersuite of the IETF's BLS draft, with signatures in G1.
const SIGNING: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";
const POSSESSING: &[u8] = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

hex_bytes!(
    /// A BLS signature, or a sum of them.
    BlsSignature,
    48
);

impl BlsSignature {
    /// Adds signatures up. Returns `None` if there are none, or if one is not a valid point.
    pub(super) fn sum(parts: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut signatures = Vec::new();
        for part in parts {
            signatures.push(min_sig::Signature::uncompress(&part.0).ok()?);
        }
        let signatures: Vec<_> = signatures.iter().collect();
        let sum = min_sig::AggregateSignature::aggregate(&signatures, true).ok()?;
        Some(Self(sum.to_signature().compress()))
    }

    /// Whether all of `keys` have endorsed the block. Adding the keys up is sound because each has
    /// proved possession.
    pub(super) fn endorses(
        &self,
        chain: &ChainId,
        height: ConsumerHeight,
        block: BlockHash,
        keys: &[&min_sig::PublicKey],
    ) -> bool {
        let Ok(signature) = min_sig::Signature::uncompress(&self.0) else {
            return false;
        };
        let message = message(chain, height, block);
        signature.fast_aggregate_verify(true, &message, SIGNING, keys) == BLST_ERROR::BLST_SUCCESS
    }
}

fn message(chain: &ChainId, height: ConsumerHeight, block: BlockHash) -> [u8; 32] {
    Domain::Endorsement.hash(chain, &[&height.0.to_be_bytes(), &block.0])
}

/// The digest that ties a BLS key to a validator's key. Both keys sign it, so that nobody can claim
/// a key of someone else.
fn binding(chain: &ChainId, validator: PublicKey, key: &[u8; 96]) -> [u8; 32] {
    Domain::BlsKey.hash(chain, &[&validator.to_bytes(), key])
}

/// A validator's BLS signature on a block that it has voted for. Two of them reveal no key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Endorsement {
    format: u32,
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub block_hash: BlockHash,
    /// Who signed.
    pub validator: PublicKey,
    pub(super) signature: BlsSignature,
}

impl Endorsement {
    /// Checks the endorsement against its validator's BLS key. That key must be confirmed, since a
    /// key that a reorg took away would spoil the sum.
    pub fn verify(&self, registry: &Registry) -> Result<(), Refusal> {
        require!(
            self.format == 1,
            FormatUnknown,
            "the endorsement has format {}; upgrade covenant",
            self.format
        );
        let chain = &registry.consumer().chain_id;
        let key = registry.bls_key(self.validator, registry.confirmed_height());
        require!(
            key.is_some(),
            RootUnconfirmed,
            "Bitcoin has no confirmed BLS key of {}",
            self.validator
        );
        require!(
            self.signature
                .endorses(chain, self.height, self.block_hash, key.as_slice()),
            SignatureInvalid,
            "{} did not endorse this block",
            self.validator
        );
        Ok(())
    }
}

/// A validator's BLS key for one chain. It is derived from the validator's key, so there is nothing
/// more to back up.
pub struct Endorser {
    secret: min_sig::SecretKey,
    record: Record,
}

impl Endorser {
    /// Derives the key.
    pub fn new(chain: &ChainId, key: &IdentityKey) -> Self {
        let material = Signer::new(key, chain).bls_material();
        let secret = min_sig::SecretKey::key_gen(&*material, &[]).expect("32 bytes suffice");
        let public = secret.sk_to_pk().compress();
        let binding = binding(chain, key.public(), &public);
        let possession = secret.sign(&binding, POSSESSING, &[]).compress();
        let signature = key.sign(binding, &[0; 32]);
        let record = Kind::BlsKey.record(
            chain,
            &[&key.public().to_bytes(), &public, &possession, &signature.0],
        );
        Self { secret, record }
    }

    /// The record that publishes the key on Bitcoin. It is the same every time.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// Endorses the block of the validator's own `vote`.
    pub fn endorse(&self, vote: &Vote) -> Endorsement {
        let message = message(&vote.chain_id, vote.height, vote.block_hash);
        let signature = self.secret.sign(&message, SIGNING, &[]);
        Endorsement {
            format: 1,
            height: vote.height,
            block_hash: vote.block_hash,
            validator: vote.validator,
            signature: BlsSignature(signature.compress()),
        }
    }
}

/// A BLS key that a validator has signed and posted. Anyone can post one, so the slow check of its
/// proof of possession waits until the key is needed.
#[derive(Debug)]
pub(crate) struct PostedKey {
    bytes: [u8; 96],
    binding: [u8; 32],
    possession: [u8; 48],
    proven: OnceLock<Option<min_sig::PublicKey>>,
}

impl PostedKey {
    /// Reads a record's payload, and checks the validator's signature on it.
    pub(crate) fn read(chain: &ChainId, payload: &[u8]) -> Option<(PublicKey, Self)> {
        let (&validator, rest) = payload.split_first_chunk()?;
        let (&bytes, rest) = rest.split_first_chunk()?;
        let (&possession, signature) = rest.split_first_chunk()?;
        let validator = PublicKey::from_bytes(validator).ok()?;
        let binding = binding(chain, validator, &bytes);
        let signature = Signature(signature.try_into().ok()?);
        if !validator.verifies(binding, &signature) {
            return None;
        }
        let key = Self {
            bytes,
            binding,
            possession,
            proven: OnceLock::new(),
        };
        Some((validator, key))
    }

    /// Returns the key if its proof of possession is valid. A key without one could cancel the
    /// others in a sum.
    pub(crate) fn proven(&self) -> Option<&min_sig::PublicKey> {
        let prove = || {
            let key = min_sig::PublicKey::uncompress(&self.bytes).ok()?;
            let proof = min_sig::Signature::uncompress(&self.possession).ok()?;
            let outcome = proof.verify(true, &self.binding, POSSESSING, &[], &key, true);
            (outcome == BLST_ERROR::BLST_SUCCESS).then_some(key)
        };
        self.proven.get_or_init(prove).as_ref()
    }
}
