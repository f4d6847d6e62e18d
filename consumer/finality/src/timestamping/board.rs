//! The timestamps that Bitcoin holds, and which of them a period's validators have signed.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex, PoisonError};

use covenant_protocol::{Height, PublicKey, Signature};

use super::endorsement::BlsSignature;
use super::timestamp::{Seal, signers_in};
use super::{Sighting, Term, Timestamp};
use crate::{BlockHash, ChainId, ConsumerHeight, Evidence, Registry, SetId, Vote};

/// The signatures that are kept of a timestamp.
#[derive(Debug)]
enum Signatures {
    /// The sum of the endorsements, and the bitmap of their signers.
    Compact(BlsSignature, Vec<u8>),
    /// The votes that matched a root on Bitcoin when the timestamp was posted. Their Merkle paths
    /// are not needed again.
    Full(BTreeMap<PublicKey, Signature>),
}

/// A timestamp that a Bitcoin block holds.
#[derive(Debug)]
pub(crate) struct Posted {
    pub(super) seen: Sighting,
    /// Its position among all of the chain's timestamps.
    order: u64,
    signatures: Signatures,
    /// The last answer of [`Self::has_quorum`], and the set that it was for. A pairing is too slow
    /// to repeat for every block.
    verdict: Mutex<Option<(SetId, bool)>>,
}

impl Posted {
    fn is_full(&self) -> bool {
        matches!(self.signatures, Signatures::Full(_))
    }

    /// Whether more than two thirds of the term's stake have signed the timestamp. A key that was
    /// posted after the timestamp does not count, so the answer never changes.
    pub(super) fn has_quorum(&self, term: &Term, registry: &Registry) -> bool {
        let mut verdict = self.verdict.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((set, has_quorum)) = *verdict
            && set == term.id
        {
            return has_quorum;
        }
        let has_quorum = self.check_quorum(term, registry);
        *verdict = Some((term.id, has_quorum));
        has_quorum
    }

    fn check_quorum(&self, term: &Term, registry: &Registry) -> bool {
        let consumer = registry.consumer();
        let seen = self.seen;
        let set = term.set(registry, seen.height);
        let (signature, bitmap) = match &self.signatures {
            Signatures::Full(votes) => return set.is_quorum(consumer, votes.keys().copied()),
            Signatures::Compact(signature, bitmap) => (signature, bitmap),
        };
        let schedule = consumer.timestamps.as_ref();
        if schedule.is_none_or(|schedule| schedule.full) {
            return false;
        }
        let validators = set.validators.iter().map(|weight| weight.key);
        let Some(signers) = signers_in(bitmap, validators) else {
            return false;
        };
        if !set.is_quorum(consumer, signers.iter().copied()) {
            return false;
        }
        let keys: Option<Vec<_>> = signers
            .iter()
            .map(|&signer| registry.bls_key(signer, seen.posted_in))
            .collect();
        keys.is_some_and(|keys| {
            signature.endorses(&consumer.chain_id, seen.height, seen.block_hash, &keys)
        })
    }

    /// Returns a validator's vote in a full timestamp, without its Merkle path.
    fn vote_of(&self, chain: &ChainId, validator: PublicKey) -> Option<Vote> {
        let Signatures::Full(votes) = &self.signatures else {
            return None;
        };
        let Sighting {
            height, block_hash, ..
        } = self.seen;
        let signature = *votes.get(&validator)?;
        Some(Vote {
            format: 1,
            chain_id: chain.clone(),
            height,
            block_hash,
            validator,
            signature,
            path: Vec::new(),
        })
    }
}

/// All of a chain's timestamps on Bitcoin. Anyone can post one, so none is known to be correct.
#[derive(Debug, Clone, Default)]
pub(crate) struct Board {
    by_height: BTreeMap<ConsumerHeight, Vec<Arc<Posted>>>,
    count: u64,
    /// The first evidence against each validator that two full timestamps give.
    pub(crate) double_votes: BTreeMap<PublicKey, Evidence>,
}

impl Board {
    /// Adds a timestamp from Bitcoin block `posted_in`. Of a full timestamp it keeps the votes for
    /// which `is_rooted` holds, and nothing if there are none.
    pub(crate) fn add(
        &mut self,
        timestamp: Timestamp,
        posted_in: Height,
        is_rooted: impl Fn(&Vote) -> bool,
    ) {
        let signatures = match timestamp.seal {
            Seal::Compact(signature, bitmap) => Signatures::Compact(signature, bitmap),
            Seal::Full(mut votes) => {
                votes.retain(is_rooted);
                if votes.is_empty() {
                    return;
                }
                self.find_double_votes(&votes);
                let signatures = votes.iter().map(|vote| (vote.validator, vote.signature));
                Signatures::Full(signatures.collect())
            }
        };
        self.count += 1;
        let posted = Posted {
            seen: Sighting {
                height: timestamp.height,
                block_hash: timestamp.block_hash,
                posted_in,
            },
            order: self.count,
            signatures,
            verdict: Mutex::default(),
        };
        let at_height = self.by_height.entry(timestamp.height).or_default();
        at_height.push(Arc::new(posted));
    }

    fn find_double_votes(&mut self, votes: &[Vote]) {
        for vote in votes {
            if !self.double_votes.contains_key(&vote.validator)
                && let Some(evidence) = self.contradiction(vote)
            {
                self.double_votes.insert(vote.validator, evidence);
            }
        }
    }

    /// Returns the timestamps for `heights`, in Bitcoin's order.
    pub(super) fn within(&self, heights: impl RangeBounds<ConsumerHeight>) -> Vec<&Posted> {
        let mut found: Vec<_> = self
            .by_height
            .range(heights)
            .flat_map(|(_, posted)| posted)
            .map(Arc::as_ref)
            .collect();
        found.sort_by_key(|posted| posted.order);
        found
    }

    /// Returns the timestamps that hold votes.
    pub(crate) fn full(&self) -> impl Iterator<Item = Sighting> {
        self.by_height
            .values()
            .flatten()
            .filter(|posted| posted.is_full())
            .map(|posted| posted.seen)
    }

    /// Returns the voters in each full timestamp of one block.
    pub(crate) fn voters(
        &self,
        height: ConsumerHeight,
        block: BlockHash,
    ) -> impl Iterator<Item = impl Iterator<Item = PublicKey>> {
        self.by_height
            .get(&height)
            .into_iter()
            .flatten()
            .filter_map(move |posted| match &posted.signatures {
                Signatures::Full(votes) if posted.seen.block_hash == block => {
                    Some(votes.keys().copied())
                }
                _ => None,
            })
    }

    /// Returns evidence if a full timestamp holds the validator's vote for another block at the
    /// height of `vote`.
    pub(crate) fn contradiction(&self, vote: &Vote) -> Option<Evidence> {
        let mut rivals = self
            .by_height
            .get(&vote.height)?
            .iter()
            .filter(|posted| posted.seen.block_hash != vote.block_hash);
        let other = rivals.find_map(|posted| posted.vote_of(&vote.chain_id, vote.validator))?;
        Some(Evidence::DoubleVote {
            votes: Box::new([other, vote.clone()]),
        })
    }
}
