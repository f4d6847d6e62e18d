//! Signing on Bitcoin: the records, their carriers, and the one fold from blocks to verdicts and
//! roster.

mod answerer;
mod block;
mod carrier;
mod challenge;
mod evidence;
mod excerpt;
mod exclusion;
mod fold;
mod keeper;
mod ledger;
mod member;
mod needs;
mod peril;
mod record;
mod roll_call;
mod roster;
mod rules;
mod sieve;

#[doc(hidden)]
pub use answerer::{Alarm, Answerer, Conduct, DueAnswer, DueRejoin};
pub use block::BlockDigest;
pub use carrier::{Assembler, Carrier};
pub use challenge::{Challenge, ChallengeState, Part, Posted, Verdict, Window};
pub use evidence::Evidence;
#[doc(hidden)]
pub use excerpt::{Cuts, Excerpt};
pub use exclusion::{ExcludedBy, Exclusion};
pub use fold::Fold;
#[doc(hidden)]
pub use keeper::{Keeper, KeptCopy};
pub use ledger::Ledger;
pub use member::ChainShare;
#[doc(hidden)]
pub use needs::{Needs, Omitted, Shape};
#[doc(hidden)]
pub use peril::{Peril, Summons, late_blocks};
pub use record::Record;
pub use roll_call::RollCall;
pub use roster::Offence;
pub use rules::{RollCallRules, Rules};
#[doc(hidden)]
pub use sieve::{Sieve, Sifted, WalletView};

#[cfg(test)]
mod tests;
