//! The rules of the finality gadget, with no I/O, clock or randomness: votes that reveal their key when they
//! conflict, the roots that bind their nonces, stake, proofs of finality, and timestamps.
//!
//! # How misuse loses money
//!
//! - Calling [`ContextTree::vote`] for two blocks at one height. Anyone who sees both votes has the key, and
//!   can burn all its bonds. Record the height and the block durably first.
//! - Giving two chains one chain id while one key validates both.
//! - Counting a vote that has not passed [`Vote::verify`]. With another nonce, a second vote reveals nothing.

mod block;
mod consumer;
mod contexts;
mod eots;
mod evidence;
mod hash;
mod proof;
mod registry;
mod stake;
pub mod timestamping;
mod vote;

#[cfg(test)]
mod tests;

pub use block::{BlockHash, ChainId, ConsumerHeight, Header};
pub use consumer::{Consumer, Listed};
pub use contexts::{ContextTree, TreeNode, Window};
pub use evidence::{Ending, Evidence};
pub use proof::Proof;
pub use registry::Registry;
pub use stake::{Holding, Place, SetId, Stakes, ValidatorSet, Weight};
pub use vote::{VerifiedVote, Vote};
