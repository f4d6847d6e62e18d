//! Why a coordinator cannot do what it was asked.

use covenant_chain::ChainError;
use covenant_config::FileError;
use covenant_daemon::{HardenError, LostTask};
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
    /// The system refused to harden the process.
    #[doc(hidden)]
    #[error(transparent)]
    Harden(#[from] HardenError),
    /// A task panicked or ended early, so the coordinator stopped.
    #[doc(hidden)]
    #[error("the coordinator stopped on an internal fault")]
    LostTask(#[from] LostTask),
}

/// Why a command-line argument cannot name a shared database. It does not repeat the URL, which may
/// hold a password.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DatabaseUrlError {
    /// It is a path, or a URL of another kind.
    #[error("expected a postgres:// URL")]
    NotPostgres,
    /// It holds a password.
    #[error(
        "an argument must not hold a password: put it in PGPASSWORD or ~/.pgpass, or later in the config"
    )]
    HoldsPassword,
}
