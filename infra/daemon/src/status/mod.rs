//! How `status` asks a running daemon what it knows.
//!
//! The daemon listens on a Unix socket beside the file whose lock it holds. It answers each
//! connection with one JSON document, and reads nothing. No answer touches a disk, so a daemon can
//! say that its disk is full.

mod address;
mod client;
mod server;
#[cfg(test)]
mod tests;

pub use client::{Asked, Silence, ask};
pub use server::StatusSocket;

/// The label under which `status` says that a daemon is stopped, or does not answer.
pub const PROCESS_LABEL: &str = "process";

/// The label under which a daemon says that it cannot listen on its socket.
pub const SOCKET_LABEL: &str = "status socket";
