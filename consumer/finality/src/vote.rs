//! A validator's signature on one consumer block.

use covenant_protocol::{IdentityKey, PublicKey, Refusal, Signature, Tag, require};
use serde::{Deserialize, Serialize};

use crate::hash::Domain;
use crate::{BlockHash, ChainId, Consumer, ConsumerHeight, TreeNode, contexts, eots};

/// A vote as it travels. Nothing in it is trusted before [`Vote::verify`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The version of this layout.
    pub format: u32,
    /// The consumer chain.
    pub chain_id: ChainId,
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub block_hash: BlockHash,
    /// The validator that signed.
    pub validator: PublicKey,
    /// A BIP-340 signature, whose nonce is the validator's for this height.
    pub signature: Signature,
    /// The siblings from that nonce's context up to the root.
    pub path: Vec<TreeNode>,
}

/// A vote that would reveal its key beside any other such vote at its height.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedVote(Vote);

impl std::ops::Deref for VerifiedVote {
    type Target = Vote;

    fn deref(&self) -> &Vote {
        &self.0
    }
}

/// The message that a vote signs.
pub(crate) fn message(chain: &ChainId, height: ConsumerHeight, block: BlockHash) -> [u8; 32] {
    Domain::Vote.hash(chain, &[&height.0.to_be_bytes(), &block.0])
}

impl Vote {
    fn message(&self) -> [u8; 32] {
        message(&self.chain_id, self.height, self.block_hash)
    }

    /// Checks that the validator signed this, with whatever nonce.
    pub fn check_signature(&self) -> Result<(), Refusal> {
        require!(
            self.format == 1,
            FormatUnknown,
            "the vote has format {}; upgrade covenant",
            self.format
        );
        require!(
            self.validator.verifies(self.message(), &self.signature),
            SignatureInvalid,
            "{} did not sign this block at this height",
            self.validator
        );
        Ok(())
    }

    /// The root that the vote's nonce and path lead to.
    pub fn root(&self) -> TreeNode {
        contexts::root_of(
            &self.chain_id,
            self.height,
            &eots::nonce_of(&self.signature),
            &self.path,
        )
    }

    /// Checks the vote against `root`, which is its validator's first confirmed one for its window.
    pub fn verify(
        self,
        consumer: &Consumer,
        root: Option<TreeNode>,
    ) -> Result<VerifiedVote, Refusal> {
        let height = self.height;
        let chain = &consumer.chain_id;
        require!(
            self.chain_id == *chain,
            WrongChain,
            "the vote is for chain {}, not {chain}",
            self.chain_id
        );
        require!(
            height >= consumer.first_height,
            HeightOutOfRange,
            "votes begin at height {}",
            consumer.first_height
        );
        self.check_signature()?;
        let window = consumer.window(height);
        require!(
            root.is_some(),
            RootUnconfirmed,
            "Bitcoin has no confirmed root of {} for window {window}",
            self.validator
        );
        require!(
            self.path.len() == usize::from(consumer.tree_depth) && root == Some(self.root()),
            ContextInvalid,
            "the vote's nonce is not the one that its validator's root holds for height {height}"
        );
        Ok(VerifiedVote(self))
    }

    /// The key that this vote and `other` reveal together.
    pub fn extract(&self, other: &Self) -> Result<IdentityKey, Refusal> {
        self.check_signature()?;
        other.check_signature()?;
        require!(
            self.validator == other.validator,
            NoDoubleVote,
            "the votes are of two validators"
        );
        require!(
            self.chain_id == other.chain_id,
            NoDoubleVote,
            "the votes are for two chains"
        );
        require!(
            self.height == other.height,
            NoDoubleVote,
            "the votes are at heights {} and {}",
            self.height,
            other.height
        );
        require!(
            self.block_hash != other.block_hash,
            NoDoubleVote,
            "both votes are for the same block"
        );
        let signed = [self, other].map(|vote| (vote.message(), &vote.signature));
        eots::extract(self.validator, signed).ok_or_else(|| {
            Refusal::new(
                Tag::NoDoubleVote,
                "the votes have different nonces, so one of them counts nowhere",
            )
        })
    }

    /// Encodes the vote compactly, without its chain id and its height.
    pub fn pack(&self) -> Vec<u8> {
        let mut bytes = [
            &self.block_hash.0[..],
            &self.validator.to_bytes(),
            &self.signature.0,
        ]
        .concat();
        bytes.extend(self.path.iter().flat_map(|node| node.0));
        bytes
    }

    /// Reads what [`Self::pack`] wrote.
    pub fn unpack(chain_id: &ChainId, height: ConsumerHeight, bytes: &[u8]) -> Option<Self> {
        let (&block_hash, bytes) = bytes.split_first_chunk()?;
        let (&validator, bytes) = bytes.split_first_chunk()?;
        let (&signature, bytes) = bytes.split_first_chunk()?;
        let (path, rest) = bytes.as_chunks();
        if !rest.is_empty() {
            return None;
        }
        Some(Self {
            format: 1,
            chain_id: chain_id.clone(),
            height,
            block_hash: BlockHash(block_hash),
            validator: PublicKey::from_bytes(validator).ok()?,
            signature: Signature(signature),
            path: path.iter().copied().map(TreeNode).collect(),
        })
    }
}
