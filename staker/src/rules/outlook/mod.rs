//! Whether a bond is, or can still become, stake: its status, held against its deadline.

use bitcoin::absolute::LockTime;
use bitcoin::{OutPoint, Transaction};
use covenant_protocol::{Bond, Height, Refusal};

use super::deadline::Deadline;
use super::status::{Place, Status};

/// Bitcoin aims for a block in this many seconds.
const BLOCK_SECONDS: u64 = 600;

/// At that pace, one gap in 65 million is this long. So a tip of this age is taken to be stale.
const STALE_TIP_SECONDS: u64 = 3 * 3_600;

/// A bond's deadline, and how the bond stands by it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outlook {
    /// The earliest deadline that is known.
    pub deadline: Option<Deadline>,
    /// Whether the bond is, or can become, stake.
    pub prospect: Prospect,
}

/// Whether a bond is, or can become, stake.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Prospect {
    /// It is unfunded, and nothing stands against funding it.
    Fundable,
    /// It is a delegation that lacks only its owner's signatures.
    NeedsPresigning,
    /// It is unfunded, and a transaction in the mempool spends a coin of its funding.
    Contested,
    /// It is unfunded, and its deadline has passed.
    Expired,
    /// Its package does not verify, whenever it is funded.
    Invalid(Refusal),
    /// It cannot be told.
    Unknown(Doubt),
    /// Its funding is in the mempool, and can still be in time.
    Waiting,
    /// Its funding is in the mempool, and its deadline has passed.
    WaitingLate,
    /// It is bonded, and was funded in time.
    InTime,
    /// It is bonded, and no stake, since it was funded after its deadline.
    Late,
    /// It is voided, or has left the bond or its lock, so that no deadline matters.
    Ended,
}

/// Why a bond's prospect cannot be told.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Doubt {
    /// The file of its committee is not at hand.
    NoCommittee,
    /// Its package lacks members, and the node could not show why. This is the error's text.
    RosterUnchecked(String),
    /// The node knows nothing of this coin of the funding.
    MissingCoin(OutPoint),
    /// The node lacks blocks, and the deadline may be among them.
    NodeBehind,
    /// The funding's `nLockTime` is this height, which the node's chain has not reached.
    NotFinal(Height),
}

/// What the committee's file, and its ledger if need be, say of a package apart from time.
#[derive(Debug, Clone)]
pub(crate) enum Review {
    Passed,
    Failed(Refusal),
    Open(Doubt),
}

/// What is known of a bond besides its status.
#[derive(Debug, Clone)]
pub(crate) struct Findings {
    pub(crate) deadline: Option<Deadline>,
    pub(crate) review: Review,
    /// Where the chain probably is, which is further than the node if that is behind.
    pub(crate) likely_tip: Height,
}

impl Outlook {
    /// The outlook without the committee's file. It is never [`Prospect::Fundable`].
    pub fn unchecked(bond: &Bond, status: &Status) -> Self {
        let findings = Findings {
            deadline: Deadline::offline(bond.package(), None, None),
            review: Review::Open(Doubt::NoCommittee),
            likely_tip: status.height,
        };
        Self::judge(bond, status, findings)
    }

    pub(crate) fn judge(bond: &Bond, status: &Status, findings: Findings) -> Self {
        let deadline = findings.deadline;
        let prospect = match status.state {
            Place::Unfunded => unfunded(bond, status, findings),
            Place::InMempool if findings.has_passed(status.height) => Prospect::WaitingLate,
            Place::InMempool => reviewed(bond, findings.review, Prospect::Waiting),
            Place::Bonded => bonded(bond, status, findings),
            _ => Prospect::Ended,
        };
        Self { deadline, prospect }
    }

    /// Whether the prospect of a bond with `status` depends on a review of its package.
    pub(crate) fn needs_review(status: &Status) -> bool {
        matches!(
            status.state,
            Place::Unfunded | Place::InMempool | Place::Bonded
        )
    }

    /// A few words for a table, if there is anything to remark.
    pub fn summary(&self) -> Option<String> {
        let by = |words: &str| Some(format!("{words} by block {}", self.deadline?.height));
        let words = match &self.prospect {
            Prospect::Fundable => return by("fund"),
            Prospect::Waiting => return by("must confirm"),
            Prospect::InTime | Prospect::Ended => return None,
            Prospect::NeedsPresigning => "needs `bond presign`",
            Prospect::Contested => "do not fund: its coin is being spent",
            Prospect::Expired => "do not fund: too late",
            Prospect::Invalid(_) => "does not verify",
            Prospect::Unknown(Doubt::NoCommittee) => "unchecked without --committee",
            Prospect::Unknown(_) => "in doubt: see `bond status`",
            Prospect::WaitingLate => "too late to be stake",
            Prospect::Late => "no stake: funded late",
        };
        Some(words.to_owned())
    }
}

impl Prospect {
    /// The name by which programs know it.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Fundable => "fundable",
            Self::NeedsPresigning => "needs_presigning",
            Self::Contested => "contested",
            Self::Expired => "expired",
            Self::Invalid(_) => "invalid",
            Self::Unknown(_) => "unknown",
            Self::Waiting => "waiting",
            Self::WaitingLate => "waiting_late",
            Self::InTime => "in_time",
            Self::Late => "late",
            Self::Ended => "ended",
        }
    }

    /// The tag of what makes it invalid or unknown.
    pub fn reason(&self) -> Option<&'static str> {
        match self {
            Self::Invalid(refusal) => Some(refusal.tag.as_str()),
            Self::Unknown(Doubt::NoCommittee) => Some("no-committee"),
            Self::Unknown(Doubt::RosterUnchecked(_)) => Some("roster-unchecked"),
            Self::Unknown(Doubt::MissingCoin(_)) => Some("missing-coin"),
            Self::Unknown(Doubt::NodeBehind) => Some("node-behind"),
            Self::Unknown(Doubt::NotFinal(_)) => Some("not-final"),
            _ => None,
        }
    }
}

impl Findings {
    fn has_passed(&self, tip: Height) -> bool {
        self.deadline
            .is_some_and(|deadline| deadline.has_passed(tip))
    }
}

/// What is certain to stop the bond comes first, and then what may.
fn unfunded(bond: &Bond, status: &Status, findings: Findings) -> Prospect {
    if findings.has_passed(status.height) {
        return Prospect::Expired;
    }
    if let Review::Failed(refusal) = findings.review {
        return Prospect::Invalid(refusal);
    }
    if status.waiting.is_some() {
        return Prospect::Contested;
    }
    if let Some(coin) = status.missing_coin {
        return Prospect::Unknown(Doubt::MissingCoin(coin));
    }
    if findings.has_passed(findings.likely_tip) {
        return Prospect::Unknown(Doubt::NodeBehind);
    }
    if let Some(height) = lock_height(bond.contract().funding())
        && height > status.height
    {
        return Prospect::Unknown(Doubt::NotFinal(height));
    }
    reviewed(bond, findings.review, Prospect::Fundable)
}

fn bonded(bond: &Bond, status: &Status, findings: Findings) -> Prospect {
    let funded = status.since_height.unwrap_or(status.height);
    match findings.deadline {
        Some(deadline) if funded > deadline.height => Prospect::Late,
        _ => reviewed(bond, findings.review, Prospect::InTime),
    }
}

/// Returns `hoped` if the package itself is in order.
fn reviewed(bond: &Bond, review: Review, hoped: Prospect) -> Prospect {
    match review {
        Review::Failed(refusal) => Prospect::Invalid(refusal),
        // This is known without the committee's file.
        _ if bond.check_slashable().is_err() => Prospect::NeedsPresigning,
        Review::Open(doubt) => Prospect::Unknown(doubt),
        Review::Passed => hoped,
    }
}

/// The height that the chain must have before a mempool takes `tx`.
pub(super) fn lock_height(tx: &Transaction) -> Option<Height> {
    match tx.lock_time {
        LockTime::Blocks(height) if tx.is_lock_time_enabled() => {
            Some(Height(height.to_consensus_u32()))
        }
        _ => None,
    }
}

/// Where the chain probably is, by a node that has `blocks` and `headers`. The age of its last block
/// is given on a network whose blocks come at Bitcoin's pace.
pub(crate) fn likely_tip(blocks: Height, headers: Height, tip_age_seconds: Option<u64>) -> Height {
    // A node without peers has no headers either, and only the clock shows that it is behind.
    let stale_seconds = tip_age_seconds.filter(|&age| age >= STALE_TIP_SECONDS);
    let missed = stale_seconds.unwrap_or(0) / BLOCK_SECONDS;
    let by_clock = blocks.plus(u32::try_from(missed).unwrap_or(u32::MAX));
    by_clock.max(headers)
}

#[cfg(test)]
mod tests;
