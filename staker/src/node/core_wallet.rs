//! A wallet in the staker's own Bitcoin Core, for those who ask to use one.

use bitcoin::{Address, OutPoint, Script};
use covenant_chain::{ChainError, Node};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::rules::fee_wallet::WalletCoin;

/// A loaded wallet of a node.
#[derive(Debug, Clone)]
pub struct CoreWallet {
    pub(super) rpc: Node,
    pub(super) name: String,
}

impl CoreWallet {
    /// The wallet `name` of `node`.
    pub fn new(node: &Node, name: &str) -> Self {
        Self {
            rpc: node.wallet(name),
            name: name.to_owned(),
        }
    }

    /// The confirmed coins that are not locked.
    pub(super) async fn coins(&self) -> Result<Vec<WalletCoin>, ChainError> {
        self.rpc.wallet_coins().await
    }

    /// A fresh address. It is Taproot if the wallet has that, since an output of the bond's size
    /// keeps a draft's fee rate true.
    pub(super) async fn new_address(&self, label: &str) -> Result<String, ChainError> {
        match self
            .rpc
            .call("getnewaddress", json!([label, "bech32m"]))
            .await
        {
            Err(ChainError::Rpc { .. }) => {
                self.rpc
                    .call("getnewaddress", json!([label, "bech32"]))
                    .await
            }
            answer => answer,
        }
    }

    /// Gives up the payments to `label` that have dropped out of the mempool, whose coins the
    /// wallet still counts as spent.
    pub(super) async fn abandon(&self, label: &str) -> Result<(), ChainError> {
        let payments: Vec<Value> = self
            .rpc
            .call("listtransactions", json!([label, 1_000]))
            .await?;
        for payment in payments {
            let params = json!([payment["txid"]]);
            match self
                .rpc
                .call::<IgnoredAny>("abandontransaction", params)
                .await
            {
                // The wallet refuses for a payment that is in the mempool or a block.
                Ok(_) | Err(ChainError::Rpc { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(crate) async fn owns(&self, script: &Script) -> Result<bool, ChainError> {
        let Ok(address) = Address::from_script(script, self.rpc.network()) else {
            return Ok(false);
        };
        let info: Value = self.rpc.call("getaddressinfo", json!([address])).await?;
        // A legacy wallet does not count as its own what it only watches.
        Ok(info["ismine"] == true || info["iswatchonly"] == true)
    }
}

/// A coin as Core's calls name it.
pub(super) fn outpoint_json(coin: &OutPoint) -> Value {
    json!({"txid": coin.txid, "vout": coin.vout})
}
