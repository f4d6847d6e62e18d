//! Having a wallet of Bitcoin Core draft a bond's funding. Nothing here locks a coin.

use std::collections::HashSet;

use bitcoin::{Address, Amount, Denomination, FeeRate, OutPoint, Psbt, Transaction, Weight};
use covenant_chain::{ChainError, RpcFailure};
use covenant_protocol::Height;
use serde::Deserialize;
use serde_json::json;

use super::core_wallet::outpoint_json;
use super::wallet_locks::Listed;
use crate::rules::error::DraftError;
use crate::rules::fee_wallet::{MAX_INPUTS, WalletCoin};
use crate::rules::request::inputs::{Merit, Shortage, input_sets};
use crate::{CoreWallet, Draft, StakerError};

/// Core's code for a payment that the wallet cannot make, whatever the cause.
const WALLET_ERROR: i64 = -4;

/// The label of the address that a draft pays in the bond's place.
const DRAFT_LABEL: &str = "covenant draft";

/// The answer of the calls that make or fill in a PSBT.
#[derive(Deserialize)]
struct PsbtAnswer {
    psbt: String,
}

/// The payment that stands in for the stake.
struct Payment {
    address: String,
    amount: Amount,
    rate: Option<FeeRate>,
    lock_time: Height,
}

/// What a wallet makes of a payment.
enum Proposal {
    Drafted(Draft),
    /// It has picked a coin that is not native segwit.
    Unusable,
    Failed(ChainError),
}

impl CoreWallet {
    /// A draft from confirmed native segwit coins, whose output 0 pays `amount` back to the wallet.
    pub async fn draft(&self, amount: Amount, rate: Option<FeeRate>) -> Result<Draft, StakerError> {
        self.draft_sparing(amount, rate, &HashSet::new()).await
    }

    /// Like [`Self::draft`]. It takes a coin that is `wanted` elsewhere only if it has to.
    ///
    /// The wallet chooses first. It has no option to avoid coins or to insist on change, so if its
    /// choice falls short it is given inputs.
    pub(crate) async fn draft_sparing(
        &self,
        amount: Amount,
        rate: Option<FeeRate>,
        wanted: &HashSet<OutPoint>,
    ) -> Result<Draft, StakerError> {
        let payment = Payment {
            address: self.new_address(DRAFT_LABEL).await?,
            amount,
            rate,
            // The wallet's own payments have this lock time too, against fee sniping.
            lock_time: self.rpc.info().await?.tip.height,
        };
        let coins = self.coins().await?;
        let mut spare = coins.clone();
        spare.retain(|(coin, _)| !wanted.contains(coin));
        let mut choices = vec![Vec::new()];
        choices.extend(input_sets(&spare, amount));
        if spare.len() < coins.len() {
            choices.extend(input_sets(&coins, amount));
        }

        let mut best: Option<(Merit, Draft)> = None;
        let mut first_failure = None;
        for inputs in choices {
            match self.propose(&payment, &inputs).await? {
                Proposal::Drafted(draft) => {
                    let merit = Merit::of(draft.transaction(), wanted);
                    if merit.is_full() {
                        return Ok(draft);
                    }
                    if best.as_ref().is_none_or(|(so_far, _)| merit > *so_far) {
                        best = Some((merit, draft));
                    }
                }
                Proposal::Unusable => {}
                Proposal::Failed(error) => _ = first_failure.get_or_insert(error),
            }
        }
        if let Some((_, draft)) = best {
            return Ok(draft);
        }
        let shortage = self.shortage(amount).await?;
        match first_failure {
            Some(error) if !is_insufficient(&error) && !shortage.is_certain(rate) => {
                Err(error.into())
            }
            _ => Err(shortage.into()),
        }
    }

    /// Drafts `payment` from exactly `inputs`. If there are none, the wallet chooses.
    async fn propose(
        &self,
        payment: &Payment,
        inputs: &[OutPoint],
    ) -> Result<Proposal, ChainError> {
        let mut options = json!({"changePosition": 1, "minconf": 1});
        if let Some(rate) = payment.rate {
            options["fee_rate"] = sat_per_vbyte(rate).into();
        }
        if !inputs.is_empty() {
            options["add_inputs"] = false.into();
        }
        let inputs: Vec<_> = inputs.iter().map(outpoint_json).collect();
        // The amount is text, so that no float rounds it.
        let amount = payment.amount.to_string_in(Denomination::Bitcoin);
        let outputs = json!([{&payment.address: amount}]);
        let params = json!([inputs, outputs, payment.lock_time, options]);
        match self.rpc.call("walletcreatefundedpsbt", params).await {
            Ok(PsbtAnswer { psbt }) => {
                Ok(Draft::parse(psbt.as_bytes()).map_or(Proposal::Unusable, Proposal::Drafted))
            }
            Err(
                error @ ChainError::Rpc {
                    code: WALLET_ERROR, ..
                },
            ) => Ok(Proposal::Failed(error)),
            Err(error) if is_insufficient(&error) => Ok(Proposal::Failed(error)),
            Err(error) => Err(error),
        }
    }

    /// What the wallet has, beside the coins that a draft can spend.
    async fn shortage(&self, stake: Amount) -> Result<Shortage, ChainError> {
        let min_confirmations = 0;
        let max_confirmations = 0;
        let params = json!([min_confirmations, max_confirmations]);
        let unconfirmed: Vec<Listed> = self.rpc.call("listunspent", params).await?;
        let unconfirmed = unconfirmed.iter().map(Listed::outpoint).collect();
        let locked = match self.locked_coins().await {
            Err(error) if error.is_method_unavailable() => Vec::new(),
            answer => answer?,
        };
        Ok(Shortage {
            wallet: self.name.clone(),
            stake,
            confirmed: self.coins().await?,
            unconfirmed: self.look_up(unconfirmed).await?,
            locked: self.look_up(locked).await?,
        })
    }

    /// Those of `coins` that are unspent, with their values. It asks about [`MAX_INPUTS`] at most.
    async fn look_up(&self, coins: Vec<OutPoint>) -> Result<Vec<WalletCoin>, ChainError> {
        let mut found = Vec::new();
        for coin in coins.into_iter().take(MAX_INPUTS) {
            let utxo = self.rpc.utxo(coin, true).await?;
            found.extend(utxo.map(|utxo| (coin, utxo.output)));
        }
        Ok(found)
    }

    /// Whether `tx` has come from [`Self::draft`] with this wallet.
    pub(crate) async fn has_drafted(&self, tx: &Transaction) -> Result<bool, ChainError> {
        #[derive(Deserialize)]
        struct Info {
            #[serde(default)]
            labels: Vec<String>,
        }
        let script = tx.output.first().map(|stake| &stake.script_pubkey);
        let address = script.map(|script| Address::from_script(script, self.rpc.network()));
        let Some(Ok(address)) = address else {
            return Ok(false);
        };
        let info: Info = self.rpc.call("getaddressinfo", json!([address])).await?;
        Ok(info.labels.iter().any(|label| label == DRAFT_LABEL))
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
}

fn is_insufficient(error: &ChainError) -> bool {
    error.rpc_failure() == Some(RpcFailure::InsufficientFunds)
}

/// A fee rate as Core's wallet reads it, with three decimals.
fn sat_per_vbyte(rate: FeeRate) -> String {
    let sat_per_kvb = rate
        .to_sat_per_kwu()
        .saturating_mul(Weight::WITNESS_SCALE_FACTOR);
    format!("{}.{:03}", sat_per_kvb / 1_000, sat_per_kvb % 1_000)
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
