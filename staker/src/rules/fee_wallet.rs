//! The transactions that fill and empty a daemon's fee wallet.

use bitcoin::{
    Amount, FeeRate, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Weight,
    absolute, transaction,
};
use covenant_chain::fees::{Spendable, fee, key_spend_weight};
use serde::Serialize;

use super::error::CoinsError;

/// Of a standard transaction's 100,000 vB, these take 58,000.
pub(crate) const MAX_INPUTS: usize = 1_000;

/// A confirmed coin of any kind that a wallet or a key can spend.
pub(crate) type WalletCoin = (OutPoint, TxOut);

/// A payment that has been sent.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Payment {
    /// Its txid.
    pub txid: Txid,
    /// What arrives.
    pub amount_sat: u64,
    /// Its fee.
    pub fee_sat: u64,
    /// How many coins it makes, or for [`sweep`](crate::sweep) spends.
    pub coins: usize,
}

/// A transaction that waits for a wallet's signatures.
#[derive(Debug)]
pub(crate) struct Unsigned {
    pub(crate) tx: Transaction,
    /// The output that each input spends.
    pub(crate) spent: Vec<TxOut>,
}

impl Unsigned {
    /// A replaceable transaction from `coins` to `output`.
    pub(super) fn new(
        version: transaction::Version,
        coins: &[WalletCoin],
        output: Vec<TxOut>,
    ) -> Self {
        let input = coins.iter().map(|(outpoint, _)| TxIn {
            previous_output: *outpoint,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        });
        Self {
            tx: Transaction {
                version,
                lock_time: absolute::LockTime::ZERO,
                input: input.collect(),
                output,
            },
            spent: coins.iter().map(|(_, output)| output.clone()).collect(),
        }
    }
}

/// The weight to pay for, given that a trial with `coins` signatures came to `measured`. An ECDSA
/// signature may come out a byte longer the second time.
pub(super) fn with_margin(measured: Weight, coins: usize) -> Weight {
    measured + Weight::from_non_witness_data_size(coins as u64)
}

pub(crate) fn total(coins: &[impl Spendable]) -> Amount {
    coins.iter().map(Spendable::value).sum()
}

/// A payment of several equal coins.
#[derive(Debug)]
pub(crate) struct TopUp {
    coin: TxOut,
    count: u16,
    rate: FeeRate,
}

impl TopUp {
    pub(crate) fn new(coin: TxOut, count: u16, rate: FeeRate) -> Result<Self, CoinsError> {
        if coin.value < coin.script_pubkey.minimal_non_dust() {
            return Err(CoinsError::Dust(coin.value));
        }
        Ok(Self { coin, count, rate })
    }

    /// What arrives.
    pub(crate) fn amount(&self) -> Amount {
        let amount = self.coin.value.checked_mul(self.count.into());
        amount.unwrap_or(Amount::MAX_MONEY).min(Amount::MAX_MONEY)
    }

    /// The payment from `coins` that pays `fee`. `None` if that leaves too little for the change.
    pub(crate) fn transaction(
        &self,
        coins: &[WalletCoin],
        change: &ScriptBuf,
        fee: Amount,
    ) -> Option<Unsigned> {
        let left = total(coins).checked_sub(self.amount() + fee)?;
        if left < change.minimal_non_dust() {
            return None;
        }
        Some(Unsigned::new(
            transaction::Version::TWO,
            coins,
            self.outputs(change, left),
        ))
    }

    /// The fee for a payment of the size of the signed `trial`.
    pub(crate) fn fee_for(&self, trial: &Transaction) -> Amount {
        fee(self.rate, with_margin(trial.weight(), trial.input.len()))
    }

    /// What a wallet needs to make this payment from `inputs` Taproot coins.
    pub(crate) fn needed(&self, inputs: usize, change: &ScriptBuf) -> Amount {
        let weight = key_spend_weight(inputs, &self.outputs(change, Amount::ZERO));
        self.amount() + fee(self.rate, with_margin(weight, inputs)) + change.minimal_non_dust()
    }

    fn outputs(&self, change: &ScriptBuf, left: Amount) -> Vec<TxOut> {
        let mut outputs = vec![self.coin.clone(); self.count.into()];
        outputs.push(TxOut {
            value: left,
            script_pubkey: change.clone(),
        });
        outputs
    }
}

/// The one output of a transaction that sends all of the Taproot `coins` to `to`.
pub(crate) fn sweep_output(
    coins: &[impl Spendable],
    to: ScriptBuf,
    rate: FeeRate,
) -> Result<TxOut, CoinsError> {
    let mut output = TxOut {
        value: Amount::ZERO,
        script_pubkey: to,
    };
    let weight = key_spend_weight(coins.len(), std::slice::from_ref(&output));
    match total(coins).checked_sub(fee(rate, weight)) {
        Some(left) if left >= output.script_pubkey.minimal_non_dust() => output.value = left,
        _ => return Err(CoinsError::NothingToSweep),
    }
    Ok(output)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{outpoint, wallet_key, wallet_output};

    const HALF_SAT_PER_VBYTE: FeeRate = FeeRate::from_sat_per_kwu(125);

    fn coin(value: Amount) -> [WalletCoin; 1] {
        [(outpoint(1), wallet_output(value))]
    }

    #[test]
    fn a_top_up_can_be_paid_from_exactly_what_it_says_that_it_needs() {
        let change = wallet_key().public().wallet_script();
        let top_up = TopUp::new(
            wallet_output(Amount::from_sat(10_000)),
            3,
            HALF_SAT_PER_VBYTE,
        )
        .unwrap();
        let needed = top_up.needed(1, &change);
        let trial = top_up
            .transaction(&coin(needed), &change, Amount::ZERO)
            .unwrap();
        let trial = wallet_key()
            .sign_wallet_inputs(trial.tx, &trial.spent)
            .unwrap();
        assert_eq!(trial.vsize(), 240);

        let fee = top_up.fee_for(&trial);
        assert_eq!(fee, Amount::from_sat(121));
        let payment = top_up.transaction(&coin(needed), &change, fee).unwrap();
        let paid: Vec<_> = payment
            .tx
            .output
            .iter()
            .map(|output| output.value.to_sat())
            .collect();
        assert_eq!(paid, [10_000, 10_000, 10_000, 330]);
        assert!(
            top_up
                .transaction(&coin(needed - Amount::ONE_SAT), &change, fee)
                .is_none()
        );
    }

    #[test]
    fn a_top_up_makes_no_dust() {
        let dust = Amount::from_sat(329);
        let refused = TopUp::new(wallet_output(dust), 1, HALF_SAT_PER_VBYTE);
        assert_eq!(refused.unwrap_err(), CoinsError::Dust(dust));
    }

    #[test]
    fn a_sweep_pays_its_rate_and_leaves_no_dust() {
        // One Taproot input and one Taproot output take 111 vB.
        let sweep = |sat| {
            let to = wallet_key().public().wallet_script();
            sweep_output(&coin(Amount::from_sat(sat)), to, HALF_SAT_PER_VBYTE)
        };
        assert_eq!(sweep(330 + 56).unwrap().value.to_sat(), 330);
        assert_eq!(sweep(330 + 55), Err(CoinsError::NothingToSweep));
    }
}
