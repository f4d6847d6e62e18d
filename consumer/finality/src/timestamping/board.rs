//! The timestamps that Bitcoin holds, and which of them a period's validators have signed.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex, PoisonError};

use covenant_protocol::{Height, PublicKey, Signature};

use super::endorsement::BlsSignature;
use super::timestamp::{Seal, named};
use super::{Sighting, Term, Timestamp};
use crate::{BlockHash, ChainId, ConsumerHeight, Evidence, Registry, SetId, Vote};

#[derive(Debug)]
enum Signed {
    Compact(BlsSignature, Vec<u8>),
    /// Those of its votes that matched a root on Bitcoin when it was posted. Their paths are not needed again.
    Full(BTreeMap<PublicKey, Signature>),
}

#[derive(Debug)]
pub(crate) struct Posted {
    pub(super) seen: Sighting,
    /// Its place among all of the chain's timestamps.
    order: u64,
    signed: Signed,
    /// A pairing is too dear to repeat for every block.
    verdict: Mutex<Option<(SetId, bool)>>,
}

impl Posted {
    fn is_full(&self) -> bool {
        matches!(self.signed, Signed::Full(_))
    }

    /// Whether more than two thirds of the term's stake have signed it. A key that was posted after it does not
    /// count, so the answer never changes.
    pub(super) fn has_quorum(&self, term: &Term, registry: &Registry) -> bool {
        let mut verdict = self.verdict.lock().unwrap_or_else(PoisonError::into_inner);
        let known = verdict.filter(|&(set, _)| set == term.id);
        verdict
            .insert(known.unwrap_or_else(|| (term.id, self.judge(term, registry).is_some())))
            .1
    }

    fn judge(&self, term: &Term, registry: &Registry) -> Option<()> {
        let consumer = registry.consumer();
        let Sighting {
            height,
            block_hash,
            posted_in,
        } = self.seen;
        let set = term.set(registry, height);
        match &self.signed {
            Signed::Full(votes) => set.is_quorum(consumer, votes.keys().copied()).then_some(()),
            Signed::Compact(signature, bitmap) => {
                let signers = named(bitmap, set.validators.iter().map(|weight| weight.key))?;
                (set.is_quorum(consumer, signers.iter().copied())
                    && !consumer.timestamps.as_ref()?.full)
                    .then_some(())?;
                let keys: Vec<_> = signers
                    .iter()
                    .map(|&key| registry.bls_key(key, posted_in))
                    .collect::<Option<_>>()?;
                signature
                    .endorses(&consumer.chain_id, height, block_hash, &keys)
                    .then_some(())
            }
        }
    }

    fn vote_of(&self, chain: &ChainId, validator: PublicKey) -> Option<Vote> {
        let Signed::Full(votes) = &self.signed else {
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

/// Anyone can post one, so nothing here is known to be correct.
#[derive(Debug, Clone, Default)]
pub(crate) struct Board {
    by_height: BTreeMap<ConsumerHeight, Vec<Arc<Posted>>>,
    count: u64,
    pub(crate) double_votes: BTreeMap<PublicKey, Evidence>,
}

impl Board {
    pub(crate) fn add(
        &mut self,
        Timestamp {
            height,
            block_hash,
            seal,
        }: Timestamp,
        posted_in: Height,
        is_rooted: impl Fn(&Vote) -> bool,
    ) {
        let signed = match seal {
            Seal::Compact(signature, bitmap) => Signed::Compact(signature, bitmap),
            Seal::Full(mut votes) => {
                votes.retain(is_rooted);
                if votes.is_empty() {
                    return;
                }
                for vote in &votes {
                    if !self.double_votes.contains_key(&vote.validator) {
                        self.double_votes.extend(
                            self.contradiction(vote)
                                .map(|evidence| (vote.validator, evidence)),
                        );
                    }
                }
                Signed::Full(
                    votes
                        .iter()
                        .map(|vote| (vote.validator, vote.signature))
                        .collect(),
                )
            }
        };
        self.count += 1;
        let posted = Posted {
            seen: Sighting {
                height,
                block_hash,
                posted_in,
            },
            order: self.count,
            signed,
            verdict: Mutex::default(),
        };
        self.by_height
            .entry(height)
            .or_default()
            .push(Arc::new(posted));
    }

    /// Those for `heights`, in Bitcoin's order.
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

    pub(crate) fn full(&self) -> impl Iterator<Item = Sighting> {
        self.by_height
            .values()
            .flatten()
            .filter(|posted| posted.is_full())
            .map(|posted| posted.seen)
    }

    /// Who has voted for the block, in each of its full timestamps.
    pub(crate) fn voters(
        &self,
        height: ConsumerHeight,
        block: BlockHash,
    ) -> impl Iterator<Item = impl Iterator<Item = PublicKey>> {
        self.by_height
            .get(&height)
            .into_iter()
            .flatten()
            .filter_map(move |posted| match &posted.signed {
                Signed::Full(votes) if posted.seen.block_hash == block => {
                    Some(votes.keys().copied())
                }
                _ => None,
            })
    }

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
