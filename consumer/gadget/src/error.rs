//! Why a validator, finality node or watchtower cannot do what it was asked.

use covenant_chain::{CallError, ChainError};
use covenant_config::FileError;
use covenant_daemon::{HardenError, LostTask};
use covenant_protocol::{Refusal, Tag, printable};
use covenant_service::ServeError;
use covenant_staker::StakerError;
use covenant_store::StoreError;

/// A failure of one of the gadget's services.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GadgetError {
    /// A file is missing or wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The database cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Bitcoin cannot be reached, or is the wrong one.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The API cannot be served.
    #[error(transparent)]
    Serve(#[from] ServeError),
    /// A rule forbids the request.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A step with a bond failed.
    #[error(transparent)]
    Staker(StakerError),
    /// The CometBFT node cannot be reached, or is the wrong one.
    #[error("the CometBFT node: {}", printable(.0))]
    Comet(String),
    /// A finality node or watchtower cannot be reached, or does not answer as one.
    #[error("the node at {0}: {1}")]
    Call(String, CallError),
    /// The service cannot work with its config or its files. The text says what to change.
    // Within this crate each cause has a variant in a private enum, which becomes this one only on
    // its way to a caller. So no code may branch on it.
    #[error("{0}")]
    Stuck(String),
    /// The process cannot be hardened.
    #[doc(hidden)]
    #[error(transparent)]
    Harden(#[from] HardenError),
    /// One of the service's tasks has panicked or ended.
    #[doc(hidden)]
    #[error("the daemon stopped on an internal fault")]
    LostTask(#[from] LostTask),
}

impl From<sqlx::Error> for GadgetError {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<StakerError> for GadgetError {
    fn from(error: StakerError) -> Self {
        match error {
            StakerError::Refused(refusal) => refusal.into(),
            StakerError::Chain(error) => error.into(),
            other => Self::Staker(other),
        }
    }
}

impl GadgetError {
    /// Returns what a caller of the API is told. The node's own failures are not described, since
    /// they may name files.
    pub(crate) fn into_refusal(self) -> Refusal {
        match self {
            Self::Refused(refusal) => refusal,
            Self::Chain(_) => Refusal::new(
                Tag::ChainUnknown,
                "this node cannot use its Bitcoin node; try again later",
            ),
            other => {
                tracing::error!("{other}");
                Refusal::new(
                    Tag::StoreUnwritable,
                    "this node cannot use its database; try again later",
                )
            }
        }
    }
}

impl From<GadgetError> for covenant_service::Failure {
    fn from(error: GadgetError) -> Self {
        error.into_refusal().into()
    }
}
