//! A consumer block's hash and height with a quorum's signatures, as bytes for Bitcoin.

use std::cmp::Reverse;

use covenant_protocol::PublicKey;
use covenant_protocol::fallback::Record;

use super::Endorsement;
use super::endorsement::BlsSignature;
use crate::registry::Kind;
use crate::{BlockHash, ChainId, Consumer, ConsumerHeight, ValidatorSet, Vote};

/// Height and hash.
const BLOCK_BYTES: usize = 8 + 32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Seal {
    /// Bit i, from the first byte's highest, is the period's validator i in the order of the keys.
    Compact(BlsSignature, Vec<u8>),
    Full(Vec<Vote>),
}

/// One timestamp.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Timestamp {
    pub(super) height: ConsumerHeight,
    pub(super) block_hash: BlockHash,
    pub(super) seal: Seal,
}

fn vote_bytes(depth: u8) -> usize {
    32 + 64 + 32 * usize::from(depth)
}

/// The validators that `bitmap` names, unless it has another length than theirs, or a stray bit.
pub(super) fn named(
    bitmap: &[u8],
    validators: impl ExactSizeIterator<Item = PublicKey>,
) -> Option<Vec<PublicKey>> {
    (bitmap.len() == validators.len().div_ceil(8)).then_some(())?;
    let named: Vec<_> = validators
        .enumerate()
        .filter(|(i, _)| bitmap[i / 8] << (i % 8) & 0x80 != 0)
        .map(|(_, key)| key)
        .collect();
    (named.len()
        == bitmap
            .iter()
            .map(|byte| byte.count_ones() as usize)
            .sum::<usize>())
    .then_some(named)
}

impl Timestamp {
    /// The most timestamp bytes in one record, which both carriers take.
    pub const MAX_RECORD_BYTES: usize = 65_000;

    /// From the verified endorsements for one block, if they are a quorum in `set`.
    pub fn compact(
        consumer: &Consumer,
        set: &ValidatorSet,
        endorsements: &[Endorsement],
    ) -> Option<Self> {
        let first = endorsements.first()?;
        let mut bitmap = vec![0; set.validators.len().div_ceil(8)];
        let mut parts = Vec::new();
        for (i, weight) in set.validators.iter().enumerate() {
            if let Some(endorsement) = endorsements
                .iter()
                .find(|endorsement| endorsement.validator == weight.key)
            {
                bitmap[i / 8] |= 0x80 >> (i % 8);
                parts.push(endorsement.signature);
            }
        }
        set.is_quorum(
            consumer,
            endorsements.iter().map(|endorsement| endorsement.validator),
        )
        .then_some(())?;
        Some(Self {
            height: first.height,
            block_hash: first.block_hash,
            seal: Seal::Compact(BlsSignature::sum(parts)?, bitmap),
        })
    }

    /// From the fewest of the verified votes for one block that are a quorum in `set`.
    pub fn full(consumer: &Consumer, set: &ValidatorSet, mut votes: Vec<Vote>) -> Option<Self> {
        votes.sort_by_key(|vote| (Reverse(set.stake_of([vote.validator])), vote.validator));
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

    /// The size of a compact one.
    pub fn compact_bytes(validators: usize) -> usize {
        BLOCK_BYTES + 48 + validators.div_ceil(8)
    }

    /// The size of a full one.
    pub fn full_bytes(votes: usize, tree_depth: u8) -> usize {
        BLOCK_BYTES + 2 + votes * vote_bytes(tree_depth)
    }

    /// A record as long as one that holds `bytes` of timestamps, for reckoning fees.
    pub fn placeholder(bytes: usize) -> Record {
        Record::consumer(vec![0; Kind::PREFIX_BYTES + bytes])
    }

    /// The block's height.
    pub fn height(&self) -> ConsumerHeight {
        self.height
    }

    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&self.height.0.to_be_bytes()[..], &self.block_hash.0].concat();
        match &self.seal {
            Seal::Compact(signature, bitmap) => bytes.extend(signature.0.iter().chain(bitmap)),
            Seal::Full(votes) => {
                bytes.extend(u16::try_from(votes.len()).unwrap_or(u16::MAX).to_be_bytes());
                votes
                    .iter()
                    .for_each(|vote| bytes.extend(&vote.pack()[32..]));
            }
        }
        bytes
    }

    /// The records for `timestamps`, each with the heights that it holds. Full ones share a record up to `shared_bytes`,
    /// and one that is over [`Self::MAX_RECORD_BYTES`] by itself is left out.
    pub fn records(
        chain: &ChainId,
        timestamps: &[Self],
        shared_bytes: usize,
    ) -> Vec<(Vec<ConsumerHeight>, Record)> {
        let mut packed = Vec::<(Kind, Vec<_>, Vec<u8>)>::new();
        for timestamp in timestamps {
            let kind = if matches!(timestamp.seal, Seal::Full(_)) {
                Kind::Full
            } else {
                Kind::Compact
            };
            let bytes = timestamp.encode();
            match packed.last_mut() {
                _ if bytes.len() > Self::MAX_RECORD_BYTES => {}
                Some((Kind::Full, heights, last))
                    if kind == Kind::Full
                        && last.len() + bytes.len() <= shared_bytes.min(Self::MAX_RECORD_BYTES) =>
                {
                    heights.push(timestamp.height);
                    last.extend(bytes);
                }
                _ => packed.push((kind, vec![timestamp.height], bytes)),
            }
        }
        packed
            .into_iter()
            .map(|(kind, heights, bytes)| (heights, kind.record(chain, &[&bytes])))
            .collect()
    }

    fn read_block(bytes: &[u8]) -> Option<(ConsumerHeight, BlockHash, &[u8])> {
        let (&height, bytes) = bytes.split_first_chunk()?;
        let (&hash, bytes) = bytes.split_first_chunk()?;
        Some((
            ConsumerHeight(u64::from_be_bytes(height)),
            BlockHash(hash),
            bytes,
        ))
    }

    pub(crate) fn read_compact(payload: &[u8]) -> Option<Self> {
        let (height, block_hash, rest) = Self::read_block(payload)?;
        let (&signature, bitmap) = rest.split_first_chunk()?;
        Some(Self {
            height,
            block_hash,
            seal: Seal::Compact(BlsSignature(signature), bitmap.to_vec()),
        })
    }

    pub(crate) fn read_full(consumer: &Consumer, mut payload: &[u8]) -> Option<Vec<Self>> {
        let mut timestamps = Vec::new();
        let each = vote_bytes(consumer.tree_depth);
        while !payload.is_empty() {
            let (height, block_hash, rest) = Self::read_block(payload)?;
            let (&count, rest) = rest.split_first_chunk()?;
            let (votes, rest) =
                rest.split_at_checked(usize::from(u16::from_be_bytes(count)) * each)?;
            let votes = votes.chunks(each).map(|vote| {
                Vote::unpack(&consumer.chain_id, height, &[&block_hash.0, vote].concat())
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
