//! The last block in which a bond's funding makes it stake, and the checks that follow from it.
//!
//! Three things set such a block: the committee's end, the age of the roster of a package that
//! lacks members, and a lock to a height. The earliest holds.

use std::fmt;

use covenant_protocol::api::time_of_blocks;
use covenant_protocol::{
    Attempt, Committee, Height, Lock, Package, Refusal, Request, Tag, VerifiedPackage, require,
};
use serde::Serialize;

use super::Order;
use super::warning::Warning;

/// With no more blocks left than this, an ordinary fee rate may miss the deadline. It is also more
/// than a node can lag before it is called behind.
const NEAR_BLOCKS: u32 = 12;

/// The last block in which a bond's funding makes it count as stake.
///
/// Deadlines are ordered by height, so the least of several is the one that holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Deadline {
    /// That block.
    pub height: Height,
    /// What sets it.
    pub cause: DeadlineCause,
}

/// What sets a deadline. Of two causes for one block, the one that is listed first is named.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DeadlineCause {
    /// The committee is retired.
    CommitteeEnd,
    /// The package lacks members, and rests on a roster that ages.
    RosterAge,
    /// The bond is locked to a height, and less than its unbonding delay would be left.
    LockEnd,
    /// The staker's file has a note from when the package was verified.
    Noted,
}

impl fmt::Display for DeadlineCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CommitteeEnd => "the committee is retired",
            Self::RosterAge => "the package lacks members",
            Self::LockEnd => "it stops counting there, one unbonding delay before its lock ends",
            Self::Noted => "noted in the package file",
        })
    }
}

impl Deadline {
    /// The deadline of a verified package, if it has one.
    pub fn of_verified(package: &VerifiedPackage) -> Option<Self> {
        // A verified package does not say whether its committee's end came before its roster's.
        // The words for the roster are true in both cases.
        let cause = if package.excluded().is_empty() {
            DeadlineCause::CommitteeEnd
        } else {
            DeadlineCause::RosterAge
        };
        let verified = package.fund_by().map(|height| Self { height, cause });
        let request = package.bond().contract().request();
        Self::earliest([verified, Self::of_request(request)])
    }

    /// The earliest deadline that needs no node: by the package's terms, by its own `committee` if
    /// that is at hand, and by the height that its file has `noted`.
    pub(crate) fn offline(
        package: &Package,
        committee: Option<&Committee>,
        noted: Option<Height>,
    ) -> Option<Self> {
        let noted = noted.map(|height| Self {
            height,
            cause: DeadlineCause::Noted,
        });
        Self::earliest([
            committee.and_then(Self::of_committee),
            committee.and_then(|committee| Self::of_named_roster(package, committee)),
            Self::of_request(&package.request),
            noted,
        ])
    }

    /// Whether only the committee's ledger has the block of the roster on which `package` rests.
    pub fn needs_ledger(package: &Package, committee: &Committee) -> bool {
        matches!(package.attempt, Attempt::OnChain { .. }) && lacks_members(package, committee)
    }

    /// The deadline that any package for `order` will have at the latest.
    pub(crate) fn of_order(order: &Order, committee: &Committee) -> Option<Self> {
        let lock = Self::of_lock(order.lock, unbonding_blocks(order, committee));
        Self::earliest([Self::of_committee(committee), lock])
    }

    pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        deadlines.into_iter().flatten().min()
    }

    fn of_committee(committee: &Committee) -> Option<Self> {
        Some(Self {
            height: committee.end_height()?,
            cause: DeadlineCause::CommitteeEnd,
        })
    }

    /// An off-chain attempt names its roster's block. That of a challenge is in the ledger alone.
    fn of_named_roster(package: &Package, committee: &Committee) -> Option<Self> {
        let Attempt::OffChain { as_of, .. } = package.attempt else {
            return None;
        };
        let roster = as_of.filter(|_| lacks_members(package, committee))?;
        Some(Self {
            height: roster.height.plus(committee.terms().policy.max_roster_age),
            cause: DeadlineCause::RosterAge,
        })
    }

    fn of_request(request: &Request) -> Option<Self> {
        Self::of_lock(request.lock, request.unbonding_blocks)
    }

    /// A finality node counts a bond only while its unbonding delay or more is left on its lock.
    /// The policy's shortest lock sets no deadline: it is checked only when a bond is requested.
    fn of_lock(lock: Lock, unbonding_blocks: u16) -> Option<Self> {
        let Lock::Until(end) = lock else {
            return None;
        };
        Some(Self {
            height: end.minus(unbonding_blocks),
            cause: DeadlineCause::LockEnd,
        })
    }

    /// How many blocks after `tip` can still hold the funding.
    pub fn blocks_left(self, tip: Height) -> u32 {
        self.height.since(tip)
    }

    /// Whether a funding that is in no block up to `tip` comes too late.
    pub fn has_passed(self, tip: Height) -> bool {
        self.blocks_left(tip) == 0
    }

    /// Whether the deadline is still ahead, and only a few blocks away.
    pub fn is_near(self, tip: Height) -> bool {
        (1..=NEAR_BLOCKS).contains(&self.blocks_left(tip))
    }

    /// The blocks that are left after `tip`, and about how long they take.
    pub fn time_left(self, tip: Height) -> String {
        match self.blocks_left(tip) {
            0 => "no block is left".to_owned(),
            1 => format!("1 block is left, {}", time_of_blocks(1)),
            blocks => format!("{blocks} blocks are left, {}", time_of_blocks(blocks)),
        }
    }

    /// Refuses a funding that is in no block up to `tip`, if it can no longer be in time.
    pub(crate) fn check_funding(self, tip: Height) -> Result<(), Refusal> {
        if !self.has_passed(tip) {
            return Ok(());
        }
        Err(self.refusal(format_args!("the chain is at block {tip}. {DO_NOT_FUND}")))
    }

    /// Refuses a request whose package cannot exist before the chain is at `signed_at`, if that is
    /// too late to fund it.
    pub(crate) fn check_request(self, signed_at: Height) -> Result<(), Refusal> {
        if !self.has_passed(signed_at) {
            return Ok(());
        }
        let remedy = match self.cause {
            DeadlineCause::LockEnd => "give a later --lock-until, or fewer --unbonding-blocks",
            _ => "ask its successor",
        };
        let first = signed_at.next();
        Err(self.refusal(format_args!(
            "it could not be funded before block {first}; {remedy}"
        )))
    }

    /// Refuses a funding that is in no block up to `tip`, if its file has `noted` a deadline that has
    /// passed although the package verifies. The committee file is then an older one than the file
    /// that the note came from.
    pub(crate) fn check_note(noted: Height, tip: Height) -> Result<(), Refusal> {
        require!(
            tip < noted,
            CommitteeRetired,
            "the package file notes that the bond had to be funded by block {noted}, and the chain \
             is at block {tip}; your committee file may predate its committee's retirement. Do not \
             send the funding. Only if the note is wrong, delete `fund_by_height` from the file"
        );
        Ok(())
    }

    fn refusal(self, rest: fmt::Arguments<'_>) -> Refusal {
        let tag = match self.cause {
            DeadlineCause::CommitteeEnd => Tag::CommitteeRetired,
            DeadlineCause::RosterAge | DeadlineCause::Noted => Tag::RosterTooOld,
            DeadlineCause::LockEnd => Tag::LockTooShort,
        };
        let message = format!("the bond counts as stake only if funded by {self}, and {rest}");
        Refusal::new(tag, message)
    }

    /// The warning for a funding that is in no block up to `tip`, if few blocks are left.
    pub(crate) fn warning(self, tip: Height) -> Option<DeadlineWarning> {
        self.is_near(tip).then_some(DeadlineWarning::Near {
            deadline: self,
            tip,
        })
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {} ({})", self.height, self.cause)
    }
}

/// What follows a refusal of a package whose funding is in no block.
pub(crate) const DO_NOT_FUND: &str =
    "Do not send its funding; `covenant bond status` says what to do instead";

pub(crate) fn lacks_members(package: &Package, committee: &Committee) -> bool {
    package.members.len() < committee.members().len()
}

fn unbonding_blocks(order: &Order, committee: &Committee) -> u16 {
    let shortest = committee.terms().policy.min_unbonding_blocks;
    order.unbonding_blocks.unwrap_or(shortest)
}

/// Refuses to post a challenge at `tip` whose package would come too late to be funded.
pub(crate) fn check_challenge(
    request: &Request,
    committee: &Committee,
    tip: Height,
) -> Result<(), Refusal> {
    let limits = [
        Deadline::of_committee(committee),
        Deadline::of_request(request),
    ];
    let Some(deadline) = Deadline::earliest(limits) else {
        return Ok(());
    };
    // At best the next block holds the challenge, and all sign in their window's first block.
    let rules = &committee.terms().fallback;
    let commit_end = tip.next().plus(rules.commit_blocks);
    deadline.check_request(commit_end.plus(rules.settling_blocks()).next())
}

/// The warning for an order whose relative lock is too short ever to count, whenever it is funded.
pub(crate) fn lock_warning(order: &Order, committee: &Committee) -> Option<DeadlineWarning> {
    let Lock::Blocks(lock_blocks) = order.lock else {
        return None;
    };
    let unbonding_blocks = unbonding_blocks(order, committee);
    // The funding's own block is the first of the lock.
    (lock_blocks <= unbonding_blocks).then_some(DeadlineWarning::NeverStake {
        lock_blocks,
        unbonding_blocks,
    })
}

/// A reason why a bond may not become stake.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DeadlineWarning {
    Near {
        deadline: Deadline,
        tip: Height,
    },
    NeverStake {
        lock_blocks: u16,
        unbonding_blocks: u16,
    },
}

impl fmt::Display for DeadlineWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Near { deadline, tip } => write!(
                f,
                "The funding must confirm by {deadline}: {}. If it confirms later, the coins are \
                 locked and never count as stake. `covenant bond bump` lifts a funding that waits.",
                deadline.time_left(tip)
            ),
            Self::NeverStake {
                lock_blocks,
                unbonding_blocks,
            } => write!(
                f,
                "No finality node will count this bond: its lock of {lock_blocks} blocks does not \
                 outlast its unbonding delay of {unbonding_blocks}. Give more --lock-blocks."
            ),
        }
    }
}

impl Warning for DeadlineWarning {
    fn tag(&self) -> &'static str {
        match self {
            Self::Near { .. } => "deadline-near",
            Self::NeverStake { .. } => "never-stake",
        }
    }
}

#[cfg(test)]
mod tests;
