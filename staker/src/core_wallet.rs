//! A wallet in the staker's own Bitcoin Core, for those who ask to use one.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, Denomination, FeeRate, OutPoint, Psbt, ScriptBuf, Transaction, TxOut};
use covenant_chain::{ChainError, Node};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::{Draft, Signed, StakerError};

const INSUFFICIENT_FUNDS: [i64; 2] = [-4, -6];
const INVALID_PARAMETER: i64 = -8;

/// A loaded wallet of a node.
#[derive(Debug, Clone)]
pub struct CoreWallet(Node);

#[derive(Deserialize)]
struct Processed {
    psbt: String,
}

fn btc(amount: Amount) -> String {
    amount.to_string_in(Denomination::Bitcoin)
}

fn named(coin: OutPoint) -> Value {
    json!({"txid": coin.txid, "vout": coin.vout})
}

impl CoreWallet {
    /// The wallet `name` of `node`.
    pub fn new(node: &Node, name: &str) -> Self {
        Self(node.wallet(name))
    }

    /// The confirmed coins that are not locked.
    pub(crate) async fn coins(&self) -> Result<Vec<(OutPoint, TxOut)>, ChainError> {
        self.0.wallet_coins().await
    }

    /// Taproot if the wallet has it, since an output of the bond's size keeps the draft's fee rate true.
    pub(crate) async fn new_address(&self, label: &str) -> Result<String, ChainError> {
        match self
            .0
            .call("getnewaddress", json!([label, "bech32m"]))
            .await
        {
            Err(ChainError::Rpc { .. }) => {
                self.0.call("getnewaddress", json!([label, "bech32"])).await
            }
            other => other,
        }
    }

    /// Gives up the payments to `label` that have dropped out of the mempool, whose coins the wallet still
    /// counts as spent.
    pub(crate) async fn abandon(&self, label: &str) -> Result<(), ChainError> {
        for payment in self
            .0
            .call::<Vec<Value>>("listtransactions", json!([label, 1_000]))
            .await?
        {
            match self
                .0
                .call::<IgnoredAny>("abandontransaction", json!([payment["txid"]]))
                .await
            {
                // It refuses for one that is in the mempool or a block.
                Ok(_) | Err(ChainError::Rpc { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(crate) async fn owns(&self, script: &ScriptBuf) -> Result<bool, ChainError> {
        let Ok(address) = bitcoin::Address::from_script(script, self.0.network()) else {
            return Ok(false);
        };
        Ok(self
            .0
            .call::<Value>("getaddressinfo", json!([address]))
            .await?["ismine"]
            == true)
    }

    /// A draft from confirmed native segwit coins, whose output 0 pays `amount` back to the wallet.
    pub async fn draft(&self, amount: Amount, rate: Option<FeeRate>) -> Result<Draft, StakerError> {
        let mut options = json!({"changePosition": 1, "minconf": 1});
        if let Some(rate) = rate {
            let sat_per_kvb = rate.to_sat_per_kwu() * 4;
            options["fee_rate"] =
                format!("{}.{:03}", sat_per_kvb / 1_000, sat_per_kvb % 1_000).into();
        }
        let params = json!([[], [{self.new_address("covenant draft").await?: btc(amount)}], self.0.info().await?.tip.height, options]);
        // The wallet has no option to avoid older coins, so they are locked while it chooses.
        let old = self
            .coins()
            .await?
            .into_iter()
            .filter(|(_, coin)| !coin.script_pubkey.is_witness_program());
        let old: Vec<_> = old.map(|(outpoint, _)| named(outpoint)).collect();
        let hold = async |unlock: bool| match old.is_empty() {
            true => Ok(IgnoredAny),
            false => self.0.call("lockunspent", json!([unlock, old])).await,
        };
        hold(false).await?;
        let drafted = self
            .0
            .call::<Processed>("walletcreatefundedpsbt", params)
            .await;
        hold(true).await?;
        match drafted {
            Err(ChainError::Rpc { code, message, .. })
                if INSUFFICIENT_FUNDS.contains(&code) && message.contains("nsufficient") =>
            {
                Err(StakerError::Coins(format!(
                    "the wallet's confirmed native segwit coins do not cover {} sat and a fee; \
                     send any legacy or wrapped-segwit coins to a bech32 address first",
                    amount.to_sat()
                )))
            }
            drafted => Draft::parse(drafted?.psbt.as_bytes()),
        }
    }

    /// The draft for a transaction that this wallet drafted earlier.
    pub async fn redraft(&self, tx: &Transaction) -> Result<Draft, StakerError> {
        let psbt = Psbt::from_unsigned_tx(tx.clone())
            .map_err(|error| StakerError::Draft(error.to_string()))?;
        let filled: Processed = self
            .0
            .call("walletprocesspsbt", json!([psbt.to_string(), false]))
            .await?;
        Draft::parse(filled.psbt.as_bytes())
    }

    /// Keeps the wallet from spending the draft's coins elsewhere, across its restarts; or lets it again.
    pub async fn reserve(&self, draft: &Draft, reserve: bool) -> Result<(), ChainError> {
        for input in &draft.transaction().input {
            match self
                .0
                .call::<IgnoredAny>(
                    "lockunspent",
                    json!([!reserve, [named(input.previous_output)], true]),
                )
                .await
            {
                // It is in that state already, or spent.
                Ok(_)
                | Err(ChainError::Rpc {
                    code: INVALID_PARAMETER,
                    ..
                }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Has the wallet sign the funding PSBT.
    pub async fn sign(&self, funding: &Draft) -> Result<Signed, StakerError> {
        self.process(funding.to_base64()).await
    }

    /// Has the wallet add what signatures it can.
    pub async fn sign_psbt(&self, psbt: &Psbt) -> Result<Signed, StakerError> {
        self.process(psbt.to_string()).await
    }

    async fn process(&self, base64: String) -> Result<Signed, StakerError> {
        let signed: Processed = self.0.call("walletprocesspsbt", json!([base64])).await?;
        Ok(Signed::from_text(&signed.psbt)
            .map_err(|flaw| ChainError::Garbled("walletprocesspsbt", flaw.into()))?)
    }

    /// Signs the wallet's inputs of `tx`, which spends `spent`.
    pub(crate) async fn sign_raw(
        &self,
        tx: &Transaction,
        spent: &[TxOut],
    ) -> Result<Transaction, StakerError> {
        let describe = |(input, coin): (&bitcoin::TxIn, &TxOut)| {
            let OutPoint { txid, vout } = input.previous_output;
            json!({"txid": txid, "vout": vout, "scriptPubKey": coin.script_pubkey, "amount": btc(coin.value)})
        };
        let spent: Vec<_> = tx.input.iter().zip(spent).map(describe).collect();
        let signed: Value = self
            .0
            .call(
                "signrawtransactionwithwallet",
                json!([serialize_hex(tx), spent]),
            )
            .await?;
        let tx = signed["hex"]
            .as_str()
            .and_then(|hex| Signed::from_text(hex).ok())
            .filter(|_| signed["complete"] == true);
        tx.map(|signed| signed.transaction().clone())
            .ok_or_else(|| StakerError::Signed("the wallet cannot sign for its coins".into()))
    }
}
