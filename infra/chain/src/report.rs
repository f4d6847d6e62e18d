//! What a poster reports about each post.

use bitcoin::{Amount, Txid};
use covenant_protocol::api::FallbackStatus;
use covenant_protocol::fallback::{Ledger, Window};
use covenant_protocol::{Height, RequestId};

use crate::{ChainError, PostId};

/// How far a post has come.
#[derive(Debug)]
pub enum PostState {
    /// The post is in the mempool, or only some of its pieces are in blocks.
    Pending,
    /// The post cannot go on at present. It is tried again if anything was signed for it.
    Stuck(ChainError),
    /// The whole post is in the chain.
    Confirmed {
        /// Its last transaction.
        txid: Txid,
        /// The block that holds that transaction.
        height: Height,
    },
    /// The post's deadline has passed.
    Expired,
}

/// A post and its state.
#[derive(Debug)]
pub struct Report {
    /// The post's id.
    pub id: PostId,
    /// The request, if the post is a challenge.
    pub request: Option<RequestId>,
    /// The last block in which the post counts.
    pub deadline: Height,
    /// How far the post has come.
    pub state: PostState,
    /// The most that the post can cost with what has been signed for it.
    pub spent: Amount,
}

impl Report {
    /// Whether the poster is still working to get the post mined.
    pub fn is_being_posted(&self) -> bool {
        match self.state {
            PostState::Pending => true,
            // If nothing was signed, the poster has dropped the post.
            PostState::Stuck(_) => self.spent > Amount::ZERO,
            PostState::Confirmed { .. } | PostState::Expired => false,
        }
    }

    /// The status of a challenge that is being posted, is open, or has a verdict that is not deep
    /// yet. Any other post has none.
    pub fn challenge_status(&self, ledger: &Ledger) -> Option<FallbackStatus> {
        // Only a challenge has a request.
        self.request?;
        let height = ledger.height();
        match self.state {
            PostState::Confirmed { txid, .. } => {
                ledger.challenge(txid)?.status(ledger.committee(), height)
            }
            _ => self.is_being_posted().then_some(FallbackStatus {
                challenge: None,
                window: Window::Posting,
                until_height: self.deadline,
                height,
            }),
        }
    }
}
