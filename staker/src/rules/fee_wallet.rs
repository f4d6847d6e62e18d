//! The transactions that fill and empty a daemon's fee wallet.

use bitcoin::{
    Amount, FeeRate, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Weight,
    absolute, transaction,
};
use covenant_chain::fees::{Selection, Shortfall, Spendable, fee, key_spend_weight};
use serde::Serialize;

use super::bump_error::PaymentError;
use super::error::CoinsError;
use super::fee_coin::FeeCoin;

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
    /// The most that it will weigh once it is signed.
    pub(crate) signed_weight: Weight,
}

impl Unsigned {
    /// A replaceable transaction from `coins` to `output`.
    pub(super) fn new(
        version: transaction::Version,
        coins: &[FeeCoin],
        output: Vec<TxOut>,
    ) -> Self {
        let input = coins.iter().map(|coin| TxIn {
            previous_output: coin.outpoint,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        });
        let tx = Transaction {
            version,
            lock_time: absolute::LockTime::ZERO,
            input: input.collect(),
            output,
        };
        // BIP-144 adds a marker, a flag, and each input's number of witness items.
        let framing = Weight::from_witness_data_size(2 + coins.len() as u64);
        let satisfactions: Weight = coins.iter().map(|coin| coin.satisfaction).sum();
        Self {
            signed_weight: tx.weight() + framing + satisfactions,
            spent: coins.iter().map(|coin| coin.output.clone()).collect(),
            tx,
        }
    }

    /// What its coins hold beyond its outputs.
    pub(crate) fn fee(&self) -> Amount {
        let held = self.spent.iter().map(|coin| coin.value).sum();
        fee_of(&self.tx, held).expect("it was built from coins that cover it")
    }
}

/// The fee of `tx`, whose coins hold `held`.
pub(crate) fn fee_of(tx: &Transaction, held: Amount) -> Result<Amount, PaymentError> {
    let mut values = tx.output.iter().map(|output| output.value);
    let left = values.try_fold(held, Amount::checked_sub);
    left.ok_or(PaymentError::Malformed)
}

/// The weight to pay for, given that `coins` signatures should bring a transaction to `measured`.
/// A signer may add a byte to each.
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
}

impl TopUp {
    pub(crate) fn new(coin: TxOut, count: u16) -> Result<Self, CoinsError> {
        if coin.value < coin.script_pubkey.minimal_non_dust() {
            return Err(CoinsError::Dust(coin.value));
        }
        Ok(Self { coin, count })
    }

    /// What arrives.
    pub(crate) fn amount(&self) -> Amount {
        let amount = self.coin.value.checked_mul(self.count.into());
        amount.unwrap_or(Amount::MAX_MONEY).min(Amount::MAX_MONEY)
    }

    /// The report of the payment `txid`.
    pub(crate) fn payment(&self, txid: Txid, fee: Amount) -> Payment {
        Payment {
            txid,
            amount_sat: self.amount().to_sat(),
            fee_sat: fee.to_sat(),
            coins: self.count.into(),
        }
    }

    /// The payment at `rate` from the fewest of `coins`.
    pub(crate) fn paid_from(
        &self,
        coins: Vec<FeeCoin>,
        change: &ScriptBuf,
        rate: FeeRate,
    ) -> Result<Unsigned, Shortfall> {
        let mut selection = Selection::new(coins).at_most(MAX_INPUTS);
        while selection.add_largest() {
            let chosen = selection.chosen();
            let Some(trial) = self.transaction(chosen, change, Amount::ZERO) else {
                continue;
            };
            let fee = fee(rate, with_margin(trial.signed_weight, chosen.len()));
            if let Some(payment) = self.transaction(chosen, change, fee) {
                return Ok(payment);
            }
        }
        Err(Shortfall {
            // Whoever makes up the difference adds one more coin.
            needed: self.needed(selection.chosen().len() + 1, change, rate),
            available: selection.total(),
        })
    }

    /// Checks that `tx`, which has come back from a signer, makes these coins and then its change.
    pub(crate) fn check_shape(&self, tx: &Transaction) -> Result<(), PaymentError> {
        let coins = vec![self.coin.clone(); self.count.into()];
        if tx.output.split_last().is_none_or(|(_, paid)| paid != coins) {
            return Err(PaymentError::NotTheTopUp);
        }
        if tx.input.len() > MAX_INPUTS {
            return Err(PaymentError::Malformed);
        }
        Ok(())
    }

    /// The payment from `coins` that pays `fee`. `None` if that leaves too little for the change.
    fn transaction(&self, coins: &[FeeCoin], change: &ScriptBuf, fee: Amount) -> Option<Unsigned> {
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

    /// What a wallet needs to make this payment from `inputs` Taproot coins.
    fn needed(&self, inputs: usize, change: &ScriptBuf, rate: FeeRate) -> Amount {
        let weight = key_spend_weight(inputs, &self.outputs(change, Amount::ZERO));
        self.amount() + fee(rate, with_margin(weight, inputs)) + change.minimal_non_dust()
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

    fn coin(value: Amount) -> Vec<FeeCoin> {
        vec![FeeCoin::new(outpoint(1), wallet_output(value))]
    }

    fn top_up(count: u16) -> TopUp {
        TopUp::new(wallet_output(Amount::from_sat(10_000)), count).unwrap()
    }

    fn pay(top_up: &TopUp, coins: Vec<FeeCoin>) -> Result<Unsigned, Shortfall> {
        let change = wallet_key().public().wallet_script();
        top_up.paid_from(coins, &change, HALF_SAT_PER_VBYTE)
    }

    #[test]
    fn a_top_up_can_be_paid_from_exactly_what_it_says_that_it_needs() {
        let top_up = top_up(3);
        let needed = pay(&top_up, Vec::new()).unwrap_err().needed;
        assert!(pay(&top_up, coin(needed - Amount::ONE_SAT)).is_err());

        let payment = pay(&top_up, coin(needed)).unwrap();
        assert_eq!(payment.fee(), Amount::from_sat(121));
        let signed = wallet_key()
            .sign_wallet_inputs(payment.tx, &payment.spent)
            .unwrap();
        assert_eq!(signed.vsize(), 240);
        assert_eq!(signed.weight(), payment.signed_weight);
        let paid: Vec<_> = signed
            .output
            .iter()
            .map(|output| output.value.to_sat())
            .collect();
        assert_eq!(paid, [10_000, 10_000, 10_000, 330]);
    }

    #[test]
    fn a_signed_top_up_must_make_the_coins_that_were_asked_for() {
        let tx = pay(&top_up(3), coin(Amount::ONE_BTC)).unwrap().tx;
        assert_eq!(top_up(3).check_shape(&tx), Ok(()));
        assert_eq!(top_up(2).check_shape(&tx), Err(PaymentError::NotTheTopUp));
        assert_eq!(fee_of(&tx, Amount::ONE_SAT), Err(PaymentError::Malformed));
    }

    #[test]
    fn a_top_up_makes_no_dust() {
        let dust = Amount::from_sat(329);
        let refused = TopUp::new(wallet_output(dust), 1);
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
