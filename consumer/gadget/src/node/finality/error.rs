//! Why a finality node cannot finalise at present. The node reports each cause as a problem, and
//! tries again.

use bitcoin::OutPoint;
use covenant_chain::ChainError;
use covenant_finality::rules::Mismatch;
use covenant_finality::{BlockHash, ConsumerHeight};
use covenant_protocol::{Height, Refusal};
use covenant_staker::StakerError;
use covenant_store::StoreError;

use crate::comet::CometError;

#[derive(Debug, thiserror::Error)]
pub(super) enum FinalityError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Comet(#[from] CometError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A package could not be verified, for a cause that says nothing about the package.
    #[error(transparent)]
    Verifying(StakerError),
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    #[error("not while Bitcoin cannot be read, since the stake may have left")]
    BitcoinLost,
    /// The text is the stored description of the two quorums.
    #[error("halted, since {0}")]
    Halted(String),
    #[error("the database was begun without [timestamps]; make a new one with `finality init`")]
    BegunWithoutTimestamps,
    #[error(
        "not without the package of bond {0}, which the consumer file lists; put it in the packages folder"
    )]
    GenesisPackageMissing(OutPoint),
    #[error("the Bitcoin node has replaced the confirmed block {0}")]
    ConfirmedBlockReplaced(Height),
    #[error(
        "the CometBFT node: its block {0} does not follow the timestamped chain; use a node that is on that"
    )]
    OffChain(ConsumerHeight),
    #[error("the CometBFT node: it has block {0} at height {1}, and another has a quorum there")]
    Outvoted(BlockHash, ConsumerHeight),
}

impl From<sqlx::Error> for FinalityError {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<StakerError> for FinalityError {
    fn from(error: StakerError) -> Self {
        match error {
            StakerError::Refused(refusal) => Self::Refused(refusal),
            other => Self::Verifying(other),
        }
    }
}
