//! The coins that pay for a child, and who signs for them.

use std::sync::Arc;

use bitcoin::{Address, OutPoint, ScriptBuf, Transaction, TxOut};
use covenant_chain::{ChainError, Coin, Node};
use covenant_protocol::IdentityKey;

use crate::bump::MAX_COINS;
use crate::{CoreWallet, StakerError};

/// Marks the children in a wallet.
const LABEL: &str = "covenant bump";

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

impl FeeSource {
    pub(crate) async fn coins(&self, node: &Node) -> Result<Vec<(OutPoint, TxOut)>, ChainError> {
        let (script_pubkey, mut found) = match self {
            Self::Key(key) => {
                let found = node
                    .scan(&[key.public().wallet_script()])
                    .await?
                    .into_iter()
                    .filter(|found| found.mature);
                (
                    key.public().wallet_script(),
                    found
                        .map(|found| Coin {
                            outpoint: found.outpoint,
                            value: found.output.value,
                        })
                        .collect(),
                )
            }
            Self::Coins(key, coins) => (key.public().wallet_script(), coins.clone()),
            Self::Wallet(wallet) => {
                wallet.abandon(LABEL).await?;
                return wallet.coins().await;
            }
        };
        found.sort_by_key(|coin| std::cmp::Reverse(coin.value));
        let mut coins = Vec::new();
        for Coin { outpoint, value } in found.into_iter().take(100 * MAX_COINS) {
            if coins.len() < MAX_COINS && node.is_unspent(outpoint).await? {
                coins.push((
                    outpoint,
                    TxOut {
                        value,
                        script_pubkey: script_pubkey.clone(),
                    },
                ));
            }
        }
        Ok(coins)
    }

    pub(crate) async fn owns(&self, script: &ScriptBuf) -> Result<bool, ChainError> {
        match self {
            Self::Key(key) => Ok(key.public().wallet_script() == *script),
            Self::Coins(key, _) => Ok(key.public().wallet_script() == *script),
            Self::Wallet(wallet) => wallet.owns(script).await,
        }
    }

    pub(crate) async fn change(&self, node: &Node) -> Result<Address, ChainError> {
        match self {
            Self::Key(key) => Ok(key.public().wallet_address(node.network())),
            Self::Coins(key, _) => Ok(key.public().wallet_address(node.network())),
            Self::Wallet(wallet) => {
                let address = wallet
                    .new_address(LABEL)
                    .await?
                    .parse::<Address<_>>()
                    .and_then(|a| a.require_network(node.network()));
                address.map_err(|error| ChainError::Garbled("getnewaddress", error.to_string()))
            }
        }
    }

    pub(crate) async fn sign(
        &self,
        tx: Transaction,
        spent: &[TxOut],
    ) -> Result<Transaction, StakerError> {
        match self {
            Self::Key(key) => Ok(key
                .sign_wallet_inputs(tx, spent)
                .expect("one spent output per input")),
            Self::Coins(key, _) => Ok(key
                .sign_wallet_inputs(tx, spent)
                .expect("one spent output per input")),
            Self::Wallet(wallet) => wallet.sign_raw(&tx, spent).await,
        }
    }
}
