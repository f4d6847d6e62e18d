//! The staker's side: from a wallet's draft to a verified package, and from a bond back to the
//! wallet.
//!
//! # How misuse loses money
//!
//! - Paying the bond's address with any transaction but the one from [`Draft::funding`], or raising that
//!   one's fee. The pre-signed transactions name its txid; other coins come back only after the lock.
//! - Losing the package. It alone holds the descriptors, without which even the owner cannot find the coins.
//!
//! # Example
//!
//! This gets a bond of 0.2 btc pre-signed, and writes the PSBT that funds it. The wallet has saved
//! `draft.psbt`, an unsigned payment of 0.2 btc to an address of its own.
//!
//! ```no_run
//! use std::path::Path;
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use bitcoin::Amount;
//! use covenant_protocol::{Lock, PublicKey};
//! use covenant_staker::{Coordinator, Draft, KeyOrigins, Order, PackageFile, StakerError, Verifier};
//!
//! async fn request_bond(validator: PublicKey) -> Result<(), StakerError> {
//!     let committee = Arc::new(covenant_config::read_committee(Path::new("committee.toml"))?);
//!     let draft = Draft::read(Path::new("draft.psbt"))?;
//!     let order = Order::new(validator, Amount::from_sat(20_000_000), Lock::Blocks(4_320));
//!     let request = order.request(&committee, &draft)?;
//!
//!     let coordinator = Coordinator::new("http://127.0.0.1:7480")?;
//!     let package = coordinator.request(&request, Duration::from_secs(600), |_| ()).await?;
//!     let verified = Verifier::offline(committee).verify(&package, |_, _| ()).await?;
//!
//!     // Save the package first: without it, the coins cannot be found again.
//!     PackageFile::save(Path::new("bond.json"), verified.bond(), KeyOrigins::default())?;
//!     draft.funding(&verified)?.save(Path::new("funding.psbt"))?;
//!     Ok(())
//! }
//! ```
//!
//! Once the wallet has signed `funding.psbt`, [`fund`] checks and sends it.

// `rules` decides, without I/O. `coordinator`, `files` and `node` observe, and carry out what it
// decides. `workflow` joins them into the steps of the `bond` commands.
mod cache;
mod coordinator;
mod error;
mod files;
mod node;
mod rules;
#[doc(hidden)]
pub mod workflow;

#[cfg(test)]
mod purity;
#[cfg(test)]
mod testing;

pub use coordinator::Coordinator;
pub use error::StakerError;
pub use node::bump::{bump, waiting_transaction};
pub use node::challenger::Challenger;
pub use node::coins::find_coins;
pub use node::core_wallet::CoreWallet;
pub use node::fee_source::FeeSource;
pub use node::fee_wallet::{sweep, top_up};
pub use node::fund::{Funding, fund};
pub use node::status::status;
pub use node::verifier::Verifier;
pub use rules::bump::{Bid, Bumped};
pub use rules::fee_wallet::Payment;
pub use rules::spend::owner_signatures;
pub use rules::status::{Place, Status, Step};
pub use rules::withdrawal::BondCoin;
pub use rules::{Draft, Key, KeyOrigins, Order, PackageFile, Signed, Spend};

#[doc(hidden)]
pub use node::bump::{BumpOutcome, try_bump};
#[doc(hidden)]
pub use rules::{error::CoinGone, input};
