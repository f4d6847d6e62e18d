//! Whether a draft can become a funding transaction that confirms.
//!
//! The package fixes the funding for good, so a flaw must be found before the committee is asked.
//! What can never confirm or is surely a mistake is refused. What may mend itself is a warning.

mod findings;
mod node_view;
mod size;

use std::collections::BTreeSet;

use bitcoin::{Amount, OutPoint, Script, ScriptBuf, Transaction, TxOut, WitnessVersion, psbt};
use covenant_chain::fees::{self, Paid};
use covenant_protocol::{Committee, Height};

pub use self::findings::Delay;
pub(crate) use self::findings::{DraftFault, DraftWarning};
pub(crate) use self::node_view::{CoinState, Minimums, NodeView, UnspentCoin};
use self::size::SignedSize;
use super::deadline::Deadline;
use super::input::{MAX_FEE_RATE, MIN_FEE_RATE};
use super::outlook::lock_height;
use super::sighash::{Sighash, checks_signature};
use super::{Draft, Order};
use crate::StakerError;

/// Before version 30, Bitcoin Core relays one `OP_RETURN` output of at most this size.
const OLD_MAX_DATA_BYTES: usize = 83;

/// A standard bare multisig has up to three keys, which may be uncompressed.
const MAX_BARE_MULTISIG_BYTES: usize = 3 + 3 * 66;
const MAX_BARE_MULTISIG_KEYS: usize = 3;

/// Judges `draft` as the funding of `order`, and returns what the staker should know of it. Without
/// a `view`, the PSBT is taken at its word.
pub(crate) fn check(
    draft: &Draft,
    order: &Order,
    committee: &Committee,
    view: Option<&NodeView>,
) -> Result<Vec<DraftWarning>, StakerError> {
    let stake_output = draft.stake_output(order.amount, order.stake_output)?;
    let review = Review::new(draft, stake_output.into());
    let deadline = Deadline::of_order(order, committee).map(|deadline| deadline.height);
    Ok(review.judge(deadline, view)?)
}

/// A draft, taken apart.
struct Review<'a> {
    tx: &'a Transaction,
    inputs: Vec<Input>,
    stake_output: usize,
}

/// What a draft says of one input.
struct Input {
    coin: OutPoint,
    spent: TxOut,
    fields: psbt::Input,
}

impl<'a> Review<'a> {
    fn new(draft: &'a Draft, stake_output: usize) -> Self {
        let tx = draft.transaction();
        let fields = draft.to_psbt().map(|psbt| psbt.inputs);
        let mut fields = fields.into_iter().flatten();
        let mut inputs = Vec::new();
        for (input, spent) in tx.input.iter().zip(draft.coins()) {
            inputs.push(Input {
                coin: input.previous_output,
                spent,
                fields: fields.next().unwrap_or_default(),
            });
        }
        Self {
            tx,
            inputs,
            stake_output,
        }
    }

    fn judge(
        &self,
        deadline: Option<Height>,
        view: Option<&NodeView>,
    ) -> Result<Vec<DraftWarning>, DraftFault> {
        self.check_inputs()?;
        // The coins come before the fee, which is wrong if one of them is.
        if let Some(view) = view {
            self.check_coins(view)?;
        }
        let size = SignedSize::new(self.tx, &self.inputs, self.stake_output);
        size.check(self.tx.version)?;
        self.check_lock_time(deadline)?;
        let mut warnings = self.check_outputs()?;
        let minimums = view.and_then(|view| view.minimums);
        warnings.extend(self.check_fee(size, minimums)?);
        match view {
            Some(view) => {
                if minimums.is_none() {
                    warnings.push(DraftWarning::RateUnchecked);
                }
                warnings.extend(view.unconfirmed_coins(self.tx));
                warnings.extend(view.delay(self.tx).map(DraftWarning::NotFinal));
            }
            None => warnings.push(DraftWarning::Unchecked),
        }
        Ok(warnings)
    }

    fn check_inputs(&self) -> Result<(), DraftFault> {
        let mut seen = BTreeSet::new();
        for input in &self.inputs {
            let coin = input.coin;
            if !seen.insert(coin) {
                return Err(DraftFault::RepeatedCoin(coin));
            }
            if input.is_keyless() {
                return Err(DraftFault::KeylessCoin(coin));
            }
            let asked = input.fields.sighash_type.map(|kind| Sighash(kind.to_u32()));
            if let Some(sighash) = asked.filter(|sighash| sighash.is_partial()) {
                return Err(DraftFault::PartialSighash { coin, sighash });
            }
            // A PSBT can state a coin twice, and a signer may go by either field.
            if let Some(stated) = &input.fields.witness_utxo {
                check_stated(coin, stated, &input.spent)?;
            }
        }
        Ok(())
    }

    fn check_coins(&self, view: &NodeView) -> Result<(), DraftFault> {
        for (input, state) in self.inputs.iter().zip(&view.coins) {
            let coin = input.coin;
            match state {
                CoinState::Unspent(found) => check_stated(coin, &input.spent, &found.output)?,
                &CoinState::SpentInMempool(by) => return Err(DraftFault::CoinTaken { coin, by }),
                CoinState::Missing => return Err(DraftFault::CoinMissing(coin)),
            }
        }
        Ok(())
    }

    /// Refuses a lock time that holds the funding back past the bond's `deadline`.
    fn check_lock_time(&self, deadline: Option<Height>) -> Result<(), DraftFault> {
        if let Some(end) = deadline
            && let Some(from) = lock_height(self.tx)
            && from >= end
        {
            return Err(DraftFault::LockedPastBond { from, end });
        }
        Ok(())
    }

    /// The outputs that the funding keeps. The bond takes the stake's place.
    fn other_outputs(&self) -> impl Iterator<Item = (usize, &TxOut)> {
        let outputs = self.tx.output.iter().enumerate();
        outputs.filter(|(index, _)| *index != self.stake_output)
    }

    fn check_outputs(&self) -> Result<Vec<DraftWarning>, DraftFault> {
        let mut data = Vec::new();
        for (index, output) in self.other_outputs() {
            let script = &output.script_pubkey;
            if !is_standard(script) {
                return Err(DraftFault::OddOutput(index));
            }
            let least = script.minimal_non_dust();
            if output.value < least {
                return Err(DraftFault::Dust {
                    index,
                    value: output.value,
                    least,
                });
            }
            if script.is_op_return() {
                data.push(output);
            }
        }

        let mut warnings = Vec::new();
        if !has_change(self.tx) {
            warnings.push(DraftWarning::NoChange);
        }
        let is_large = |output: &&TxOut| output.script_pubkey.len() > OLD_MAX_DATA_BYTES;
        if data.len() > 1 || data.iter().any(is_large) {
            warnings.push(DraftWarning::LargeData);
        }
        let burned = total(data);
        if burned > Amount::ZERO {
            warnings.push(DraftWarning::Burn(burned));
        }
        Ok(warnings)
    }

    fn check_fee(
        &self,
        size: SignedSize,
        minimums: Option<Minimums>,
    ) -> Result<Option<DraftWarning>, DraftFault> {
        let fee = fee(self.inputs.iter().map(|input| &input.spent), self.tx)?;
        if fee == Amount::ZERO {
            return Err(DraftFault::NoFee);
        }
        // Each limit is tried with the size that favours the draft, so that no refusal is a guess.
        if fee > fees::fee(MAX_FEE_RATE, size.most) {
            return Err(DraftFault::RateTooHigh(fee));
        }
        let weight = size.least;
        let rate = Paid { fee, weight }.rate();
        let minimum = minimums.map_or(MIN_FEE_RATE, |minimums| minimums.relay);
        let needed = fees::fee(minimum, weight);
        if fee < needed {
            return Err(DraftFault::BelowRelayMinimum {
                fee,
                needed,
                minimum,
            });
        }
        let minimum = minimums.map_or(minimum, |minimums| minimums.mempool);
        let is_outbid = fee < fees::fee(minimum, weight);
        Ok(is_outbid.then_some(DraftWarning::BelowMempoolMinimum { rate, minimum }))
    }
}

impl Input {
    /// Whether anyone can spend the coin, as far as the draft shows.
    fn is_keyless(&self) -> bool {
        let script = &self.spent.script_pubkey;
        if !script.is_p2wsh() {
            // What remains is an anchor, or a witness version to which Bitcoin gives no meaning.
            return !script.is_p2wpkh() && !script.is_p2tr();
        }
        match &self.fields.witness_script {
            Some(witness_script) => !checks_signature(witness_script),
            None => *script == ScriptBuf::builder().push_int(1).into_script().to_p2wsh(),
        }
    }
}

/// Whether a funding has an output beside the stake that a child could spend.
pub(super) fn has_change(tx: &Transaction) -> bool {
    let is_spendable = |output: &&TxOut| !output.script_pubkey.is_op_return();
    tx.output.iter().filter(is_spendable).count() > 1
}

/// What `tx` leaves for the miner of the coins that it spends.
pub(crate) fn fee<'a>(
    spent: impl IntoIterator<Item = &'a TxOut>,
    tx: &Transaction,
) -> Result<Amount, DraftFault> {
    let inputs = total(spent);
    let outputs = total(&tx.output);
    inputs
        .checked_sub(outputs)
        .ok_or(DraftFault::Overspent { inputs, outputs })
}

/// A file can state any amounts, so the sum saturates.
fn total<'a>(outputs: impl IntoIterator<Item = &'a TxOut>) -> Amount {
    outputs.into_iter().fold(Amount::ZERO, |sum, output| {
        sum.checked_add(output.value).unwrap_or(Amount::MAX)
    })
}

fn check_stated(coin: OutPoint, stated: &TxOut, real: &TxOut) -> Result<(), DraftFault> {
    if stated.script_pubkey != real.script_pubkey {
        return Err(DraftFault::WrongScript(coin));
    }
    if stated.value != real.value {
        return Err(DraftFault::WrongAmount {
            coin,
            stated: stated.value,
            real: real.value,
        });
    }
    Ok(())
}

/// Whether Bitcoin Core relays an output with this script.
fn is_standard(script: &Script) -> bool {
    if script.is_op_return() {
        return Script::from_bytes(&script.as_bytes()[1..]).is_push_only();
    }
    match script.witness_version() {
        Some(WitnessVersion::V0) => script.is_p2wpkh() || script.is_p2wsh(),
        Some(_) => true,
        None => {
            script.is_p2pkh() || script.is_p2sh() || script.is_p2pk() || is_bare_multisig(script)
        }
    }
}

fn is_bare_multisig(script: &Script) -> bool {
    // The length comes first, since `is_multisig` counts the keys in a byte. Beside the keys stand
    // two numbers and the opcode.
    script.len() <= MAX_BARE_MULTISIG_BYTES
        && script.is_multisig()
        && script.instructions().count() <= MAX_BARE_MULTISIG_KEYS + 3
}

#[cfg(test)]
mod tests;
