//! Which of a job's pieces are in blocks or the mempool, and which piece is to be signed next.

use covenant_protocol::fallback::Carrier;

use super::job::{Job, Piece};
use crate::{PostState, Wallet};

/// The most unconfirmed pieces that are sent at once. Nodes accept a chain of 25.
pub(super) const MAX_UNCONFIRMED: usize = 20;

/// A job's pieces that are in blocks or the mempool, in order.
#[derive(Debug, Default)]
pub(super) struct Progress {
    pub(super) pieces: Vec<Piece>,
    /// How many of the first pieces are in blocks.
    confirmed: usize,
}

impl Progress {
    /// The pieces of `job` that are in the blocks which `wallet` has read.
    pub(super) fn in_blocks(job: &Job, wallet: &Wallet) -> Self {
        let mut pieces = Vec::new();
        while let Some(next) = job
            .versions_after(pieces.last())
            .find(|piece| wallet.confirmation(piece.txid()).is_some())
        {
            pieces.push(next.clone());
        }
        Self {
            confirmed: pieces.len(),
            pieces,
        }
    }

    /// The post's state if its last piece is in a block.
    pub(super) fn confirmation(&self, wallet: &Wallet) -> Option<PostState> {
        let txid = self.pieces.last().filter(|piece| piece.last)?.txid();
        let height = wallet.confirmation(txid)?;
        Some(PostState::Confirmed { txid, height })
    }

    pub(super) fn unconfirmed(&self) -> &[Piece] {
        &self.pieces[self.confirmed..]
    }

    /// Decides whether the next piece to sign extends the chain or replaces its end.
    ///
    /// Only the last piece is ever replaced (RBF), and it pays for its ancestors (CPFP). Replacing
    /// an earlier one would cost the fees of all later pieces again.
    pub(super) fn into_slot(mut self, job: &Job) -> Slot {
        let is_complete = self.pieces.last().is_some_and(|piece| piece.last);
        let replaces = if is_complete || self.unconfirmed().len() >= MAX_UNCONFIRMED {
            self.pieces.pop()
        } else {
            None
        };
        let newest = job.versions_after(self.pieces.last()).next_back().cloned();
        Slot {
            kept: self,
            replaces,
            newest,
        }
    }
}

/// The place in a job's chain for which a piece is to be signed.
#[derive(Debug)]
pub(super) struct Slot {
    /// The pieces before it, which stay.
    pub(super) kept: Progress,
    /// The version in the mempool, which a further one must outbid.
    pub(super) replaces: Option<Piece>,
    /// The version that was signed last, whether or not the node accepted it.
    pub(super) newest: Option<Piece>,
}

impl Slot {
    /// Whether no piece of the post is in a block or the mempool.
    pub(super) fn begins_post(&self) -> bool {
        self.kept.pieces.is_empty() && self.replaces.is_none()
    }

    /// The carrier of the pieces that are out already, which the rest must share.
    pub(super) fn carrier(&self) -> Option<Carrier> {
        let piece = self.kept.pieces.first().or(self.replaces.as_ref())?;
        Some(piece.carrier)
    }
}
