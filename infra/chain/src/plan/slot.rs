//! The places in a post's chain at which the next transaction could be signed, best first.
//!
//! There are three ways to raise a fee:
//!
//! - **Replace the last piece** (RBF), which pays for its ancestors (CPFP). That is the cheapest.
//!   But each peer judges each piece alone, so it is of no use if peers refuse an earlier piece.
//! - **Rebuild** the chain from its first unconfirmed piece, so that every piece pays the rate. The
//!   new first piece must pay the fees of the whole old chain, so this is done only now and then.
//! - **Add a child** to the last piece's change. A challenge pays others, who can pin it by
//!   spending those payments in large transactions. A replacement must outbid all of them, and a
//!   child need not.

use bitcoin::{Amount, FeeRate, Weight};

use super::job::{Job, Piece};
use super::progress::Progress;
use crate::fees::{Paid, Rival};

/// The chain is rebuilt when the bid has reached this many times what its cheapest parent pays. No
/// node tells what its peers refuse, so a rising bid is the only sign that they may have.
const REBUILD_FACTOR: u64 = 3;

/// Core 28 to 30 let a transaction and its descendants number this many. Core 31 allows more. The
/// carve-out for one more child is gone in 31, and a second member could use it up before that.
pub(super) const MAX_FAMILY: usize = 25;

/// Every version limits the size of those transactions to this.
const MAX_FAMILY_VBYTES: u64 = 101_000;

/// The size of a child with two inputs.
const CHILD_VBYTES: u64 = 169;

/// What the transaction for a slot does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Move {
    /// It follows the pieces that are out, and displaces nothing in the node's mempool.
    Extend,
    /// It replaces the last piece that is out.
    ReplaceLast,
    /// It replaces a run of pieces which the node or its peers hold, and the rest follow it anew.
    Rebuild,
    /// It carries nothing, and pays for the whole record.
    Child,
}

/// A place for the next transaction.
#[derive(Debug)]
pub(super) struct Slot<'a> {
    pub(super) kind: Move,
    /// The pieces before it, which stay.
    pub(super) kept: &'a [Piece],
    /// The job's transactions from this place on, whose coins it spends again, so that only one
    /// version can confirm.
    pub(super) earlier: Vec<&'a Piece>,
    /// The fees of what others have built on those.
    others_fee: Amount,
    /// The lowest rate for which this slot is worth its cost.
    pub(super) least: FeeRate,
}

impl<'a> Slot<'a> {
    /// The slots for `job`. At any one rate, an earlier slot is better than a later one.
    pub(super) fn all(job: &'a Job, progress: &'a Progress) -> Vec<Self> {
        let mut slots = Vec::from_iter(Self::rebuild(progress));
        if progress.can_grow() {
            slots.extend(Self::outbid_dropped(job, progress));
            let newest = job.versions_after(progress.pieces.last()).next_back();
            slots.push(Self::after_all(Move::Extend, progress, newest));
            return slots;
        }
        let last = Self::replacing(Move::ReplaceLast, progress, progress.pieces.len() - 1);
        let is_pinned = !job.post.outputs.is_empty() && progress.descendants.count > 0;
        if !is_pinned || !progress.is_complete() {
            slots.push(last);
            return slots;
        }
        let child = Self::after_all(Move::Child, progress, progress.child.as_ref());
        if has_room_for_child(progress) {
            slots.extend([child, last]);
        } else {
            // Some versions of Core may still take the child, which beats not raising at all.
            slots.extend([last, child]);
        }
        slots
    }

    fn after_all(
        kind: Move,
        progress: &'a Progress,
        earlier: impl IntoIterator<Item = &'a Piece>,
    ) -> Self {
        Self {
            kind,
            kept: &progress.pieces,
            earlier: earlier.into_iter().collect(),
            others_fee: Amount::ZERO,
            least: FeeRate::ZERO,
        }
    }

    /// The slot of the piece at `position`, which is in the mempool.
    fn replacing(kind: Move, progress: &'a Progress, position: usize) -> Self {
        let (kept, evicted) = progress.pieces.split_at(position);
        Self {
            kind,
            kept,
            earlier: evicted.iter().chain(&progress.child).collect(),
            others_fee: progress.others_fee(),
            least: FeeRate::ZERO,
        }
    }

    /// The slot of the first unconfirmed piece, if some piece depends on a later one's fee.
    fn rebuild(progress: &'a Progress) -> Option<Self> {
        let mut parents: Vec<Paid> = progress.waiting().map(Piece::paid).collect();
        // Evicting what others have attached may cost as much again as the pieces do, and no more.
        let others = Paid {
            fee: progress.others_fee(),
            weight: parents.iter().map(|paid| paid.weight).sum::<Weight>(),
        };
        if !progress.can_grow() {
            parents.pop();
        }
        let cheapest = parents.into_iter().map(Paid::rate).min()?;
        let risen = cheapest.checked_mul(REBUILD_FACTOR)?;
        Some(Self {
            least: risen.max(others.rate()),
            ..Self::replacing(Move::Rebuild, progress, progress.confirmed)
        })
    }

    /// The next slot, if the node has dropped pieces there. Its peers may hold them still, and then
    /// relay only what outbids them.
    fn outbid_dropped(job: &'a Job, progress: &'a Progress) -> Option<Self> {
        let dropped = job.newest_chain_after(progress.pieces.last());
        let rate = dropped.last()?.rate();
        Some(Self {
            least: FeeRate::from_sat_per_kwu(rate.to_sat_per_kwu().saturating_add(1)),
            ..Self::after_all(Move::Rebuild, progress, dropped)
        })
    }

    /// What the transaction for this slot must outbid.
    pub(super) fn rival(&self) -> Option<Rival> {
        if self.kind == Move::Extend {
            return None;
        }
        let (first, later) = self.earlier.split_first()?;
        let mut rival = Rival::new(first.paid(), later.iter().map(|piece| piece.paid()));
        // A later piece with coins of its own loses them to the replacement.
        for piece in later.iter().filter(|piece| piece.tx.input.len() > 1) {
            rival = rival.also_conflicting(piece.paid());
        }
        Some(rival.with_further_fee(self.others_fee))
    }
}

/// Whether every version of Core takes a child, as far as the node's view of the descendants tells.
fn has_room_for_child(progress: &Progress) -> bool {
    if progress.child.is_some() {
        return true;
    }
    let pieces = progress.unconfirmed();
    let pieces_vbytes: u64 = pieces.iter().map(|piece| piece.tx.vsize() as u64).sum();
    let count = pieces.len() + progress.descendants.count;
    let vbytes = pieces_vbytes + progress.descendants.vbytes;
    count < MAX_FAMILY && vbytes + CHILD_VBYTES <= MAX_FAMILY_VBYTES
}
