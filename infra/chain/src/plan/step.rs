//! What the plan asks of its driver, and what the driver answers.

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_protocol::{BlockRef, Height};

use crate::fees::{Descendants, FeeRates};
use crate::{PostId, Rejection, Report};

/// The next thing that the driver must do.
#[derive(Debug)]
pub enum Step {
    /// Ask whether the mempool holds this transaction. Answer [`Answer::InMempool`].
    FindInMempool(Txid),
    /// Ask for the node's fee rates, and add those of recent blocks. Answer [`Answer::FeeRates`].
    ReadFeeRates {
        /// The confirmation target for the estimate.
        blocks: u32,
    },
    /// Ask which of these coins exist and are spent by neither a block nor the mempool. Answer
    /// [`Answer::Unspent`].
    FindUnspent(Vec<OutPoint>),
    /// Ask for the node's tip. Answer [`Answer::Tip`].
    ReadTip,
    /// Ask whether the mempool would accept this transaction, without sending it. Answer
    /// [`Answer::Tested`].
    Test(Transaction),
    /// Store a post durably, in place of any with its id. Answer [`Answer::Stored`].
    Store {
        /// The post's id.
        id: PostId,
        /// The last block in which the post counts.
        deadline: Height,
        /// The post and all that was signed for it, as
        /// [`Planner::restore`](super::Planner::restore) takes them.
        json: String,
    },
    /// Broadcast this transaction. Answer [`Answer::Accepted`] or [`Answer::Rejected`].
    Send(Transaction),
    /// The turn is over.
    Done(Report),
}

/// The outcome of a [`Step`].
#[derive(Debug)]
pub enum Answer {
    /// The transaction's descendants, if the mempool holds it.
    InMempool(Option<Descendants>),
    /// The node's fee rates.
    FeeRates(FeeRates),
    /// The coins that are unspent.
    Unspent(Vec<OutPoint>),
    /// The node's tip.
    Tip(BlockRef),
    /// Why the mempool would not accept the transaction, if it would not.
    Tested(Option<Rejection>),
    /// The post would survive a crash.
    Stored,
    /// The transaction is in the mempool or a block.
    Accepted,
    /// The node refused the transaction, in these words.
    Rejected(String),
}
