//! The coins that pay for a child or a top-up, and who signs for them.

use std::sync::Arc;

use bitcoin::{Address, Script, Transaction, TxOut};
use covenant_chain::fees::Selection;
use covenant_chain::{ChainError, Coin, Node};
use covenant_protocol::IdentityKey;

use crate::rules::bump::MAX_COINS;
use crate::rules::fee_wallet::{Unsigned, WalletCoin};
use crate::{CoreWallet, StakerError};

/// The label of the change addresses in a wallet, by which its dropped children are found.
const LABEL: &str = "covenant bump";

/// Anyone can pay a key many coins, so the node is asked about no more than these.
const MAX_CANDIDATES: usize = 100 * MAX_COINS;

/// Whose coins pay.
#[non_exhaustive]
pub enum FeeSource {
    /// Those at `tr(key)`.
    Key(IdentityKey),
    /// These, which are confirmed and at `tr(key)`.
    Coins(Arc<IdentityKey>, Vec<Coin>),
    /// A wallet's.
    Wallet(CoreWallet),
}

/// Who holds the keys of a [`FeeSource`].
enum Holder<'a> {
    Key(&'a IdentityKey),
    Wallet(&'a CoreWallet),
}

impl FeeSource {
    fn holder(&self) -> Holder<'_> {
        match self {
            Self::Key(key) => Holder::Key(key),
            Self::Coins(key, _) => Holder::Key(key),
            Self::Wallet(wallet) => Holder::Wallet(wallet),
        }
    }

    /// Confirmed coins that the mempool does not spend. Of a key's, it gives only the largest few.
    pub(super) async fn coins(&self, node: &Node) -> Result<Vec<WalletCoin>, ChainError> {
        match self {
            Self::Key(key) => largest_unspent(key, scan_key(key, node).await?, node).await,
            Self::Coins(key, coins) => largest_unspent(key, coins.clone(), node).await,
            Self::Wallet(wallet) => {
                wallet.abandon(LABEL).await?;
                wallet.coins().await
            }
        }
    }

    pub(super) async fn owns(&self, script: &Script) -> Result<bool, ChainError> {
        match self.holder() {
            Holder::Key(key) => Ok(key.public().wallet_script() == *script),
            Holder::Wallet(wallet) => wallet.owns(script).await,
        }
    }

    pub(super) async fn change_address(&self, node: &Node) -> Result<Address, ChainError> {
        match self.holder() {
            Holder::Key(key) => Ok(key.public().wallet_address(node.network())),
            Holder::Wallet(wallet) => {
                let text = wallet.new_address(LABEL).await?;
                text.parse::<Address<_>>()
                    .and_then(|address| address.require_network(node.network()))
                    .map_err(|error| ChainError::Garbled("getnewaddress", error.to_string()))
            }
        }
    }

    pub(super) async fn sign(&self, unsigned: Unsigned) -> Result<Transaction, StakerError> {
        match self.holder() {
            Holder::Key(key) => {
                let signed = key.sign_wallet_inputs(unsigned.tx, &unsigned.spent);
                Ok(signed.expect("one spent output per input"))
            }
            Holder::Wallet(wallet) => wallet.sign_transaction(&unsigned).await,
        }
    }
}

/// The mature coins at `tr(key)` in the UTXO set, also those that the mempool spends.
pub(super) async fn scan_key(key: &IdentityKey, node: &Node) -> Result<Vec<Coin>, ChainError> {
    let found = node.scan(&[key.public().wallet_script()]).await?;
    let mature = found.into_iter().filter(|found| found.mature);
    Ok(mature
        .map(|found| Coin {
            outpoint: found.outpoint,
            value: found.output.value,
        })
        .collect())
}

/// The first `limit` of `coins` that neither a block nor the mempool spends.
pub(super) async fn first_unspent(
    coins: Vec<Coin>,
    limit: usize,
    node: &Node,
) -> Result<Vec<Coin>, ChainError> {
    let mut unspent = Vec::new();
    for coin in coins {
        if unspent.len() == limit {
            break;
        }
        if node.is_unspent(coin.outpoint).await? {
            unspent.push(coin);
        }
    }
    Ok(unspent)
}

async fn largest_unspent(
    key: &IdentityKey,
    coins: Vec<Coin>,
    node: &Node,
) -> Result<Vec<WalletCoin>, ChainError> {
    let candidates = Selection::new(coins).at_most(MAX_CANDIDATES).all();
    let script_pubkey = key.public().wallet_script();
    let mut unspent = Vec::new();
    for coin in first_unspent(candidates, MAX_COINS, node).await? {
        let output = TxOut {
            value: coin.value,
            script_pubkey: script_pubkey.clone(),
        };
        unspent.push((coin.outpoint, output));
    }
    Ok(unspent)
}
