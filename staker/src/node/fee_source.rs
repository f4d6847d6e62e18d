//! The coins that pay for a child or a top-up, and who signs for them.

use std::collections::BTreeSet;
use std::sync::Arc;

use bitcoin::amount::serde::as_btc;
use bitcoin::{Address, Amount, OutPoint, Script, ScriptBuf, Transaction, TxOut, Txid};
use covenant_chain::fees::{Selection, Shortfall};
use covenant_chain::{ChainError, Coin, Node};
use covenant_protocol::IdentityKey;
use serde::Deserialize;
use serde_json::json;

use crate::rules::bump::MAX_COINS;
use crate::rules::fee_coin::FeeCoin;
use crate::rules::fee_wallet::Unsigned;
use crate::{CoreWallet, StakerError};

/// The label of the change addresses in a wallet, by which its children are known.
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

/// An output that a [`FeeSource`] can spend.
pub(crate) struct Claim {
    pub(crate) coin: FeeCoin,
    /// Whether it pays an address that takes the change of the source's children.
    pub(crate) is_bump_change: bool,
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
    pub(super) async fn coins(&self, node: &Node) -> Result<Vec<FeeCoin>, ChainError> {
        match self {
            Self::Key(key) => largest_unspent(key, scan_key(key, node).await?, node).await,
            Self::Coins(key, coins) => largest_unspent(key, coins.clone(), node).await,
            Self::Wallet(wallet) => {
                wallet.abandon(LABEL).await?;
                wallet_coins(wallet).await
            }
        }
    }

    pub(crate) async fn owns(&self, script: &Script) -> Result<bool, ChainError> {
        match self.holder() {
            Holder::Key(key) => Ok(key.public().wallet_script() == *script),
            Holder::Wallet(wallet) => wallet.owns(script).await,
        }
    }

    /// The `output` at `outpoint` as a coin of this source, if it is one.
    pub(crate) async fn claim(
        &self,
        outpoint: OutPoint,
        output: TxOut,
    ) -> Result<Option<Claim>, ChainError> {
        match self.holder() {
            Holder::Key(key) if key.public().wallet_script() != output.script_pubkey => Ok(None),
            Holder::Key(_) => Ok(Some(Claim {
                coin: FeeCoin::new(outpoint, output),
                is_bump_change: true,
            })),
            Holder::Wallet(wallet) => wallet_claim(wallet, outpoint, output).await,
        }
    }

    /// The coins that a wallet has set aside. A key has none.
    pub(crate) async fn locked_coins(&self) -> Result<BTreeSet<OutPoint>, ChainError> {
        let Holder::Wallet(wallet) = self.holder() else {
            return Ok(BTreeSet::new());
        };
        match wallet.locked_coins().await {
            // An `rpcwhitelist` need not allow the question. `listunspent` omits locked coins anyway.
            Err(ChainError::Forbidden { .. }) => Ok(BTreeSet::new()),
            locked => Ok(locked?.into_iter().collect()),
        }
    }

    pub(crate) async fn change_address(&self, node: &Node) -> Result<Address, ChainError> {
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

    pub(crate) async fn sign(&self, unsigned: Unsigned) -> Result<Transaction, StakerError> {
        match self.holder() {
            Holder::Key(key) => {
                let signed = key.sign_wallet_inputs(unsigned.tx, &unsigned.spent);
                Ok(signed.expect("one spent output per input"))
            }
            Holder::Wallet(wallet) => wallet.sign_transaction(&unsigned).await,
        }
    }
}

/// The error for a source whose coins do not suffice, and which can be paid at `address`.
pub(super) fn lacks_funds(shortfall: Shortfall, address: Address) -> ChainError {
    ChainError::Funds {
        needed: shortfall.needed,
        free: shortfall.available,
        address,
    }
}

/// The wallet's confirmed coins that are neither locked nor bonds.
async fn wallet_coins(wallet: &CoreWallet) -> Result<Vec<FeeCoin>, ChainError> {
    #[derive(Deserialize)]
    struct Listed {
        txid: Txid,
        vout: u32,
        #[serde(rename = "scriptPubKey")]
        script_pubkey: ScriptBuf,
        #[serde(with = "as_btc")]
        amount: Amount,
        desc: Option<String>,
    }
    let listed: Vec<Listed> = wallet.rpc.call("listunspent", json!([1])).await?;
    let mut coins = Vec::new();
    for coin in listed {
        let outpoint = OutPoint::new(coin.txid, coin.vout);
        let output = TxOut {
            value: coin.amount,
            script_pubkey: coin.script_pubkey,
        };
        coins.extend(FeeCoin::of_wallet(outpoint, output, coin.desc.as_deref()));
    }
    Ok(coins)
}

async fn wallet_claim(
    wallet: &CoreWallet,
    outpoint: OutPoint,
    output: TxOut,
) -> Result<Option<Claim>, ChainError> {
    #[derive(Deserialize)]
    struct Info {
        ismine: bool,
        desc: Option<String>,
        #[serde(default)]
        labels: Vec<String>,
    }
    let Ok(address) = Address::from_script(&output.script_pubkey, wallet.rpc.network()) else {
        return Ok(None);
    };
    let info: Info = wallet.rpc.call("getaddressinfo", json!([address])).await?;
    if !info.ismine {
        return Ok(None);
    }
    let is_bump_change = info.labels.iter().any(|label| label == LABEL);
    let coin = FeeCoin::of_wallet(outpoint, output, info.desc.as_deref());
    Ok(coin.map(|coin| Claim {
        coin,
        is_bump_change,
    }))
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
) -> Result<Vec<FeeCoin>, ChainError> {
    let candidates = Selection::new(coins).at_most(MAX_CANDIDATES).all();
    let script_pubkey = key.public().wallet_script();
    let mut unspent = Vec::new();
    for coin in first_unspent(candidates, MAX_COINS, node).await? {
        let output = TxOut {
            value: coin.value,
            script_pubkey: script_pubkey.clone(),
        };
        unspent.push(FeeCoin::new(coin.outpoint, output));
    }
    Ok(unspent)
}
