//! Why a coordinator cannot do what it was asked.

use covenant_chain::ChainError;
use covenant_config::FileError;
use covenant_protocol::{CommitteeError, TransportKey};
use covenant_store::StoreError;
use covenant_transport::LinkError;

/// A failure of the coordinator.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CoordinatorError {
    /// A file is missing or wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The database cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Bitcoin cannot be reached, or is the wrong one.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The address for the card cannot be dialled.
    #[error(transparent)]
    Address(#[from] CommitteeError),
    /// The QUIC socket cannot be opened.
    #[error("cannot listen for signers on {0}")]
    Quic(LinkError),
    /// The API cannot be served.
    #[error(transparent)]
    Http(#[from] covenant_service::ServeError),
    /// The seed's last transport key is in use.
    #[error("this seed has no more transport keys; make a new coordinator with `init`")]
    NoMoreKeys,
    /// The committee file does not list this seed's key.
    #[error(
        "the committee file has no coordinator with this seed's transport key {0}; was its card left out?"
    )]
    NotListed(TransportKey),
}
