//! A member's signer. It answers coordinators over QUIC and challenges on Bitcoin, and erases each
//! one-time secret once that has signed.
//!
//! A member may run up to three signers on one seed, each with a log of its own. One is the
//! primary, and the others are standbys, which sign off chain only. Two primaries could not reuse a
//! nonce, but each would post its own commitment to a challenge, and only the first counts.
//!
//! This runs a signer that `covenant signer init` or [`init`] has set up, until Ctrl-C:
//!
//! ```no_run
//! use std::path::Path;
//!
//! use covenant_config::SignerConfig;
//!
//! #[tokio::main]
//! async fn main() -> Result<(), covenant_signer::SignerError> {
//!     let config = SignerConfig::read(Path::new("alpha/signer.toml"))?;
//!     let status = covenant_signer::status(&config).await?;
//!     println!("{} has signed {} times", status.name, status.attempts.signed);
//!
//!     let ctrl_c = async { _ = tokio::signal::ctrl_c().await };
//!     covenant_signer::run(&config, ctrl_c).await
//! }
//! ```

mod admin;
mod checks;
mod error;
mod fallback;
mod health;
mod link;
mod log;
mod membership;
mod off_chain;
mod probe;
mod problem;
mod role;
mod run;
mod siblings;
mod standby_setup;
mod state;
mod status;

pub use admin::{Rejoin, init, next_card, rejoin, restore};
pub use error::SignerError;
pub use health::{ChainHealth, Health, LiveSigner, Suspension};
pub use log::Counts;
pub use run::run;
pub use standby_setup::{StandbySetupError, init_standby};
pub use status::{Report, Status, report, status};
