//! What can go wrong between us and Bitcoin.

use bitcoin::{Amount, Network};
use covenant_config::FileError;
use covenant_protocol::{Height, printable};
use covenant_store::StoreError;

/// A failure to read or write the chain.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// The URL cannot be used. It is not repeated, since it may hold a password.
    #[error("the URL is not usable: {0}")]
    Url(&'static str),
    /// The cookie cannot be read.
    #[error("the Bitcoin node's cookie: {0}")]
    Cookie(FileError),
    /// Nothing answers.
    #[error("cannot reach the Bitcoin node at {0}: {1}; start it, or correct its address")]
    Unreachable(String, String),
    /// The node wants other credentials.
    #[error(
        "the Bitcoin node refused our credentials; name its cookie file (--bitcoin-cookie), or set COVENANT_BITCOIN_USER and COVENANT_BITCOIN_PASSWORD"
    )]
    Unauthorized,
    /// The node answered with an error.
    #[error("the Bitcoin node refused {method}: {} (code {code})", printable(.message))]
    Rpc {
        /// The call.
        method: &'static str,
        /// Core's code.
        code: i64,
        /// Core's words.
        message: String,
    },
    /// The node will not take a transaction.
    #[error("the Bitcoin node rejected the transaction: {}", printable(.0))]
    Rejected(String),
    /// A record needs more pieces than blocks can take before its deadline.
    #[error(
        "a record of {pieces} pieces cannot be mined by block {deadline}; use a Bitcoin node that relays large OP_RETURN outputs"
    )]
    TooLong {
        /// How many.
        pieces: usize,
        /// The last block in which it counts.
        deadline: Height,
    },
    /// The answer is not Bitcoin Core's.
    #[error("the Bitcoin node's answer to {} makes no sense: {}", .0, printable(.1))]
    Garbled(&'static str, String),
    /// The node is on another chain.
    #[error("the Bitcoin node is on {}, not {expected}", printable(.found))]
    WrongNetwork {
        /// The committee's network.
        expected: Network,
        /// The node's.
        found: String,
    },
    /// The node predates version 3 transactions.
    #[error("the Bitcoin node is version {0}; version 28 or later is needed")]
    TooOld(u32),
    /// The node has not caught up.
    #[error("the Bitcoin node is still catching up (block {0} of {1}); wait, or check its peers")]
    Behind(Height, Height),
    /// The node has discarded a block that is needed.
    #[error("the Bitcoin node has pruned block {0}, which is needed; use a node that has it")]
    Pruned(Height),
    /// The fee wallet cannot pay.
    #[error("the fee wallet needs {} sat in confirmed coins and has {} sat free; pay to {address}", .needed.to_sat(), .free.to_sat())]
    Funds {
        /// What it would take.
        needed: Amount,
        /// What there is.
        free: Amount,
        /// The wallet's address.
        address: bitcoin::Address,
    },
    /// The post would cost more than its budget.
    #[error("it would cost {} sat, and the budget leaves {} sat", .0.to_sat(), .1.to_sat())]
    Budget(Amount, Amount),
    /// The index cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ChainError {
    /// Whether waiting cannot help, so that a daemon should not start.
    pub(crate) fn is_misconfiguration(&self) -> bool {
        matches!(
            self,
            Self::Url(_) | Self::WrongNetwork { .. } | Self::TooOld(_)
        )
    }
}

impl From<sqlx::Error> for ChainError {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}
