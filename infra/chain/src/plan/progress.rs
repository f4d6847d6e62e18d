//! Which of a job's transactions are in blocks or the mempool.

use bitcoin::{Amount, FeeRate};
use covenant_protocol::Height;
use covenant_protocol::fallback::Carrier;

use super::job::{Job, Piece};
use crate::fees::{Descendants, ancestor_deficit};
use crate::{PostState, Wallet};

/// The most unconfirmed pieces that are sent at once. Nodes accept a chain of 25.
pub(super) const MAX_UNCONFIRMED: usize = 20;

/// Readers drop a chain of pieces that has not ended this many blocks after its first piece.
const MAX_SPAN_BLOCKS: u32 = 144;

/// A job's transactions that are in blocks or the mempool.
#[derive(Debug, Default)]
pub(super) struct Progress {
    /// In the order of the chain.
    pub(super) pieces: Vec<Piece>,
    /// How many of the first pieces are in blocks.
    pub(super) confirmed: usize,
    /// The block that holds the first piece.
    began: Option<Height>,
    /// All that descends from the last of the pieces in the mempool, whoever sent it.
    pub(super) descendants: Descendants,
    /// The job's own child among those descendants.
    pub(super) child: Option<Piece>,
}

impl Progress {
    /// The pieces of `job` that are in the blocks which `wallet` has read.
    pub(super) fn in_blocks(job: &Job, wallet: &Wallet) -> Self {
        let mut pieces: Vec<Piece> = Vec::new();
        while let Some(next) = job
            .versions_after(pieces.last())
            .find(|piece| wallet.confirmation(piece.txid()).is_some())
        {
            pieces.push(next.clone());
        }
        Self {
            confirmed: pieces.len(),
            began: pieces
                .first()
                .and_then(|first| wallet.confirmation(first.txid())),
            pieces,
            ..Self::default()
        }
    }

    /// The post's state if its last piece is in a block.
    pub(super) fn confirmation(&self, wallet: &Wallet) -> Option<PostState> {
        let txid = self.pieces.last().filter(|piece| piece.last)?.txid();
        let height = wallet.confirmation(txid)?;
        Some(PostState::Confirmed { txid, height })
    }

    /// The last block in which the rest of the record counts.
    pub(super) fn deadline(&self, job: &Job) -> Height {
        let deadline = job.post.deadline;
        self.began
            .map_or(deadline, |began| deadline.min(began.plus(MAX_SPAN_BLOCKS)))
    }

    /// The carrier of the pieces that are out already, which the rest must share.
    pub(super) fn carrier(&self) -> Option<Carrier> {
        self.pieces.first().map(|piece| piece.carrier)
    }

    pub(super) fn unconfirmed(&self) -> &[Piece] {
        &self.pieces[self.confirmed..]
    }

    /// The job's transactions in the mempool, parents first.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Piece> {
        self.unconfirmed().iter().chain(&self.child)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.pieces.last().is_some_and(|piece| piece.last)
    }

    /// Whether a further piece is due, and the mempool has room for it.
    pub(super) fn can_grow(&self) -> bool {
        !self.is_complete() && self.unconfirmed().len() < MAX_UNCONFIRMED
    }

    /// The transaction that pays for all others, if nothing is left to do but to raise their fee.
    pub(super) fn payer(&self) -> Option<&Piece> {
        self.waiting().last().filter(|_| !self.can_grow())
    }

    /// Whether all that could be sent is out, and a miner gets `rate` for all of it.
    pub(super) fn pays(&self, rate: FeeRate) -> bool {
        let waiting = self.waiting().map(Piece::paid);
        !self.can_grow() && ancestor_deficit(rate, waiting) == Amount::ZERO
    }

    /// What was signed at `tip` to raise the fee and is not in the mempool, parents first.
    pub(super) fn unsent_replacement<'a>(&self, job: &'a Job, tip: Height) -> Vec<&'a Piece> {
        let is_unsent = |newest: &Piece, live: Option<&Piece>| {
            newest.height == tip && live.is_none_or(|live| live.tx != newest.tx)
        };
        for position in self.confirmed..self.pieces.len() {
            let before = self.pieces[..position].last();
            let newest = job.versions_after(before).next_back();
            if newest.is_some_and(|newest| is_unsent(newest, self.pieces.get(position))) {
                return job.newest_chain_after(before);
            }
        }
        let parent = self.unconfirmed().last();
        let child = parent.and_then(|parent| job.children_of(parent).next_back());
        Vec::from_iter(child.filter(|child| is_unsent(child, self.child.as_ref())))
    }

    /// The fees of the descendants that are not the job's own. A replacement must pay them too.
    pub(super) fn others_fee(&self) -> Amount {
        let own = self.child.as_ref().map_or(Amount::ZERO, |child| child.fee);
        self.descendants.fee.checked_sub(own).unwrap_or_default()
    }
}
