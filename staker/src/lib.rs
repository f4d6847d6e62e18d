//! The staker's side: from a wallet's draft to a verified package, and from a bond back to the wallet.
//!
//! # How misuse loses money
//!
//! - Paying the bond's address with any transaction but the one from [`Draft::funding`], or raising that
//!   one's fee. The pre-signed transactions name its txid; other coins come back only after the lock.
//! - Losing the package. It alone holds the descriptors, without which even the owner cannot find the coins.

mod bump;
mod challenge;
mod client;
mod core_wallet;
mod draft;
mod error;
mod fee_source;
mod file;
mod fund;
mod history;
mod order;
mod origin;
mod psbt;
mod reserve;
mod spend;
mod status;
mod verify;
mod withdraw;

pub use bump::{Bid, Bumped, bump, waiting_transaction};
#[doc(hidden)]
pub use bump::{BumpOutcome, CoinGone, try_bump};
pub use challenge::Challenger;
pub use client::Coordinator;
pub use core_wallet::CoreWallet;
pub use draft::Draft;
pub use error::StakerError;
pub use fee_source::FeeSource;
pub use file::PackageFile;
pub use fund::{Funding, fund};
pub use order::Order;
pub use origin::{Key, KeyOrigins};
pub use psbt::Signed;
pub use reserve::{Payment, sweep, top_up};
pub use spend::{Spend, owner_signatures};
pub use status::{Place, Status, Step, status};
pub use verify::Verifier;
pub use withdraw::{BondCoin, find_coins};
