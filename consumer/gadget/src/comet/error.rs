//! Why a call to a CometBFT node failed. This is the only place that reads the node's words.

use covenant_chain::Endpoint;
use covenant_finality::{ChainId, ConsumerHeight};
use covenant_protocol::printable;
use tendermint_rpc::error::ErrorDetail;

use crate::GadgetError;

/// The reason for a node's JSON-RPC error. CometBFT gives all of these the same error code, so
/// only the message tells them apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// The mempool has seen this transaction before.
    AlreadyInCache,
    /// The transaction, or the request that carries it, is over one of the node's limits.
    TooLarge,
    /// Any other reason, such as a full mempool or a height that the node lacks.
    Other,
}

impl Reason {
    fn of(message: &str) -> Self {
        if message.contains("already exists in cache") {
            Self::AlreadyInCache
        } else if message.contains("too large") {
            Self::TooLarge
        } else {
            Self::Other
        }
    }
}

/// A call to a CometBFT node that gave no usable answer.
#[derive(Debug, thiserror::Error)]
#[error("the CometBFT node: {}", printable(&self.cause()))]
pub(crate) enum CometError {
    /// The configured URL has this flaw.
    BadUrl(&'static str),
    /// No connection was made, it broke, or a proxy answered in the node's place.
    Unreachable { url: String, cause: String },
    /// The answer is not the JSON that was expected.
    Unreadable(String),
    /// The answer is JSON, but no valid JSON-RPC reply.
    NotJsonRpc(String),
    /// The node answered with a JSON-RPC error.
    Refused { reason: Reason, message: String },
    /// The height is above any that CometBFT can have.
    NoSuchHeight(ConsumerHeight),
    /// The node runs another chain.
    WrongChain { found: String, expected: ChainId },
    /// The commit is not the one that was asked for, or does not match its header.
    WrongCommit(ChainId, ConsumerHeight),
    /// The block is not the one that was asked for, or does not match its header.
    WrongBlock(ChainId, ConsumerHeight),
}

impl CometError {
    pub(super) fn from_rpc(error: tendermint_rpc::Error) -> Self {
        match error.detail() {
            ErrorDetail::Response(response) => {
                let message = response.source.to_string();
                let reason = Reason::of(&message);
                Self::Refused { reason, message }
            }
            other => Self::NotJsonRpc(other.to_string()),
        }
    }

    /// Removes the URL's token from the node's words, since a server may repeat what it was sent.
    pub(super) fn redacted(mut self, endpoint: &Endpoint) -> Self {
        if let Self::Unreadable(words)
        | Self::NotJsonRpc(words)
        | Self::Refused { message: words, .. }
        | Self::WrongChain { found: words, .. } = &mut self
        {
            *words = endpoint.redact(words);
        }
        self
    }

    /// Describes the failure. The text may hold the node's own words, unescaped.
    pub(crate) fn cause(&self) -> String {
        match self {
            Self::BadUrl(flaw) => format!("the URL is not usable: {flaw}"),
            Self::Unreachable { url, cause } => format!("cannot reach {url}: {cause}"),
            Self::Unreadable(error) => format!("its answer cannot be read: {error}"),
            Self::NotJsonRpc(message) | Self::Refused { message, .. } => message.clone(),
            Self::NoSuchHeight(height) => format!("there is no height {height}"),
            Self::WrongChain { found, expected } => {
                format!("it is on chain {found}, not {expected}")
            }
            Self::WrongCommit(chain, height) => format!(
                "its commit is not for block {height} of {chain}, or not for its own header"
            ),
            Self::WrongBlock(chain, height) => format!(
                "its block is not {height} of {chain}, or has other transactions than its header states"
            ),
        }
    }
}

impl From<CometError> for GadgetError {
    fn from(error: CometError) -> Self {
        Self::Comet(error.cause())
    }
}

/// Why the consumer chain does not take a transaction.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the consumer chain turns down a `covenant/v1/` transaction: {}",
    printable(&self.cause())
)]
pub(crate) enum Rejection {
    /// The application's `CheckTx` returned a code other than 0.
    Application { code: u32, log: String },
    /// The transaction is over one of the node's limits, which the node's message names.
    TooLarge(String),
}

impl Rejection {
    /// Removes the URL's token from the node's words.
    pub(super) fn redacted(mut self, endpoint: &Endpoint) -> Self {
        let (Self::Application { log: words, .. } | Self::TooLarge(words)) = &mut self;
        *words = endpoint.redact(words);
        self
    }

    fn cause(&self) -> String {
        match self {
            Self::Application { code, log } => format!("code {code}, {log}"),
            Self::TooLarge(message) => message.clone(),
        }
    }
}
