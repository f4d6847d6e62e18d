//! What a fold reads of a transaction, stated as data so that the rest need not be stored.
//!
//! Needs must follow only from what a stored index is bound to, such as the committee's id. They
//! must not depend on a fold's state, or on a setting that an operator can change.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bitcoin::ScriptBuf;

use super::record::{
    CHALLENGE, COMMITMENT, CONSUMER, PARTIALS, REJOIN, ROLL_CALL, ROLL_CALL_ANSWER,
};
use crate::Committee;

// The sizes of records, from the table in `docs/records.md`.
const COMMITMENT_BYTES: usize = 1 + 4 + 2 + 33 + 3 * 66 + 64;
const PARTIALS_BYTES: usize = 1 + 4 + 2 + 3 * 32;
const REJOIN_BYTES: usize = 1 + 2 + 32 + 64;
const ROLL_CALL_BYTES: usize = 1 + 32 + 4;
const ROLL_CALL_ANSWER_BYTES: usize = 1 + 4 + 2 + 64;

/// A challenge has fewer bytes than this besides its funding draft.
const CHALLENGE_OVERHEAD_BYTES: usize = 256;

/// Up to this size, a reader that lists everything keeps records that mean nothing to it.
const SMALL_RECORD_BYTES: usize = 512;

/// How much of a block was left out. A fold can read a block that lacks no more than it would leave
/// out itself.
// A chain index stores these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omitted {
    /// Every transaction that was kept is whole.
    Nothing = 0,
    /// What no fold of the same committee or consumer chain reads.
    Junk = 1,
    /// Also records that only an audit lists, such as a challenge that is too large to be valid.
    Void = 2,
}

/// The length and the first bytes that some kind of record has.
#[derive(Debug, Clone)]
pub struct Shape {
    /// `None` stands for any byte.
    head: Vec<Option<u8>>,
    bytes: RangeInclusive<usize>,
}

impl Shape {
    /// A consumer chain's record whose payload is `prefix` and at most `max_bytes` more.
    pub fn consumer(prefix: &[u8], max_bytes: usize) -> Self {
        let known = [CONSUMER].into_iter().chain(prefix.iter().copied());
        let head: Vec<_> = known.map(Some).collect();
        Self {
            bytes: head.len()..=head.len().saturating_add(max_bytes),
            head,
        }
    }

    fn fixed(kind: u8, bytes: usize) -> Self {
        Self {
            head: vec![Some(kind)],
            bytes: bytes..=bytes,
        }
    }

    fn challenge(committee: &Committee, max_bytes: usize) -> Self {
        // The fee height comes between the type and the committee's id.
        let mut head = vec![Some(CHALLENGE), None, None, None, None];
        head.extend(committee.id().0.map(Some));
        Self {
            bytes: head.len()..=max_bytes,
            head,
        }
    }

    fn roll_call(committee: &Committee) -> Self {
        let mut shape = Self::fixed(ROLL_CALL, ROLL_CALL_BYTES);
        shape.head.extend(committee.id().0.map(Some));
        shape
    }

    fn fits(&self, len: usize, begins_with: &[u8]) -> bool {
        let mut pairs = self.head.iter().zip(begins_with);
        self.bytes.contains(&len)
            && pairs.all(|(wanted, found)| wanted.is_none_or(|wanted| wanted == *found))
    }
}

/// The parts of transactions that can change a fold.
#[derive(Debug, Clone)]
pub struct Needs {
    shapes: Vec<Shape>,
    /// The scripts whose largest payment in a record's transaction counts.
    pub(super) payees: BTreeSet<ScriptBuf>,
    /// Whether inputs that may spend a bond count.
    pub(super) bond_spends: bool,
    omitted: Omitted,
}

impl Needs {
    /// The needs of a consumer chain's fold.
    pub fn of_consumer(shapes: Vec<Shape>, bond_spends: bool) -> Self {
        Self {
            shapes,
            payees: BTreeSet::new(),
            bond_spends,
            omitted: Omitted::Junk,
        }
    }

    /// What the verdicts of `committee` need.
    pub(super) fn of_verdicts(committee: &Committee) -> Self {
        let max_funding_bytes = usize::from(committee.terms().policy.max_funding_bytes);
        let mut shapes = vec![
            Shape::challenge(committee, max_funding_bytes + CHALLENGE_OVERHEAD_BYTES),
            Shape::fixed(COMMITMENT, COMMITMENT_BYTES),
            Shape::fixed(PARTIALS, PARTIALS_BYTES),
            Shape::fixed(REJOIN, REJOIN_BYTES),
        ];
        // The id covers the format.
        if committee.roll_call_rules().is_some() {
            shapes.push(Shape::roll_call(committee));
            shapes.push(Shape::fixed(ROLL_CALL_ANSWER, ROLL_CALL_ANSWER_BYTES));
        }
        let members = committee.members().iter();
        Self {
            shapes,
            payees: members
                .map(|member| member.identity.wallet_script())
                .collect(),
            bond_spends: false,
            omitted: Omitted::Void,
        }
    }

    /// What an audit of `committee` needs, which lists void challenges of any size.
    pub(super) fn of_audit(committee: &Committee) -> Self {
        let mut needs = Self::of_verdicts(committee);
        needs.shapes.push(Shape::challenge(committee, usize::MAX));
        // A program may look up any ordinary record, and what it cost, in an auditor's index.
        needs.shapes.push(Shape {
            head: Vec::new(),
            bytes: 1..=SMALL_RECORD_BYTES,
        });
        needs.omitted = Omitted::Junk;
        needs
    }

    /// The most that a block may lack for these needs to be met.
    pub fn omitted(&self) -> Omitted {
        self.omitted
    }

    /// Whether a record of `len` bytes that begins with these may count.
    pub(super) fn admits(&self, len: usize, begins_with: &[u8]) -> bool {
        self.shapes.iter().any(|shape| shape.fits(len, begins_with))
    }
}
