//! Access to Bitcoin through the JSON-RPC of Bitcoin Core 28 or later. It needs no node wallet and
//! no `txindex`.
//!
//! - A [`Node`] makes calls to one Bitcoin node.
//! - A [`Follower`] reads each block once, follows reorgs, and keeps a committee's ledger and a fee
//!   [`Wallet`] at the node's tip.
//! - A [`Poster`] gets a [`Post`] mined before its deadline, and raises its fee as needed.
//!
//! This program follows a committee, and lists the challenges that Bitcoin holds for it:
//!
//! ```no_run
//! use std::path::Path;
//! use std::sync::Arc;
//!
//! use bitcoin::Network;
//! use covenant_chain::{Follower, Node};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let committee = covenant_config::read_committee(Path::new("committee.toml"))?;
//! let cookie = Path::new("/var/lib/bitcoind/.cookie");
//! let node = Node::connect("127.0.0.1:8332", Some(cookie), Network::Bitcoin).await?;
//!
//! // The cache lets the next run begin where this one stops.
//! let cache = Path::new("chain.sqlite");
//! let mut follower = Follower::open_cache(node, Arc::new(committee), Some(cache)).await?;
//! follower.sync(|height, tip| eprintln!("block {height} of {tip}")).await?;
//! for challenge in follower.ledger().challenges() {
//!     println!("{}", challenge.txid);
//! }
//! follower.close().await;
//! # Ok(())
//! # }
//! ```

mod api;
mod error;
mod escalated;
#[doc(hidden)]
pub mod fees;
mod follower;
mod http;
mod index;
mod node;
#[doc(hidden)]
pub mod plan;
mod post;
mod post_store;
mod poster;
mod reasons;
mod report;
mod shelf;
mod trouble;
mod url;
mod wallet;

pub use api::{Api, CallError};
pub use error::ChainError;
pub use escalated::escalated;
pub use follower::Follower;
pub use http::{Endpoint, describe_http_error, read_body};
pub use node::{ChainInfo, Node, Scanned, Utxo};
pub use post::{Post, PostId, record_hex};
pub use post_store::PostStore;
pub use poster::Poster;
pub use reasons::{Rejection, RpcFailure};
pub use report::{PostState, Report};
#[allow(deprecated, reason = "programs written for the first release use this")]
pub use shelf::Shelf;
#[allow(deprecated, reason = "programs written for the first release use this")]
pub use trouble::{Trouble, Troubles};
pub use url::{parse_url, shown_url};
pub use wallet::{Coin, Wallet, spend, vbytes};
