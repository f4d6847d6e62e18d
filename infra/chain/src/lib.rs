//! Bitcoin, through the JSON-RPC of Bitcoin Core 28 or later, with no node wallet and no `txindex`.

mod coins;
mod error;
mod follower;
mod http;
mod index;
mod methods;
mod node;
mod poster;
mod trouble;
mod wallet;

pub use coins::{Scanned, Utxo};
pub use error::ChainError;
pub use follower::Follower;
use follower::Scope;
pub use http::{Api, CallError, Endpoint, describe_http_error, read_body};
pub use methods::ChainInfo;
pub use node::Node;
pub use poster::{Post, PostId, PostState, Poster, Report, Shelf, escalated, record_hex};
pub use trouble::{Trouble, Troubles};
pub use wallet::{Coin, Wallet, spend, vbytes};
