//! All that talks to Bitcoin Core: it gathers the facts that the rules need, and sends what they
//! build.

pub(crate) mod bump;
pub(crate) mod challenger;
pub(crate) mod coins;
pub(crate) mod core_wallet;
pub(crate) mod deadline;
pub(crate) mod family;
pub(crate) mod fee_source;
pub(crate) mod fee_wallet;
pub(crate) mod fund;
mod funding_block;
pub(crate) mod history;
pub(crate) mod node_view;
pub(crate) mod renewal;
pub(crate) mod sighting;
pub(crate) mod signed_coins;
pub(crate) mod status;
pub(crate) mod stuck;
pub(crate) mod verifier;
mod wallet_draft;
mod wallet_keys;
mod wallet_locks;
pub(crate) mod wallet_signing;
pub(crate) mod withdrawal;
