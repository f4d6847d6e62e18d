//! A wallet in the staker's own Bitcoin Core, for those who ask to use one.

use bitcoin::{
    Address, Amount, Denomination, FeeRate, OutPoint, Psbt, Script, Transaction, Weight,
};
use covenant_chain::{ChainError, Node, RpcFailure};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::rules::error::{CoinsError, DraftError};
use crate::rules::fee_wallet::WalletCoin;
use crate::rules::status::spent_by;
use crate::{Draft, StakerError};

/// A loaded wallet of a node.
#[derive(Debug, Clone)]
pub struct CoreWallet {
    pub(super) rpc: Node,
    pub(super) name: String,
}

/// The answer of the calls that make or sign a PSBT.
#[derive(Deserialize)]
struct PsbtAnswer {
    psbt: String,
}

impl CoreWallet {
    /// The wallet `name` of `node`.
    pub fn new(node: &Node, name: &str) -> Self {
        Self {
            rpc: node.wallet(name),
            name: name.to_owned(),
        }
    }

    /// A draft from confirmed native segwit coins, whose output 0 pays `amount` back to the wallet.
    pub async fn draft(&self, amount: Amount, rate: Option<FeeRate>) -> Result<Draft, StakerError> {
        let mut options = json!({"changePosition": 1, "minconf": 1});
        if let Some(rate) = rate {
            options["fee_rate"] = sat_per_vbyte(rate).into();
        }
        let placeholder = self.new_address("covenant draft").await?;
        // The wallet's own payments have this lock time too, against fee sniping.
        let lock_time = self.rpc.info().await?.tip.height;
        let params = json!([[], [{placeholder: btc(amount)}], lock_time, options]);

        // The wallet has no option to avoid other coins than native segwit, so they are locked
        // while it chooses.
        let mut unusable = Vec::new();
        for (outpoint, coin) in self.coins().await? {
            if !coin.script_pubkey.is_witness_program() {
                unusable.push(outpoint_json(outpoint));
            }
        }
        self.set_locked_in_memory(&unusable, true).await?;
        let drafted = self
            .rpc
            .call::<PsbtAnswer>("walletcreatefundedpsbt", params)
            .await;
        self.set_locked_in_memory(&unusable, false).await?;

        match drafted {
            Ok(answer) => Draft::parse(answer.psbt.as_bytes()),
            Err(error) if error.rpc_failure() == Some(RpcFailure::InsufficientFunds) => {
                Err(CoinsError::WalletTooSmall(amount).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn set_locked_in_memory(&self, coins: &[Value], locked: bool) -> Result<(), ChainError> {
        if !coins.is_empty() {
            let unlock = !locked;
            self.rpc
                .call::<IgnoredAny>("lockunspent", json!([unlock, coins]))
                .await?;
        }
        Ok(())
    }

    /// The draft for a transaction that this wallet drafted earlier.
    pub async fn redraft(&self, tx: &Transaction) -> Result<Draft, StakerError> {
        let psbt = Psbt::from_unsigned_tx(tx.clone()).map_err(DraftError::AlreadySigned)?;
        let sign = false;
        let filled: PsbtAnswer = self
            .rpc
            .call("walletprocesspsbt", json!([psbt.to_string(), sign]))
            .await?;
        Draft::parse(filled.psbt.as_bytes())
    }

    /// Locks the draft's coins, so that the wallet does not spend them elsewhere even after a
    /// restart. With `reserve` false, it unlocks them.
    pub async fn reserve(&self, draft: &Draft, reserve: bool) -> Result<(), ChainError> {
        let unlock = !reserve;
        let persistent = true;
        // Core refuses a whole list for one coin, so each has a call of its own.
        for coin in spent_by(draft.transaction()) {
            let params = json!([unlock, [outpoint_json(coin)], persistent]);
            match self.rpc.call::<IgnoredAny>("lockunspent", params).await {
                Ok(_) => {}
                // The coin is in that state already, or spent.
                Err(error) if error.rpc_failure() == Some(RpcFailure::InvalidParameter) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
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

    pub(super) async fn owns(&self, script: &Script) -> Result<bool, ChainError> {
        let Ok(address) = Address::from_script(script, self.rpc.network()) else {
            return Ok(false);
        };
        let info: Value = self.rpc.call("getaddressinfo", json!([address])).await?;
        Ok(info["ismine"] == true)
    }
}

/// An amount as Core reads it. It is text, so that no float rounds it.
fn btc(amount: Amount) -> String {
    amount.to_string_in(Denomination::Bitcoin)
}

/// A fee rate as Core's wallet reads it, with three decimals.
fn sat_per_vbyte(rate: FeeRate) -> String {
    let sat_per_kvb = rate
        .to_sat_per_kwu()
        .saturating_mul(Weight::WITNESS_SCALE_FACTOR);
    format!("{}.{:03}", sat_per_kvb / 1_000, sat_per_kvb % 1_000)
}

fn outpoint_json(coin: OutPoint) -> Value {
    json!({"txid": coin.txid, "vout": coin.vout})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typed_rate_reaches_the_wallet_with_its_fraction() {
        for (typed, sent) in [("0.1", "0.100"), ("0.52", "0.520"), ("12", "12.000")] {
            assert_eq!(sat_per_vbyte(crate::input::fee_rate(typed).unwrap()), sent);
        }
    }
}
