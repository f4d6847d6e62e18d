//! What a follower keeps while its index has fewer blocks than its ledger.

use std::collections::VecDeque;

use covenant_protocol::Height;
use covenant_protocol::fallback::Fold;

use super::state::State;

/// A reorg of up to this many blocks needs no index. Each snapshot is a copy of the ledger.
const MAX_SNAPSHOTS: usize = 6;

#[derive(Debug)]
pub(super) struct Refill<F> {
    /// The fold of the index's blocks.
    pub(super) indexed: State<F>,
    /// Earlier states of the follower, oldest first. A fold cannot undo a block, and the index
    /// lacks the blocks to fold it again.
    snapshots: VecDeque<State<F>>,
}

impl<F: Fold> Refill<F> {
    /// Begins a refill from `indexed`. The snapshots of an `interrupted` one are still good.
    pub(super) fn new(indexed: State<F>, interrupted: Option<Self>) -> Self {
        let snapshots = interrupted.map(|refill| refill.snapshots);
        Self {
            indexed,
            snapshots: snapshots.unwrap_or_default(),
        }
    }

    /// Keeps `state`, which is about to take its next block on the way to the one at `end`.
    pub(super) fn remember(&mut self, state: &State<F>, end: Height) {
        // A snapshot shares the ledger, so the next block copies it. That is wasted on a snapshot
        // which later ones displace before the end.
        if end.since(state.next_height()) as usize >= MAX_SNAPSHOTS {
            return;
        }
        if self.snapshots.len() == MAX_SNAPSHOTS {
            self.snapshots.pop_front();
        }
        self.snapshots.push_back(state.clone());
    }

    /// The snapshots that have more blocks than the index, oldest first.
    ///
    /// The index serves as well as any other. It may also hold blocks that a reorg to such a
    /// snapshot has undone, and those must be deleted.
    pub(super) fn snapshots(&self) -> impl DoubleEndedIterator<Item = &State<F>> {
        let indexed = self.indexed.next_height();
        let all = self.snapshots.iter();
        all.filter(move |snapshot| snapshot.next_height() > indexed)
    }

    /// Takes out the newest snapshot that lacks the block at `height`, and drops those that have it.
    pub(super) fn rewind(&mut self, height: Height) -> Option<State<F>> {
        self.snapshots
            .retain(|snapshot| snapshot.next_height() <= height);
        self.snapshots.pop_back()
    }
}
