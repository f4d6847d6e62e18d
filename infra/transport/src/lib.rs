//! QUIC between keys that both ends know from the committee file. No certificates, no 0-RTT.
//!
//! Signers dial. After a hello, the coordinator opens one stream per query, and the signer answers on it.

mod dial;
mod error;
mod listen;
mod settings;
mod stream;
mod tls;

pub use dial::{CoordinatorLink, Exchange, dial};
pub use error::LinkError;
pub use listen::{Arrival, Listener, SignerLink};
pub use tls::NodeKey;

#[cfg(test)]
mod tests;
