//! The rules that a transaction must keep to be in the next block. Scripts go to Core's own
//! interpreter.

use std::collections::HashSet;

use bitcoin::{Amount, Transaction, absolute, relative};

use super::Failure;
use super::mempool::Mempool;
use super::state::{Chain, Entry};

pub(super) fn missing_inputs() -> Failure {
    Failure(-25, "bad-txns-inputs-missingorspent".into())
}

pub(super) fn ensure(holds: bool, reason: &str) -> Result<(), Failure> {
    if holds {
        Ok(())
    } else {
        Err(Failure::rejected(reason))
    }
}

impl Chain {
    /// The coins that `tx` spends and its fee, if all but its scripts is in order.
    pub(super) fn check(
        &self,
        tx: &Transaction,
        mempool: &Mempool,
    ) -> Result<(Vec<Entry>, Amount), Failure> {
        let next = self.height() + 1;
        ensure(!tx.input.is_empty(), "bad-txns-vin-empty")?;
        ensure(!tx.output.is_empty(), "bad-txns-vout-empty")?;
        ensure(!tx.is_coinbase(), "coinbase")?;
        let paid = tx
            .output
            .iter()
            .try_fold(Amount::ZERO, |sum, output| sum.checked_add(output.value));
        let paid = paid
            .filter(|&paid| paid <= Amount::MAX_MONEY)
            .ok_or_else(|| Failure::rejected("bad-txns-txouttotal-toolarge"))?;
        let mut seen = HashSet::new();
        ensure(
            tx.input
                .iter()
                .all(|input| seen.insert(input.previous_output)),
            "bad-txns-inputs-duplicate",
        )?;

        let now = self.median_time(self.height());
        let unlocked = match tx.lock_time {
            absolute::LockTime::Blocks(height) => height.to_consensus_u32() < next,
            absolute::LockTime::Seconds(time) => time.to_consensus_u32() < now,
        };
        ensure(unlocked || !tx.is_lock_time_enabled(), "non-final")?;

        let spent = tx
            .input
            .iter()
            .map(|input| self.coin(input.previous_output, mempool));
        let spent: Vec<_> = spent.collect::<Option<_>>().ok_or_else(missing_inputs)?;
        for (input, coin) in tx.input.iter().zip(&spent) {
            let unlocked = match input
                .sequence
                .to_relative_lock_time()
                .filter(|_| tx.version.0.cast_unsigned() >= 2)
            {
                None => true,
                Some(relative::LockTime::Blocks(blocks)) => {
                    coin.height + u32::from(blocks.value()) <= next
                }
                Some(relative::LockTime::Time(time)) => {
                    self.median_time(coin.height - 1) + 512 * u32::from(time.value()) <= now
                }
            };
            ensure(unlocked, "non-BIP68-final")?;
            ensure(
                !coin.coinbase || next - coin.height >= 100,
                "bad-txns-premature-spend-of-coinbase",
            )?;
        }
        let fee = spent
            .iter()
            .map(|coin| coin.output.value)
            .sum::<Amount>()
            .checked_sub(paid);
        Ok((
            spent,
            fee.ok_or_else(|| Failure::rejected("bad-txns-in-belowout"))?,
        ))
    }
}

pub(super) fn check_scripts(tx: &Transaction, spent: &[Entry]) -> Result<(), Failure> {
    let bytes = bitcoin::consensus::serialize(tx);
    let utxo = |coin: &Entry| bitcoinconsensus::Utxo {
        script_pubkey: coin.output.script_pubkey.as_bytes().as_ptr(),
        script_pubkey_len: u32::try_from(coin.output.script_pubkey.len())
            .expect("a script is smaller than a block"),
        value: coin.output.value.to_sat().cast_signed(),
    };
    let utxos: Vec<_> = spent.iter().map(utxo).collect();
    for (index, Entry { output, .. }) in spent.iter().enumerate() {
        let verdict = bitcoinconsensus::verify(
            output.script_pubkey.as_bytes(),
            output.value.to_sat(),
            &bytes,
            Some(&utxos),
            index,
        );
        ensure(
            verdict.is_ok(),
            &format!("mempool-script-verify-flag-failed (input {index})"),
        )?;
    }
    Ok(())
}
