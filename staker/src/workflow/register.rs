//! When to offer a bond to a finality node again, and what to do if that node refuses it.
//!
//! The node's client lives in a crate that depends on this one, so the caller makes the offers.

use std::time::{Duration, Instant};

use covenant_protocol::{Bond, Height, Refusal, Tag};

use super::Deadline;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The wait for a finality node to accept a bond.
#[derive(Debug)]
pub struct Registration {
    began: Instant,
    wait: Duration,
}

impl Registration {
    /// Begins a wait of at most `wait`. It refuses a bond that no node would ever accept.
    pub fn begin(bond: &Bond, wait: Duration) -> Result<Self, Refusal> {
        bond.check_slashable()?;
        Ok(Self {
            began: Instant::now(),
            wait,
        })
    }

    /// How long to pause before the next offer. `None` if `refusal` will not pass, or the time is
    /// up.
    pub fn retry_after(&self, refusal: &Refusal) -> Option<Duration> {
        let may_pass = matches!(
            refusal.tag,
            Tag::BondUnfunded | Tag::ChainUnknown | Tag::Busy
        );
        let has_time = self.began.elapsed() < self.wait;
        (may_pass && has_time).then_some(RETRY_INTERVAL)
    }

    /// The final refusal for a bond that a node calls unfunded although it had `read` the block of
    /// the `deadline` before it was asked. No wait can help then.
    pub fn too_late(
        refusal: &Refusal,
        deadline: Option<Deadline>,
        read: Option<Height>,
    ) -> Option<Refusal> {
        if refusal.tag != Tag::BondUnfunded {
            return None;
        }
        deadline?.check_funding(read?).err()
    }

    /// Whether the bond's status says what to do about `refusal`.
    pub fn is_explained_by_status(refusal: &Refusal) -> bool {
        matches!(
            refusal.tag,
            Tag::BondUnfunded | Tag::CommitteeRetired | Tag::RosterTooOld
        )
    }
}
