//! Why a devnet cannot start or go on.

use std::path::PathBuf;

use covenant_protocol::printable;

use crate::standby::MAX_STANDBYS;

/// A failure of the devnet.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DevnetError {
    /// A file cannot be written.
    #[error(transparent)]
    File(#[from] covenant_config::FileError),
    /// The Bitcoin node failed or refused.
    #[error(transparent)]
    Chain(#[from] covenant_chain::ChainError),
    /// The terms make no committee.
    #[error(transparent)]
    Committee(#[from] covenant_protocol::CommitteeError),
    /// A signer cannot be set up.
    #[error(transparent)]
    Signer(#[from] covenant_signer::SignerError),
    /// The coordinator cannot be set up.
    #[error(transparent)]
    Coordinator(#[from] covenant_coordinator::CoordinatorError),
    /// A validator, finality node or watchtower cannot be set up.
    #[error(transparent)]
    Gadget(#[from] covenant_gadget::GadgetError),
    /// A package or a request breaks a rule.
    #[error(transparent)]
    Refused(#[from] covenant_protocol::Refusal),
    /// A staker's step failed.
    #[error(transparent)]
    Staker(#[from] covenant_staker::StakerError),
    /// A socket or process cannot be made.
    #[error("cannot {0}: {1}")]
    System(&'static str, std::io::Error),
    /// The folder holds an earlier devnet.
    #[error("{0} holds an earlier devnet; remove that, or choose another folder")]
    Occupied(PathBuf),
    /// Mining no longer pays enough.
    #[error(
        "this regtest chain is so long that its block reward cannot fund a devnet; start a new one"
    )]
    RewardSpent,
    /// A process ended while the devnet was starting.
    #[error("{} stopped: {}", .0, printable(.1))]
    Stopped(String, String),
    /// The signers did not all connect.
    #[error("the signers did not all connect in time; see the logs in {0}")]
    NotConnected(PathBuf),
    /// A record that was due did not reach the mempool.
    #[error("waited in vain for {0}")]
    NeverPosted(&'static str),
    /// There is no process of that name.
    #[error("the devnet has no process {0}")]
    NoSuchProcess(String),
    /// The process of that name has another role.
    #[error("{0} is not a signer")]
    NotASigner(String),
    /// A member would have more standbys than it may.
    #[error("a member can have at most {MAX_STANDBYS} standbys")]
    TooManyStandbys,
}
