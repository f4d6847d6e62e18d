//! The paper's timestamping protocol: a validator set that changes by periods, and a fork choice
//! that Bitcoin decides.

mod board;
mod choice;
mod client;
mod content;
mod endorsement;
mod schedule;
mod stop;
#[cfg(feature = "take-out")]
mod take_out;
mod timestamp;
mod tree;

pub(crate) use self::board::Board;
pub use self::client::{Client, Output, Standing};
pub use self::content::{Content, Reference, Registration};
pub(crate) use self::endorsement::PostedKey;
pub use self::endorsement::{Endorsement, Endorser};
pub use self::schedule::{Delays, FundedBond, Period, Schedule};
pub use self::stop::{Sighting, Stop};
#[cfg(feature = "take-out")]
#[doc(hidden)]
pub use self::take_out::Rule;
pub use self::timestamp::Timestamp;
pub use self::tree::{Anchor, Candidate, Term};
