//! The wallets that stakers have: Bitcoin Core's, with its default policy, and Electrum.

mod needs_core;
mod needs_electrum;

use bitcoin::{Address, ScriptBuf};

fn script_of(address: &str) -> ScriptBuf {
    let address: Address<_> = address.parse().unwrap();
    address.assume_checked().script_pubkey()
}
