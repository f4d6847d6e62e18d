//! Why a signer cannot do what it was asked.

use covenant_chain::ChainError;
use covenant_config::FileError;
use covenant_protocol::{Height, PublicKey, Refusal};
use covenant_secret::VaultError;
use covenant_store::StoreError;

/// A failure of the signer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SignerError {
    /// A file is missing or wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The log cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Bitcoin cannot be reached, or is the wrong one.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// Secrets cannot be kept safely.
    #[error(transparent)]
    Vault(#[from] VaultError),
    /// A standby cannot be set up in this folder.
    #[error(transparent)]
    StandbySetup(#[from] crate::StandbySetupError),
    /// A rule forbids it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The process cannot be closed to core dumps and debuggers.
    #[error("cannot turn off core dumps: {0}")]
    Harden(std::io::Error),
    /// The system gives no random bytes.
    #[error("the system gives no randomness, without which no key can be made: {0}")]
    NoRandomness(String),
    /// The committee file does not list this seed's keys.
    #[error(
        "the committee file has no member with this seed's identity {0} and transport key; was its card left out?"
    )]
    NotAMember(PublicKey),
    /// The metrics cannot be served.
    #[error(transparent)]
    Serve(#[from] covenant_service::ServeError),
    /// A drained signer would never stop.
    #[error("`drain` needs a committee file with an end_height; see `covenant committee retire`")]
    NoEnd,
    /// The seed's last transport key is in use.
    #[error("this seed has no more transport keys")]
    NoMoreKeys,
    /// The command needs `[bitcoin] rpc`.
    #[error("this needs a Bitcoin node: set `rpc` under [bitcoin] in the config")]
    NoNode,
    /// The command would post on Bitcoin or spend from the fee wallet.
    #[error(
        "this signer is a standby, which posts nothing and never spends from the fee wallet; run this on the primary, or first make this signer the primary with `standby = false`"
    )]
    Standby,
    /// The back-off has not passed.
    #[error("too early: a rejoin counts from block {0}, and the chain is at {1}")]
    BackOff(Height, Height),
    /// The signer runs, and could not be asked. The text says why.
    #[error("cannot ask the signer: {0}")]
    Silent(String),
    /// One of the signer's tasks ended early or panicked. The text names it.
    #[error("the signer stopped on an internal fault: {0}")]
    Fault(String),
}
