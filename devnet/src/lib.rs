//! A whole committee on one machine, and a Bitcoin chain to go with it. For trying and testing only: its
//! keys lie in plain files, and its coins are regtest's.

mod chain;
mod consumer;
mod director;
mod error;
mod faucet;
mod launch;
mod layout;
mod ports;
mod process;
mod source;

pub use chain::{ChainOptions, EmbeddedChain};
pub use consumer::ConsumerInfo;
pub use director::Director;
pub use error::DevnetError;
pub use faucet::{Faucet, new_key};
pub use launch::{Devnet, Manifest, RpcAccess};
pub use layout::Options;
pub use ports::free_port;
pub use process::{ProcessInfo, Role};
pub use source::{BlockSource, Side};
