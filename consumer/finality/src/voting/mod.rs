//! Whether a validator may vote, as two state machines without I/O.
//!
//! A second vote at one height gives the validator's key away, so each step towards a vote has a
//! type that only the step before it can make:
//!
//! 1. A [`Recovery`] learns from the finality nodes which votes are public already. Only a
//!    finished recovery gives a [`Voter`].
//! 2. The voter judges each block that the CometBFT node decides. Only the voter gives a
//!    [`Ballot`].
//! 3. The validator's log takes the ballot. In one transaction it checks the ballot against the
//!    height's earlier vote, signs it and stores it. The voter holds no key and never sees a
//!    signature, so a vote can leave the process only by being read back from the log.

mod recovery;
#[cfg(test)]
mod tests;
mod voter;

pub use self::recovery::{BadVotes, LogState, Recovery, Unrecovered, VoteQuery};
pub use self::voter::{Ballot, Conflict, DecidedBlock, Hold, Recorded, Step, Voter};
use crate::{ConsumerHeight, Stakes};

/// What a finality node says of itself. None of it is verified, and none of it can make a
/// validator sign twice.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NodeReport {
    /// The lowest height that is not final there. A watchtower has none.
    pub next_height: Option<ConsumerHeight>,
    /// The validators' stake, once the node has begun a chain with timestamps.
    pub stakes: Option<Stakes>,
}

impl NodeReport {
    /// Returns the stake by which to weigh the references in block `height`, if the node has come
    /// far enough to know it.
    pub fn stakes_at(&self, height: ConsumerHeight) -> Option<&Stakes> {
        let has_reached = self.next_height.is_some_and(|next| next >= height);
        self.stakes.as_ref().filter(|_| has_reached)
    }
}
