//! Which blocks have a quorum, and which block is final on a chain without timestamps.

use std::collections::BTreeMap;
use std::fmt;

use covenant_protocol::PublicKey;

use crate::{BlockHash, Consumer, ConsumerHeight, Header, ValidatorSet, Vote};

/// Returns the blocks for which `votes` hold a quorum. The votes are of one height, and their
/// signatures are checked.
pub(super) fn quorums<'a>(
    consumer: &Consumer,
    set: &ValidatorSet,
    votes: impl IntoIterator<Item = &'a Vote>,
) -> Vec<BlockHash> {
    let mut by_block = BTreeMap::<_, Vec<_>>::new();
    for vote in votes {
        by_block.entry(vote.block_hash).or_default().push(vote);
    }
    by_block.retain(|_, votes| {
        let voters = votes.iter().map(|vote| vote.validator);
        // A deep reorg may have changed a root since the vote was taken, so the roots are checked
        // again. That costs a Merkle path for each vote, and is done only once there are enough of
        // them.
        let rooted = votes.iter().filter(|vote| set.has_root_of(vote));
        set.is_quorum(consumer, voters)
            && set.is_quorum(consumer, rooted.map(|vote| vote.validator))
    });
    by_block.into_keys().collect()
}

/// What the votes at the lowest height that is not final call for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tally {
    /// No block has enough votes yet.
    Open,
    /// One block has. It is final if its header passes [`Quorum::check_header`].
    Quorum(Quorum),
    /// Two blocks have, so the node halts for good.
    Conflict(Conflict),
}

/// Counts the votes at `height`. `is_exposed` tells whether a validator's private key is public.
pub fn tally(
    consumer: &Consumer,
    set: &ValidatorSet,
    height: ConsumerHeight,
    votes: &[Vote],
    is_exposed: impl Fn(PublicKey) -> bool,
) -> Tally {
    // A second quorum always exposes some of its voters, so their votes must count here.
    let block_hash = match quorums(consumer, set, votes)[..] {
        [] => return Tally::Open,
        [only] => only,
        [first, second, ..] => {
            let blocks = [first, second];
            return Tally::Conflict(Conflict { height, blocks });
        }
    };
    // Anyone can vote with an exposed key, so such a vote finalises nothing. The key's stake stays
    // in the total until it is burned.
    let is_sound = |vote: &&Vote| !is_exposed(vote.validator);
    let has_unsound_votes = !votes.iter().all(|vote| is_sound(&vote));
    if has_unsound_votes && quorums(consumer, set, votes.iter().filter(is_sound)).is_empty() {
        return Tally::Open;
    }
    Tally::Quorum(Quorum { height, block_hash })
}

/// Looks for a quorum against a block that is final already. `set` is the one that made the block
/// final.
pub fn dispute(
    consumer: &Consumer,
    set: &ValidatorSet,
    final_header: &Header,
    votes: &[Vote],
) -> Option<Conflict> {
    // The final block's own votes may have been deleted, so they are not counted again.
    let final_hash = final_header.hash();
    let rival = quorums(consumer, set, votes)
        .into_iter()
        .find(|&block| block != final_hash)?;
    Some(Conflict {
        height: final_header.height(),
        blocks: [final_hash, rival],
    })
}

/// The only block with a quorum at its height.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quorum {
    /// The block's height.
    pub height: ConsumerHeight,
    /// The block's hash.
    pub block_hash: BlockHash,
}

impl Quorum {
    /// Checks that the CometBFT node's `header` is this block's, and that it follows the `latest`
    /// final block. The parent of a node's first block is taken on trust.
    pub fn check_header(self, header: &Header, latest: Option<BlockHash>) -> Result<(), Mismatch> {
        let found = header.hash();
        if found != self.block_hash {
            return Err(Mismatch::OtherBlock(self, found));
        }
        if latest.is_some() && header.parent() != latest {
            return Err(Mismatch::OtherParent(self));
        }
        Ok(())
    }
}

impl fmt::Display for Quorum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { height, block_hash } = self;
        write!(f, "block {block_hash} has a quorum at height {height}")
    }
}

/// Why a block with a quorum is not final.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mismatch {
    /// The CometBFT node has this other block at that height.
    OtherBlock(Quorum, BlockHash),
    /// The block does not follow the latest final block.
    OtherParent(Quorum),
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherBlock(quorum, found) => {
                write!(f, "{quorum}, and the CometBFT node has {found} there")
            }
            Self::OtherParent(quorum) => {
                write!(f, "{quorum}, and its parent is not the final block")
            }
        }
    }
}

impl std::error::Error for Mismatch {}

/// Two blocks with a quorum at one height.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Conflict {
    /// Their height.
    pub height: ConsumerHeight,
    /// Their hashes. If one of them is final, it comes first.
    pub blocks: [BlockHash; 2],
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second] = self.blocks;
        let height = self.height;
        write!(
            f,
            "blocks {first} and {second} both have a quorum at height {height}"
        )
    }
}
