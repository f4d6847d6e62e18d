//! The RPC methods that look up coins and the mempool.

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use covenant_protocol::Height;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use crate::wallet::COINBASE_MATURITY;
use crate::{ChainError, Node};

const NOT_FOUND: i64 = -5;

/// An unspent output.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Utxo {
    /// Its value and script.
    pub output: TxOut,
    /// The block that holds it; `None` in the mempool.
    pub height: Option<Height>,
}

/// A confirmed coin that a scan found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scanned {
    /// Where it is.
    pub outpoint: OutPoint,
    /// Its value and script.
    pub output: TxOut,
    /// The block that holds it.
    pub height: Height,
    /// False for a coinbase that cannot be spent yet.
    pub mature: bool,
}

/// A coin as `scantxoutset` and `listunspent` list it.
#[derive(Deserialize)]
struct Listed {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    script: ScriptBuf,
    #[serde(with = "as_btc")]
    amount: Amount,
}

impl Listed {
    fn into_parts(self) -> (OutPoint, TxOut) {
        (
            OutPoint::new(self.txid, self.vout),
            TxOut {
                value: self.amount,
                script_pubkey: self.script,
            },
        )
    }
}

impl Node {
    /// For a node from [`Self::wallet`]: that wallet's confirmed coins that are not locked.
    pub async fn wallet_coins(&self) -> Result<Vec<(OutPoint, TxOut)>, ChainError> {
        let coins: Vec<Listed> = self.call("listunspent", json!([1])).await?;
        Ok(coins.into_iter().map(Listed::into_parts).collect())
    }

    /// The output at `outpoint` if it is unspent: in the chain alone, or with the mempool on top.
    pub async fn utxo(
        &self,
        outpoint: OutPoint,
        with_mempool: bool,
    ) -> Result<Option<Utxo>, ChainError> {
        #[derive(Deserialize)]
        struct Found {
            bestblock: BlockHash,
            confirmations: u32,
            #[serde(with = "as_btc")]
            value: Amount,
            #[serde(rename = "scriptPubKey")]
            script: Script,
        }
        #[derive(Deserialize)]
        struct Script {
            hex: ScriptBuf,
        }
        #[derive(Deserialize)]
        struct Header {
            height: Height,
        }
        let found: Option<Found> = self
            .call(
                "gettxout",
                json!([outpoint.txid, outpoint.vout, with_mempool]),
            )
            .await?;
        let Some(found) = found else { return Ok(None) };
        // Counted from the block that the answer names, since the tip may have moved on.
        let height = match found.confirmations.checked_sub(1) {
            Some(above) => Some(
                self.call::<Header>("getblockheader", json!([found.bestblock]))
                    .await?
                    .height
                    .minus(above),
            ),
            None => None,
        };
        Ok(Some(Utxo {
            output: TxOut {
                value: found.value,
                script_pubkey: found.script.hex,
            },
            height,
        }))
    }

    /// Whether `outpoint` exists, and neither a block nor the mempool spends it.
    pub async fn is_unspent(&self, outpoint: OutPoint) -> Result<bool, ChainError> {
        Ok(self
            .call::<Option<IgnoredAny>>("gettxout", json!([outpoint.txid, outpoint.vout, true]))
            .await?
            .is_some())
    }

    /// Every confirmed coin with one of `scripts`, also those that the mempool spends.
    pub async fn scan(&self, scripts: &[ScriptBuf]) -> Result<Vec<Scanned>, ChainError> {
        #[derive(Deserialize)]
        struct Scan {
            success: bool,
            height: Height,
            unspents: Vec<Found>,
        }
        #[derive(Deserialize)]
        struct Found {
            #[serde(flatten)]
            coin: Listed,
            coinbase: bool,
            height: Height,
        }
        let wanted: Vec<_> = scripts
            .iter()
            .map(|script| format!("raw({script:x})"))
            .collect();
        let scan: Scan = self.call("scantxoutset", json!(["start", wanted])).await?;
        if !scan.success {
            return Err(ChainError::Garbled(
                "scantxoutset",
                "the scan was cut short".into(),
            ));
        }
        let coin = |Found {
                        coin,
                        coinbase,
                        height,
                    }| {
            let (outpoint, output) = coin.into_parts();
            Scanned {
                outpoint,
                output,
                height,
                mature: !coinbase || scan.height.next().since(height) >= COINBASE_MATURITY,
            }
        };
        Ok(scan.unspents.into_iter().map(coin).collect())
    }

    async fn look_up<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<T>, ChainError> {
        match self.call(method, params).await {
            Err(ChainError::Rpc {
                code: NOT_FOUND, ..
            }) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Whether the mempool holds `txid`.
    pub async fn in_mempool(&self, txid: Txid) -> Result<bool, ChainError> {
        Ok(self
            .look_up::<IgnoredAny>("getmempoolentry", json!([txid]))
            .await?
            .is_some())
    }

    /// A transaction in the mempool, and its fee.
    pub async fn mempool_transaction(
        &self,
        txid: Txid,
    ) -> Result<Option<(Transaction, Amount)>, ChainError> {
        #[derive(Deserialize)]
        struct Entry {
            fees: Fees,
        }
        #[derive(Deserialize)]
        struct Fees {
            #[serde(with = "as_btc")]
            base: Amount,
        }
        let Some(entry) = self
            .look_up::<Entry>("getmempoolentry", json!([txid]))
            .await?
        else {
            return Ok(None);
        };
        let Some(hex) = self
            .look_up::<String>("getrawtransaction", json!([txid]))
            .await?
        else {
            return Ok(None);
        };
        let tx = deserialize_hex(&hex)
            .map_err(|error| ChainError::Garbled("getrawtransaction", error.to_string()))?;
        Ok(Some((tx, entry.fees.base)))
    }

    /// The transaction in the mempool that spends `outpoint`.
    pub async fn spender(&self, outpoint: OutPoint) -> Result<Option<Txid>, ChainError> {
        #[derive(Deserialize)]
        struct Spent {
            spendingtxid: Option<Txid>,
            /// A node with an index of spenders also reports confirmed ones.
            blockhash: Option<IgnoredAny>,
        }
        let [spent]: [Spent; 1] = self
            .call(
                "gettxspendingprevout",
                json!([[{"txid": outpoint.txid, "vout": outpoint.vout}]]),
            )
            .await?;
        Ok(spent.spendingtxid.filter(|_| spent.blockhash.is_none()))
    }
}
