//! The RPC methods that look up coins.

use bitcoin::amount::serde::as_btc;
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, TxOut, Txid};
use covenant_protocol::Height;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::Patience;
use super::call::SCAN_TIMEOUT;
use crate::wallet::COINBASE_MATURITY;
use crate::{ChainError, Node, RpcFailure};

/// An unspent output.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Utxo {
    /// Its value and script.
    pub output: TxOut,
    /// The block that holds it, or `None` if it is in the mempool.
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
        let output = TxOut {
            value: self.amount,
            script_pubkey: self.script,
        };
        (OutPoint::new(self.txid, self.vout), output)
    }
}

impl Node {
    /// Lists a wallet's confirmed coins that are not locked. The node must come from
    /// [`Self::wallet`].
    pub async fn wallet_coins(&self) -> Result<Vec<(OutPoint, TxOut)>, ChainError> {
        let coins: Vec<Listed> = self.call("listunspent", json!([1])).await?;
        Ok(coins.into_iter().map(Listed::into_parts).collect())
    }

    /// Returns the output at `outpoint` if it is unspent. With `with_mempool`, unconfirmed
    /// transactions count too.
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
        let params = json!([outpoint.txid, outpoint.vout, with_mempool]);
        let Some(found) = self.call::<Option<Found>>("gettxout", params).await? else {
            return Ok(None);
        };
        let mut height = None;
        if let Some(blocks_above) = found.confirmations.checked_sub(1) {
            // Confirmations count from the block that the answer names, and the tip may have moved
            // on since.
            let best: Header = self
                .call("getblockheader", json!([found.bestblock]))
                .await?;
            height = Some(best.height.minus(blocks_above));
        }
        let output = TxOut {
            value: found.value,
            script_pubkey: found.script.hex,
        };
        Ok(Some(Utxo { output, height }))
    }

    /// Whether `outpoint` exists, and neither a block nor the mempool spends it.
    pub async fn is_unspent(&self, outpoint: OutPoint) -> Result<bool, ChainError> {
        let params = json!([outpoint.txid, outpoint.vout, true]);
        let found: Option<IgnoredAny> = self.call("gettxout", params).await?;
        Ok(found.is_some())
    }

    /// Scans the UTXO set for coins with one of `scripts`. It also finds those that the mempool
    /// spends.
    ///
    /// A node runs one scan at a time, so this waits up to 30 minutes for another to end.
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
        // The other scan is never aborted: it may be another program's.
        let mut patience = Patience::new(RpcFailure::ScanInProgress, SCAN_TIMEOUT);
        let scan: Scan = loop {
            match self.call("scantxoutset", json!(["start", wanted])).await {
                Ok(scan) => break scan,
                Err(error) => patience.wait(error, "to finish another scan").await?,
            }
        };
        if !scan.success {
            return Err(ChainError::Garbled(
                "scantxoutset",
                "the scan was cut short, by another program or because the node is stopping; try again".into(),
            ));
        }
        let mut coins = Vec::new();
        for found in scan.unspents {
            let (outpoint, output) = found.coin.into_parts();
            let confirmations = scan.height.next().since(found.height);
            coins.push(Scanned {
                outpoint,
                output,
                height: found.height,
                mature: !found.coinbase || confirmations >= COINBASE_MATURITY,
            });
        }
        Ok(coins)
    }
}
