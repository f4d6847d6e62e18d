//! A member's signer: it answers coordinators over QUIC and challenges on Bitcoin, and erases its keys.
//!
//! Two signers must never run on one seed. They could not reuse a nonce, but each would post its own
//! commitment to a challenge, and only the first counts.

mod desk;
mod error;
mod fallback;
mod health;
mod link;
mod log;
mod operate;
mod probe;
mod run;

pub use error::SignerError;
pub use health::{ChainHealth, Health, Suspension};
pub use log::Counts;
pub use operate::{Rejoin, Status, init, next_card, rejoin, restore, status};
pub use run::run;
