//! The proof that a block is final, which needs no node to check.

use covenant_protocol::{Refusal, require};
use serde::{Deserialize, Serialize};

use crate::{BlockHash, ChainId, Consumer, ConsumerHeight, Header, SetId, ValidatorSet, Vote};

/// A block's header, the votes for that block, and the validator set in which those votes are a
/// quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// The version of this layout.
    pub format: u32,
    /// The consumer chain.
    pub chain_id: ChainId,
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub block_hash: BlockHash,
    /// The block's header, which names its parent and the application's state.
    pub header: Header,
    /// The hash of `set`.
    pub set_id: SetId,
    /// The validators, their stake and their roots.
    pub set: ValidatorSet,
    /// The votes.
    pub votes: Vec<Vote>,
}

impl Proof {
    /// Checks everything, and returns the stake that signed. Only Bitcoin shows who has stake, so
    /// `trusted` must come from the verifier's own finality node, or one that it trusts.
    pub fn verify(&self, consumer: &Consumer, trusted: SetId) -> Result<u64, Refusal> {
        self.check_subject(consumer, trusted)?;
        self.check_votes(consumer)?;
        let keys = || self.votes.iter().map(|vote| vote.validator);
        let signed = self.set.stake_of(keys());
        let total = self.set.total_sat();
        let least = consumer.min_stake_sat;
        require!(
            self.set.is_quorum(consumer, keys()),
            NoQuorum,
            "{signed} of {total} sat signed; finality needs more than two thirds of at least {least}"
        );
        Ok(signed)
    }

    /// Checks that the proof is about the right chain, validator set and block.
    fn check_subject(&self, consumer: &Consumer, trusted: SetId) -> Result<(), Refusal> {
        let chain = &consumer.chain_id;
        let set = &self.set;
        require!(
            self.format == 1,
            FormatUnknown,
            "the proof has format {}; upgrade covenant",
            self.format
        );
        require!(
            self.chain_id == *chain,
            WrongChain,
            "the proof is for chain {}, not {chain}",
            self.chain_id
        );
        // Validators are found by binary search, and a key that is listed twice would count twice
        // in the total.
        let is_sorted = set.validators.is_sorted_by(|a, b| a.key < b.key);
        require!(
            set.id(chain) == trusted && self.set_id == trusted && is_sorted,
            SetMismatch,
            "the proof's validator set is not {trusted}"
        );
        require!(
            set.window == consumer.window(self.height),
            SetMismatch,
            "the validator set is for another window"
        );
        require!(
            self.header.hash() == self.block_hash && self.header.is_at(chain, self.height),
            HeaderMismatch,
            "the header is not that of block {} at height {}",
            self.block_hash,
            self.height
        );
        Ok(())
    }

    /// Checks that each vote is a validator's, for this block, with the nonce that its root fixes.
    fn check_votes(&self, consumer: &Consumer) -> Result<(), Refusal> {
        let set = &self.set;
        // This bounds the signatures that a proof can make its verifier check.
        require!(
            self.votes.len() <= set.validators.len(),
            Malformed,
            "the proof has more votes than validators"
        );
        for vote in &self.votes {
            require!(
                vote.height == self.height && vote.block_hash == self.block_hash,
                HeaderMismatch,
                "{} voted for another block",
                vote.validator
            );
            let weight = set.get(vote.validator);
            require!(
                weight.is_some(),
                ValidatorUnknown,
                "{} is not in the validator set",
                vote.validator
            );
            vote.clone()
                .verify(consumer, weight.and_then(|weight| weight.root))?;
        }
        Ok(())
    }
}
