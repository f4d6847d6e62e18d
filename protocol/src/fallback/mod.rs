//! Signing on Bitcoin: the records, their carriers, and the one fold from blocks to verdicts and
//! roster.

mod answerer;
mod block;
mod carrier;
mod challenge;
mod evidence;
mod fold;
mod ledger;
mod member;
mod record;
mod roster;
mod rules;

#[doc(hidden)]
pub use answerer::{Answerer, Keeper};
pub use block::BlockDigest;
pub use carrier::{Assembler, Carrier};
pub use challenge::{Challenge, ChallengeState, Part, Posted, Verdict, Window};
pub use evidence::Evidence;
pub use fold::Fold;
pub use ledger::Ledger;
pub use member::ChainShare;
pub(crate) use record::RECORD_VERSION;
pub use record::Record;
pub use roster::Offence;
pub use rules::Rules;

#[cfg(test)]
mod tests;
