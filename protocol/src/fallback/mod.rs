//! Signing on Bitcoin: the records, their carriers, and the one fold from blocks to verdicts and
//! roster.

mod answerer;
mod block;
mod carrier;
mod challenge;
mod evidence;
mod excerpt;
mod fold;
mod ledger;
mod member;
mod needs;
mod record;
mod roster;
mod rules;
mod sieve;

#[doc(hidden)]
pub use answerer::{Answerer, Keeper};
pub use block::BlockDigest;
pub use carrier::{Assembler, Carrier};
pub use challenge::{Challenge, ChallengeState, Part, Posted, Verdict, Window};
pub use evidence::Evidence;
#[doc(hidden)]
pub use excerpt::{Cuts, Excerpt};
pub use fold::Fold;
pub use ledger::Ledger;
pub use member::ChainShare;
#[doc(hidden)]
pub use needs::{Needs, Omitted, Shape};
pub(crate) use record::RECORD_VERSION;
pub use record::Record;
pub use roster::Offence;
pub use rules::Rules;
#[doc(hidden)]
pub use sieve::{Sieve, Sifted, WalletView};

#[cfg(test)]
mod tests;
