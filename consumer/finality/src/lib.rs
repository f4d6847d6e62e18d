//! The rules of the finality gadget, with no I/O, clock or randomness: votes that reveal their key
//! when they conflict, the roots that bind their nonces, stake, proofs of finality, and timestamps.
//!
//! # Example
//!
//! A validator that votes for two blocks at one height gives away its private key.
//!
//! ```
//! use bitcoin::Network;
//! use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ContextTree};
//! use covenant_protocol::{Height, IdentityKey};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut consumer = Consumer::new("example-1".parse()?, Network::Regtest, Height(100));
//! consumer.tree_depth = 4;
//! consumer.check()?;
//!
//! // The tree fixes one nonce for each height of a window. The validator posts its root on Bitcoin.
//! let key = IdentityKey::from_bytes(&[1; 32]).ok_or("not a private key")?;
//! let height = ConsumerHeight(7);
//! let tree = ContextTree::new(&consumer, &key, consumer.window(height));
//!
//! let first = tree.vote(&key, height, BlockHash([1; 32])).ok_or("wrong tree")?;
//! let first = first.verify(&consumer, Some(tree.root()))?;
//!
//! let second = tree.vote(&key, height, BlockHash([2; 32])).ok_or("wrong tree")?;
//! let leaked = first.extract(&second)?;
//! assert_eq!(leaked.public(), key.public());
//! # Ok(())
//! # }
//! ```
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
#[doc(hidden)]
pub mod rules;
mod stake;
pub mod timestamping;
mod vote;
#[doc(hidden)]
pub mod voting;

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
