//! The two off-chain rounds as state machines: they take events and the time, and say what to do.

mod coordinator;
mod early_releases;
mod signer;

pub use coordinator::{Coordination, Fault, Outcome};
pub use signer::{Entry, EntryState, Erasure, Moment, Signer, Step};

#[cfg(test)]
mod tests;
