//! Fee rates, transaction sizes, coin selection, and the arithmetic of RBF and CPFP.
//!
//! This module does no I/O and uses no crate but `bitcoin`, so that the rules which call it can be
//! compiled for any target. Rates keep their fractions of a sat/vB. A fee saturates at
//! [`Amount::MAX_MONEY`], which no wallet can pay, so an absurd rate ends in a shortfall and never
//! in an overflow.

mod escalation;
mod market;
mod replacement;
mod selection;

use bitcoin::transaction::{InputWeightPrediction, predict_weight};
use bitcoin::{Amount, FeeRate, TxOut, Weight};

pub use self::escalation::Escalation;
pub use self::market::{FeeRates, RECENT_BLOCKS, recent_rate};
pub use self::replacement::{Descendants, Package, Paid, Rival, ancestor_deficit, replacement_fee};
pub use self::selection::{Selection, Shortfall, Spendable};

/// Every supported version of Bitcoin Core relays this rate by default, and accepts it as an RBF
/// increment.
pub const ONE_SAT_PER_VBYTE: FeeRate = FeeRate::from_sat_per_vb_u32(1);

/// The weight that one more `tr(key)` input adds to a transaction.
pub const KEY_SPEND_INPUT: Weight = input_weight(InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH);

/// Converts from whole sat/vB, the unit of configs and stored data.
pub fn from_sat_per_vbyte(sat_per_vbyte: u64) -> FeeRate {
    FeeRate::from_sat_per_vb(sat_per_vbyte).unwrap_or(FeeRate::MAX)
}

/// Converts to whole sat/vB, rounding up.
pub fn to_sat_per_vbyte(rate: FeeRate) -> u64 {
    // `FeeRate::to_sat_per_vb_ceil` overflows near `FeeRate::MAX`.
    rate.to_sat_per_kwu()
        .div_ceil(ONE_SAT_PER_VBYTE.to_sat_per_kwu())
}

/// Converts from an amount per 1,000 vB, the unit of Bitcoin Core's RPC, rounding up.
pub fn from_amount_per_kvb(amount: Amount) -> FeeRate {
    FeeRate::from_sat_per_kwu(amount.to_sat().div_ceil(Weight::WITNESS_SCALE_FACTOR))
}

/// The fee with which a transaction of `weight` pays `rate`. Nodes charge for whole vbytes.
pub fn fee(rate: FeeRate, weight: Weight) -> Amount {
    let fee = rate.fee_vb(weight.to_vbytes_ceil());
    fee.unwrap_or(Amount::MAX_MONEY).min(Amount::MAX_MONEY)
}

/// The weight that an input adds to a transaction.
pub const fn input_weight(input: InputWeightPrediction) -> Weight {
    // The prediction covers the script and the witness, but not the txid, the index or the
    // sequence.
    let fixed = Weight::from_non_witness_data_size(32 + 4 + 4);
    Weight::from_wu(fixed.to_wu() + input.weight().to_wu())
}

/// The weight of a signed transaction that spends `inputs` coins at `tr(key)` to `outputs`.
pub fn key_spend_weight(inputs: usize, outputs: &[TxOut]) -> Weight {
    let predicted = predict_weight(
        std::iter::repeat_n(InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH, inputs),
        outputs.iter().map(|output| output.script_pubkey.len()),
    );
    if inputs == 0 {
        // A transaction without inputs is encoded with the segwit marker and flag, which the
        // prediction omits.
        return predicted + Weight::from_witness_data_size(2);
    }
    predicted
}

#[cfg(test)]
mod tests;
