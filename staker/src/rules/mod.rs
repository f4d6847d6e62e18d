//! The staker's rules: functions from files' contents and observed facts to verdicts and
//! transactions.
//!
//! Nothing here does I/O, reads a clock or is async, so that the rules can be compiled for a
//! browser. The test in `purity` holds them to that, and lists what they may import.

pub(crate) mod bump;
pub(crate) mod bump_error;
pub(crate) mod deadline;
mod draft;
pub(crate) mod draft_check;
pub(crate) mod error;
pub(crate) mod export;
pub(crate) mod family;
pub(crate) mod fee_coin;
pub(crate) mod fee_limit;
pub(crate) mod fee_rate;
pub(crate) mod fee_wallet;
pub(crate) mod funding;
pub mod input;
pub(crate) mod leaf_spend;
pub(crate) mod listing;
mod order;
mod origin;
pub(crate) mod outlook;
pub(crate) mod ownership;
mod package;
pub(crate) mod psbt;
pub(crate) mod renewal;
pub(crate) mod request;
pub(crate) mod shell;
pub(crate) mod sighash;
pub(crate) mod spend;
pub(crate) mod spend_warning;
pub(crate) mod status;
pub(crate) mod verification;
pub(crate) mod waiting;
pub(crate) mod waiting_spend;
pub(crate) mod wallet_keys;
pub(crate) mod warning;
pub(crate) mod withdrawal;

pub use self::draft::Draft;
pub use self::order::Order;
pub use self::origin::{Key, KeyOrigins};
pub use self::package::PackageFile;
pub use self::psbt::Signed;
pub use self::spend::Spend;
