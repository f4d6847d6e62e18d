//! Why the auditor cannot do what it was asked.

use covenant_chain::ChainError;
use covenant_daemon::{HardenError, LostTask};
use covenant_protocol::Height;
use covenant_service::ServeError;

/// A failure of the auditor.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    /// Bitcoin cannot be reached, or is the wrong one.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The node has not reached the committee's first block.
    #[error("the committee starts at block {start}, and the node is only at {tip}")]
    NotStarted {
        /// The committee's first block.
        start: Height,
        /// The node's last block.
        tip: Height,
    },
    /// The pages cannot be served.
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[doc(hidden)]
    #[error(transparent)]
    Harden(#[from] HardenError),
    #[doc(hidden)]
    #[error("the auditor stopped on an internal fault: {0}")]
    LostTask(LostTask),
}
