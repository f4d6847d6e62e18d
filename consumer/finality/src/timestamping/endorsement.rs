//! BLS signatures on a period's last block, which add up to 48 bytes, and the keys that make them.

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
    pub(super) fn sum(parts: impl IntoIterator<Item = Self>) -> Option<Self> {
        let parts: Vec<_> = parts
            .into_iter()
            .map(|part| min_sig::Signature::uncompress(&part.0).ok())
            .collect::<Option<_>>()?;
        let sum =
            min_sig::AggregateSignature::aggregate(&parts.iter().collect::<Vec<_>>(), true).ok()?;
        Some(Self(sum.to_signature().compress()))
    }

    /// Whether all of `keys` have endorsed the block. Adding them up is sound because each has proved possession.
    pub(super) fn endorses(
        &self,
        chain: &ChainId,
        height: ConsumerHeight,
        block: BlockHash,
        keys: &[&min_sig::PublicKey],
    ) -> bool {
        min_sig::Signature::uncompress(&self.0).is_ok_and(|signature| {
            signature.fast_aggregate_verify(true, &message(chain, height, block), SIGNING, keys)
                == BLST_ERROR::BLST_SUCCESS
        })
    }
}

fn message(chain: &ChainId, height: ConsumerHeight, block: BlockHash) -> [u8; 32] {
    Domain::Endorsement.hash(chain, &[&height.0.to_be_bytes(), &block.0])
}

/// Both keys sign this, so neither can be claimed by the holder of another.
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
    /// Checks it against its validator's confirmed BLS key. One that a reorganisation took away would spoil the sum.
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

/// A validator's BLS key for one chain. It follows from the validator's key, so there is nothing more to back up.
pub struct Endorser {
    secret: min_sig::SecretKey,
    record: Record,
}

impl Endorser {
    /// Derives the key.
    pub fn new(chain: &ChainId, key: &IdentityKey) -> Self {
        let secret = min_sig::SecretKey::key_gen(&*Signer::new(key, chain).bls_material(), &[])
            .expect("32 bytes suffice");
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

    /// Endorses what the validator's own `vote` is for.
    pub fn endorse(&self, vote: &Vote) -> Endorsement {
        let signature = self.secret.sign(
            &message(&vote.chain_id, vote.height, vote.block_hash),
            SIGNING,
            &[],
        );
        Endorsement {
            format: 1,
            height: vote.height,
            block_hash: vote.block_hash,
            validator: vote.validator,
            signature: BlsSignature(signature.compress()),
        }
    }
}

/// A BLS key that a validator has signed. Anyone can post one, so the pairing waits until the key is needed.
#[derive(Debug)]
pub(crate) struct PostedKey {
    bytes: [u8; 96],
    binding: [u8; 32],
    possession: [u8; 48],
    proven: OnceLock<Option<min_sig::PublicKey>>,
}

impl PostedKey {
    pub(crate) fn read(chain: &ChainId, payload: &[u8]) -> Option<(PublicKey, Self)> {
        let (&validator, rest) = payload.split_first_chunk()?;
        let (&bytes, rest) = rest.split_first_chunk()?;
        let (&possession, signature) = rest.split_first_chunk()?;
        let validator = PublicKey::from_bytes(validator).ok()?;
        let binding = binding(chain, validator, &bytes);
        validator
            .verifies(binding, &Signature(signature.try_into().ok()?))
            .then(|| {
                (
                    validator,
                    Self {
                        bytes,
                        binding,
                        possession,
                        proven: OnceLock::new(),
                    },
                )
            })
    }

    /// `None` without a proof of possession: such a key could cancel the others in a sum.
    pub(crate) fn proven(&self) -> Option<&min_sig::PublicKey> {
        let prove = || {
            let key = min_sig::PublicKey::uncompress(&self.bytes).ok()?;
            let proof = min_sig::Signature::uncompress(&self.possession).ok()?;
            (proof.verify(true, &self.binding, POSSESSING, &[], &key, true)
                == BLST_ERROR::BLST_SUCCESS)
                .then_some(key)
        };
        self.proven.get_or_init(prove).as_ref()
    }
}
