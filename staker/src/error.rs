//! Why a staker's step failed.

use covenant_chain::ChainError;
use covenant_config::FileError;
use covenant_protocol::api::BondStatus;
use covenant_protocol::{Height, PublicKey, Refusal, Tag, printable};

/// A failure on the staker's side.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StakerError {
    /// A file is missing or wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The Bitcoin node failed or refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// A rule of the protocol is broken.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The coordinator cannot be reached, or does not answer as one.
    #[error("the coordinator at {}: {}", .0, printable(.1))]
    Coordinator(String, String),
    /// The coordinator was reached, and the connection broke. It may have taken the request.
    #[error("lost the coordinator at {0}: {1}. Run the same command again")]
    Lost(String, String),
    /// The time to wait is over.
    #[error("bond {} is still pending: {}. Run the same command again to go on waiting", .0.id, .0.describe())]
    Pending(Box<BondStatus>),
    /// The draft cannot fund a bond.
    #[error("{0}")]
    Draft(String),
    /// The key is not the one that this spend needs.
    #[error(
        "the key file does not match the bond: this needs the {role}'s key {expected}, and the file holds that of {found}"
    )]
    WrongKey {
        /// "validator" or "owner".
        role: &'static str,
        /// The key in the bond.
        expected: Box<PublicKey>,
        /// The file's public key.
        found: Box<PublicKey>,
    },
    /// A signed transaction is incomplete, or not this bond's.
    #[error("{0}")]
    Signed(String),
    /// The lock has not passed.
    #[error(
        "too early: the coins can be withdrawn once the chain reaches block {from}, and it is at {tip}"
    )]
    TooEarly {
        /// The first tip at which it works.
        from: Height,
        /// The tip.
        tip: Height,
    },
    /// The coins are not where this step needs them, or do not cover it.
    #[error("{0}")]
    Coins(String),
}

impl StakerError {
    /// The tag, if this is a refusal.
    pub(crate) fn refusal_tag(&self) -> Option<Tag> {
        match self {
            Self::Refused(refusal) => Some(refusal.tag),
            _ => None,
        }
    }
}
