//! What a finality node decides: which registrations count, and which blocks are final.
//!
//! The node reads its database and both chains, passes what it finds to these rules, and carries
//! out what they return. Time is given as a [`Duration`](std::time::Duration) since any fixed
//! moment.
//!
//! This module is for this workspace's own crates, and may change in any release.

mod alarm;
mod branch;
mod quorum;
mod registration;
mod submitter;

pub use self::alarm::StopAlarm;
pub use self::branch::{Branch, Fit, Update, Wanted};
pub use self::quorum::{Conflict, Mismatch, Quorum, Tally, dispute, tally};
pub use self::registration::{Claim, FundingCheck, examined, is_verdict};
pub use self::submitter::{ChainTip, MempoolAnswer, Submitter};
