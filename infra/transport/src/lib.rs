//! The QUIC connection between a signer and a coordinator.
//!
//! Each end knows the other's key from the committee file, so there are no certificates. There is
//! no 0-RTT either.
//!
//! The signer calls [`dial`], and the coordinator accepts with a [`Listener`]. Both then send a
//! hello that names their committee. After that the coordinator opens one stream for each query,
//! and the signer answers on it. Each end also sends a heartbeat with its Bitcoin node's height.
//!
//! [`dial`] and [`Listener::bind`] speak wire version 1, in which a member has one signer. The
//! daemons also speak version 2, which adds standby signers and the release of an attempt.

mod claims;
mod dial;
mod error;
mod heartbeat;
mod key;
mod listen;
mod release;
mod settings;
mod stream;
mod tls;
mod version;

#[doc(hidden)]
pub use claims::{Claims, Finding};
pub use dial::{CoordinatorLink, Exchange, dial};
#[doc(hidden)]
pub use dial::{dial_as, dial_version_2};
pub use error::LinkError;
pub use key::NodeKey;
pub use listen::{Arrival, Listener, SignerLink};

#[cfg(test)]
mod tests;
