//! A whole committee on one machine, and a Bitcoin chain to go with it. For trying and testing
//! only: its keys lie in plain files, and its coins are regtest's.
//!
//! ```no_run
//! use covenant_devnet::{Devnet, DevnetError, Options};
//!
//! # async fn example() -> Result<(), DevnetError> {
//! // Three signers and a coordinator, run from the `covenant` binary on the PATH.
//! let options = Options::new("covenant".into(), 3);
//! let mut devnet = Devnet::prepare("net".as_ref(), &options).await?;
//! devnet.start().await?;
//! println!("stakers call {}", devnet.manifest().coordinator_url);
//! devnet.shut_down().await;
//! # Ok(())
//! # }
//! ```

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
mod standby;

pub use chain::{ChainOptions, EmbeddedChain};
pub use consumer::ConsumerInfo;
pub use director::Director;
pub use error::DevnetError;
pub use faucet::{Faucet, new_key};
pub use launch::{Devnet, Manifest, RpcAccess};
pub use layout::{CommitteeFormat, Options};
pub use ports::free_port;
pub use process::{ProcessInfo, Role};
pub use source::{BlockSource, Side};
pub use standby::StandbyInfo;
