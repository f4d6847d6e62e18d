//! The wallets that stakers have: Bitcoin Core's, with its default policy, and Electrum.

mod imitation;
mod needs_core;
mod needs_electrum;
mod node_wallet;

use bitcoin::{Address, Amount, ScriptBuf};

use crate::rig::{Bitcoin, Net, TestWallet};

fn script_of(address: &str) -> ScriptBuf {
    let address: Address<_> = address.parse().unwrap();
    address.assume_checked().script_pubkey()
}

/// Starts a committee, and the wallet `savings` with a coin of 1 btc for each of `address_types`.
async fn with_wallet(bitcoin: Bitcoin, address_types: &[&str]) -> (Net, TestWallet) {
    let mut net = Net::on(bitcoin, 3, |_| ()).await;
    let wallet = net.wallet("savings", &[]).await;
    for address_type in address_types {
        net.pay_wallet(&wallet, address_type, Amount::ONE_BTC.to_sat())
            .await;
    }
    net.mine(1).await;
    (net, wallet)
}
