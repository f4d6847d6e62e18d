//! A consumer block's hash and height with a quorum's signatures, as bytes for Bitcoin.

use std::cmp::Reverse;

use covenant_protocol::PublicKey;
use covenant_protocol::fallback::Record;

use super::Endorsement;
use super::endorsement::BlsSignature;
use crate::registry::Kind;
use crate::{BlockHash, ChainId, Consumer, ConsumerHeight, ValidatorSet, Vote};

/// The size of a block's height and hash, with which every timestamp begins.
const BLOCK_BYTES: usize = 8 + 32;
/// The size of a BLS signature.
const SUM_BYTES: usize = 48;
/// The size of a full timestamp's count of votes.
const COUNT_BYTES: usize = 2;
/// A packed vote begins with the block's hash, which a full timestamp holds only once.
const HASH_BYTES: usize = 32;

/// A quorum's signatures, in one of two forms.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Seal {
    /// The sum of the endorsements, and a bitmap of their signers. Bit i, counted from the first
    /// byte's highest, stands for the period's validator i in the order of the keys.
    Compact(BlsSignature, Vec<u8>),
    /// The votes themselves.
    Full(Vec<Vote>),
}

/// A quorum's signed statement that a consumer block is at a height.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Timestamp {
    pub(super) height: ConsumerHeight,
    pub(super) block_hash: BlockHash,
    pub(super) seal: Seal,
}

/// The size of one vote in a full timestamp: the key, the signature and the Merkle path.
fn vote_bytes(depth: u8) -> usize {
    32 + 64 + 32 * usize::from(depth)
}

/// The mask of validator `index` within its byte of a bitmap.
fn bit(index: usize) -> u8 {
    0x80 >> (index % 8)
}

/// Returns the validators that `bitmap` names, unless it has the wrong length or a stray bit.
pub(super) fn signers_in(
    bitmap: &[u8],
    validators: impl ExactSizeIterator<Item = PublicKey>,
) -> Option<Vec<PublicKey>> {
    if bitmap.len() != validators.len().div_ceil(8) {
        return None;
    }
    let signers: Vec<_> = validators
        .enumerate()
        .filter(|&(index, _)| bitmap[index / 8] & bit(index) != 0)
        .map(|(_, key)| key)
        .collect();
    let bits_set: usize = bitmap.iter().map(|byte| byte.count_ones() as usize).sum();
    (signers.len() == bits_set).then_some(signers)
}

/// The timestamps that go into one record.
struct RecordDraft {
    kind: Kind,
    heights: Vec<ConsumerHeight>,
    payload: Vec<u8>,
}

impl Timestamp {
    /// The most timestamp bytes in one record, which both carriers take.
    pub const MAX_RECORD_BYTES: usize = 65_000;

    /// Makes a compact timestamp from the verified endorsements for one block, if they are a quorum
    /// in `set`.
    pub fn compact(
        consumer: &Consumer,
        set: &ValidatorSet,
        endorsements: &[Endorsement],
    ) -> Option<Self> {
        let first = endorsements.first()?;
        let signers = endorsements.iter().map(|endorsement| endorsement.validator);
        if !set.is_quorum(consumer, signers) {
            return None;
        }
        let mut bitmap = vec![0; set.validators.len().div_ceil(8)];
        let mut parts = Vec::new();
        for (index, weight) in set.validators.iter().enumerate() {
            let is_theirs = |endorsement: &&Endorsement| endorsement.validator == weight.key;
            if let Some(endorsement) = endorsements.iter().find(is_theirs) {
                bitmap[index / 8] |= bit(index);
                parts.push(endorsement.signature);
            }
        }
        Some(Self {
            height: first.height,
            block_hash: first.block_hash,
            seal: Seal::Compact(BlsSignature::sum(parts)?, bitmap),
        })
    }

    /// Makes a full timestamp from the fewest of one block's verified votes that are a quorum in
    /// `set`.
    pub fn full(consumer: &Consumer, set: &ValidatorSet, mut votes: Vec<Vote>) -> Option<Self> {
        votes.sort_by_key(|vote| (Reverse(set.stake_of([vote.validator])), vote.validator));
        // With the largest stakes first, a binary search finds the shortest prefix with a quorum.
        let counts: Vec<_> = (1..=votes.len()).collect();
        let fewest = counts.partition_point(|&count| {
            !set.is_quorum(consumer, votes[..count].iter().map(|vote| vote.validator))
        });
        votes.truncate(*counts.get(fewest)?);
        Some(Self {
            height: votes[0].height,
            block_hash: votes[0].block_hash,
            seal: Seal::Full(votes),
        })
    }

    /// Returns the size of a compact timestamp in bytes.
    pub fn compact_bytes(validators: usize) -> usize {
        BLOCK_BYTES + SUM_BYTES + validators.div_ceil(8)
    }

    /// Returns the size of a full timestamp in bytes.
    pub fn full_bytes(votes: usize, tree_depth: u8) -> usize {
        BLOCK_BYTES + COUNT_BYTES + votes * vote_bytes(tree_depth)
    }

    /// Returns a record as long as one that holds `bytes` of timestamps, for estimating fees.
    pub fn placeholder(bytes: usize) -> Record {
        Record::consumer(vec![0; Kind::PREFIX_BYTES + bytes])
    }

    /// The block's height.
    pub fn height(&self) -> ConsumerHeight {
        self.height
    }

    /// Encodes the timestamp for a record.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&self.height.0.to_be_bytes()[..], &self.block_hash.0].concat();
        match &self.seal {
            Seal::Compact(signature, bitmap) => bytes.extend(signature.0.iter().chain(bitmap)),
            Seal::Full(votes) => {
                let count = u16::try_from(votes.len()).unwrap_or(u16::MAX);
                bytes.extend(count.to_be_bytes());
                for vote in votes {
                    bytes.extend(&vote.pack()[HASH_BYTES..]);
                }
            }
        }
        bytes
    }

    /// Returns the records for `timestamps`, each with the heights that it holds. Full timestamps
    /// share a record up to `shared_bytes`. A timestamp that is over [`Self::MAX_RECORD_BYTES`] by
    /// itself is left out.
    pub fn records(
        chain: &ChainId,
        timestamps: &[Self],
        shared_bytes: usize,
    ) -> Vec<(Vec<ConsumerHeight>, Record)> {
        let shared_bytes = shared_bytes.min(Self::MAX_RECORD_BYTES);
        let mut drafts = Vec::<RecordDraft>::new();
        for timestamp in timestamps {
            let kind = match timestamp.seal {
                Seal::Compact(..) => Kind::Compact,
                Seal::Full(_) => Kind::Full,
            };
            let bytes = timestamp.encode();
            if bytes.len() > Self::MAX_RECORD_BYTES {
                continue;
            }
            // A bitmap runs to the end of its record, so a compact timestamp shares none.
            if kind == Kind::Full
                && let Some(last) = drafts.last_mut()
                && last.kind == Kind::Full
                && last.payload.len() + bytes.len() <= shared_bytes
            {
                last.heights.push(timestamp.height);
                last.payload.extend(bytes);
            } else {
                drafts.push(RecordDraft {
                    kind,
                    heights: vec![timestamp.height],
                    payload: bytes,
                });
            }
        }
        drafts
            .into_iter()
            .map(|draft| (draft.heights, draft.kind.record(chain, &[&draft.payload])))
            .collect()
    }

    /// Splits a block's height and hash from the front of `bytes`.
    fn read_block(bytes: &[u8]) -> Option<(ConsumerHeight, BlockHash, &[u8])> {
        let (&height, bytes) = bytes.split_first_chunk()?;
        let (&hash, bytes) = bytes.split_first_chunk()?;
        Some((
            ConsumerHeight(u64::from_be_bytes(height)),
            BlockHash(hash),
            bytes,
        ))
    }

    /// Reads the payload of a record that holds a compact timestamp.
    pub(crate) fn read_compact(payload: &[u8]) -> Option<Self> {
        let (height, block_hash, rest) = Self::read_block(payload)?;
        let (&signature, bitmap) = rest.split_first_chunk()?;
        Some(Self {
            height,
            block_hash,
            seal: Seal::Compact(BlsSignature(signature), bitmap.to_vec()),
        })
    }

    /// Reads the payload of a record that holds full timestamps. One flaw voids them all.
    pub(crate) fn read_full(consumer: &Consumer, mut payload: &[u8]) -> Option<Vec<Self>> {
        let mut timestamps = Vec::new();
        let vote_bytes = vote_bytes(consumer.tree_depth);
        while !payload.is_empty() {
            let (height, block_hash, rest) = Self::read_block(payload)?;
            let (&count, rest) = rest.split_first_chunk()?;
            let count = usize::from(u16::from_be_bytes(count));
            let (votes, rest) = rest.split_at_checked(count * vote_bytes)?;
            let votes = votes.chunks(vote_bytes).map(|vote| {
                let packed = [&block_hash.0, vote].concat();
                Vote::unpack(&consumer.chain_id, height, &packed)
            });
            timestamps.push(Self {
                height,
                block_hash,
                seal: Seal::Full(votes.collect::<Option<_>>()?),
            });
            payload = rest;
        }
        Some(timestamps)
    }
}
