//! The QUIC connection between a signer and a coordinator.
//!
//! Each end knows the other's key from the committee file, so there are no certificates. There is
//! no 0-RTT either.
//!
//! The signer calls [`dial`], and the coordinator accepts with a [`Listener`]. Both then send a
//! hello that names their committee. After that the coordinator opens one stream for each query,
//! and the signer answers on it. Each end also sends a heartbeat with its Bitcoin node's height.

mod claims;
mod dial;
mod error;
mod heartbeat;
mod key;
mod listen;
mod settings;
mod stream;
mod tls;

#[doc(hidden)]
pub use claims::{Claims, Finding};
pub use dial::{CoordinatorLink, Exchange, dial};
pub use error::LinkError;
pub use key::NodeKey;
pub use listen::{Arrival, Listener, SignerLink};

#[cfg(test)]
mod tests;
