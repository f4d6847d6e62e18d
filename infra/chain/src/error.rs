//! What can go wrong between us and Bitcoin.

use std::path::{Path, PathBuf};

use bitcoin::{Amount, Network};
use covenant_config::FileError;
use covenant_protocol::{Height, printable};
use covenant_store::StoreError;

use crate::{Rejection, RpcFailure};

/// A failure to read or write the chain.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// The URL cannot be used. It is not repeated, since it may hold a password.
    #[error("the URL is not usable: {0}")]
    Url(&'static str),
    /// The cookie cannot be read.
    #[error(
        "the Bitcoin node's cookie: {0}; start the node, which has a cookie only while it runs, or correct the file"
    )]
    Cookie(FileError),
    /// The node at this URL does not answer or stays busy, for this cause. The URL lacks its path
    /// and query, which may hold a token.
    #[error("cannot reach the Bitcoin node at {0}: {1}")]
    Unreachable(String, String),
    /// The node wants other credentials.
    #[error(
        "the Bitcoin node refused our credentials (HTTP status 401); name its cookie file (--bitcoin-cookie), or set COVENANT_BITCOIN_USER and COVENANT_BITCOIN_PASSWORD"
    )]
    Unauthorized,
    /// The node does not let this user call a method, or lets this machine call none.
    #[error(
        "the Bitcoin node does not allow {method} (HTTP status 403); add it to this user's rpcwhitelist, or if every call is refused, check rpcallowip or the URL's token"
    )]
    #[non_exhaustive]
    Forbidden {
        /// The RPC method.
        method: &'static str,
    },
    /// The node answered with an error.
    #[error("the Bitcoin node refused {method}: {} (code {code})", printable(.message))]
    Rpc {
        /// The RPC method.
        method: &'static str,
        /// Core's error code.
        code: i64,
        /// Core's error message.
        message: String,
    },
    /// The node does not accept a transaction, for this reason.
    #[error("the Bitcoin node rejected the transaction: {}", printable(.0))]
    Rejected(String),
    /// A record needs more pieces than blocks can take before its deadline.
    #[error(
        "a record of {pieces} pieces cannot be mined by block {deadline}; use a Bitcoin node that relays large OP_RETURN outputs"
    )]
    TooLong {
        /// The number of pieces.
        pieces: usize,
        /// The last block in which the record counts.
        deadline: Height,
    },
    /// The answer to this method is not what Bitcoin Core would give.
    #[error("the Bitcoin node's answer to {} makes no sense: {}", .0, printable(.1))]
    Garbled(&'static str, String),
    /// The node is on another chain.
    #[error("the Bitcoin node is on {}, not {expected}", printable(.found))]
    WrongNetwork {
        /// The committee's network.
        expected: Network,
        /// The node's network.
        found: String,
    },
    /// The node predates version 3 transactions.
    #[error("the Bitcoin node is version {0}; version 28 or later is needed")]
    TooOld(u32),
    /// The node has not caught up. It holds blocks up to the first height, and headers up to the
    /// second.
    #[error("the Bitcoin node is still catching up (block {0} of {1}); wait, or check its peers")]
    Behind(Height, Height),
    /// The node lacks a block that has been read, and has no proof that a reorg replaced it.
    #[error(
        "the Bitcoin node is behind: it is at block {tip}, and lacks block {reached}, which was read before; wait, or check its peers{}",
        advice_if_wiped(.regtest_index.as_deref())
    )]
    #[non_exhaustive]
    WentBack {
        /// The height of the node's tip.
        tip: Height,
        /// The height of the best block that is known.
        reached: Height,
        /// The file that knows of that block, if the network is regtest.
        regtest_index: Option<PathBuf>,
    },
    /// The node has discarded a block that is needed.
    #[error("the Bitcoin node has pruned block {0}, which is needed; use a node that has it")]
    Pruned(Height),
    /// The node has not fetched a block below its tip, because it began from a UTXO snapshot.
    #[error(
        "the Bitcoin node has not downloaded block {0} yet, as happens after loadtxoutset; wait for its background sync, or use a node that has the block"
    )]
    NotDownloaded(Height),
    /// The fee wallet cannot pay.
    #[error("the fee wallet needs {} sat in confirmed coins and has {} sat free; pay to {address}", .needed.to_sat(), .free.to_sat())]
    Funds {
        /// The amount that the transaction needs.
        needed: Amount,
        /// The amount in the coins that it could spend.
        free: Amount,
        /// The wallet's address.
        address: bitcoin::Address,
    },
    /// The cost, which is the first amount, would exceed the budget.
    #[error("it would cost {} sat, and the budget leaves {} sat", .0.to_sat(), .1.to_sat())]
    Budget(Amount, Amount),
    /// A record's fee cannot be raised within the fee cap.
    #[error("a higher fee must also outbid the transactions that others have attached, which takes {} sat, and max_sat_per_vbyte allows {} sat; raise that setting, or wait for fees to fall", .needed.to_sat(), .allowed.to_sat())]
    OverCap {
        /// The fee that a replacement must pay.
        needed: Amount,
        /// The most that the cap allows it.
        allowed: Amount,
    },
    /// The index, or the store of posts, cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A regtest chain that was wiped looks like one that has gone back, and never catches up.
fn advice_if_wiped(regtest_index: Option<&Path>) -> String {
    let Some(index) = regtest_index else {
        return String::new();
    };
    let index = printable(&index.to_string_lossy());
    format!("; if this regtest chain was wiped, stop covenant and delete {index}")
}

impl ChainError {
    /// Why the node rejected a transaction, if that is the error.
    #[doc(hidden)]
    pub fn rejection(&self) -> Option<Rejection> {
        match self {
            Self::Rejected(reason) => Some(Rejection::parse(reason)),
            _ => None,
        }
    }

    /// Why the node refused a call, if that is the error.
    #[doc(hidden)]
    pub fn rpc_failure(&self) -> Option<RpcFailure> {
        match self {
            Self::Rpc { code, message, .. } => Some(RpcFailure::parse(*code, message)),
            _ => None,
        }
    }

    /// Whether the node forbids the method that was called, or does not have it.
    #[doc(hidden)]
    pub fn is_method_unavailable(&self) -> bool {
        matches!(self, Self::Forbidden { .. })
            || self.rpc_failure() == Some(RpcFailure::UnknownMethod)
    }

    /// Whether the node is down, busy, starting or catching up, so that waiting may help.
    #[doc(hidden)]
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Unreachable(..) | Self::Behind(..) | Self::NotDownloaded(_) => true,
            Self::WentBack { .. } => true,
            // Core deletes its cookie when it stops.
            Self::Cookie(_) => true,
            _ => self.rpc_failure() == Some(RpcFailure::WarmingUp),
        }
    }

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
