//! The services that a CometBFT chain runs beside its nodes: validators vote, finality nodes count
//! the votes, and watchtowers post timestamps and slash those who vote twice.
//!
//! # Example
//!
//! This runs a finality node from the folder that `covenant finality init` made, until its first
//! block is final.
//!
//! ```no_run
//! use std::path::Path;
//! use std::time::Duration;
//!
//! use covenant_finality::ConsumerHeight;
//! use covenant_gadget::{NodeClient, NodeConfig, Peer, node};
//!
//! # async fn example() -> Result<(), covenant_gadget::GadgetError> {
//! let config = NodeConfig::read(Path::new("fin/finality.toml"))?;
//! let client = NodeClient::new(&Peer::from(config.http_listen.to_string()))?;
//! let first_block_is_final = async {
//!     while client.proof(ConsumerHeight(1), Duration::ZERO).await.is_err() {
//!         tokio::time::sleep(Duration::from_secs(1)).await;
//!     }
//! };
//! node::run(&config, first_block_is_final).await?;
//!
//! let status = node::status(&config).await?;
//! println!("latest final block: {:?}", status.latest);
//! # Ok(())
//! # }
//! ```
//!
//! # How misuse loses money
//!
//! - Running one validator key in two places, or from an old copy of its database while no finality node
//!   answers truly. If the two see different blocks at one height, all its bonds are burned.

pub mod api;
mod client;
mod comet;
mod config;
mod error;
#[doc(hidden)]
pub mod extraction;
#[doc(hidden)]
pub mod founding;
mod health;
pub mod node;
mod notes;
#[doc(hidden)]
pub mod planning;
pub mod validator;

pub use client::NodeClient;
pub use config::{
    FinalitySection, NodeConfig, Peer, ValidatorConfig, WatchtowerSection, read_consumer,
    render_consumer,
};
pub use error::GadgetError;
