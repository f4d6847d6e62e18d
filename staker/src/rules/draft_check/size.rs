//! How large the funding transaction will be, once it pays the bond and is signed.

use bitcoin::transaction::{InputWeightPrediction, Version, predict_weight};
use bitcoin::{Script, Transaction, Weight};
use miniscript::policy::Liftable;
use miniscript::{Miniscript, Segwitv0};

use super::{DraftFault, Input};
use crate::rules::draft::HEAVIEST_INPUT;

/// The bond's output is a Taproot one, whatever the draft has in its place.
const BOND_SCRIPT_BYTES: usize = 34;

/// An ECDSA signature with its type, from a wallet that grinds for a low R and from one that does
/// not.
const SHORT_SIGNATURE_BYTES: usize = 71;
const LONG_SIGNATURE_BYTES: usize = 72;

/// The smallest script that checks a signature: a key and `OP_CHECKSIG`.
const SHORTEST_SCRIPT_BYTES: usize = 35;

/// BIP-431 limits a version 3 transaction to 10,000 vB.
const TRUC: Version = Version(3);
const MAX_TRUC_WEIGHT: Weight = Weight::from_vb_unchecked(10_000);

/// The range in which the signed funding's weight lies.
#[derive(Debug, Clone, Copy)]
pub(super) struct SignedSize {
    pub(super) least: Weight,
    pub(super) most: Weight,
}

impl SignedSize {
    pub(super) fn new(tx: &Transaction, inputs: &[Input], stake_output: usize) -> Self {
        let mut script_lengths: Vec<_> = tx.script_pubkey_lens().collect();
        script_lengths[stake_output] = BOND_SCRIPT_BYTES;
        let weight = |predict: fn(&Input) -> InputWeightPrediction| {
            predict_weight(inputs.iter().map(predict), script_lengths.iter().copied())
        };
        let least = weight(lightest);
        Self {
            least,
            most: weight(heaviest).max(least),
        }
    }

    /// Refuses a version that nodes do not relay, and a size that they do not relay in it.
    pub(super) fn check(self, version: Version) -> Result<(), DraftFault> {
        let limit = match version {
            Version::ONE | Version::TWO => Transaction::MAX_STANDARD_WEIGHT,
            TRUC => MAX_TRUC_WEIGHT,
            Version(other) => return Err(DraftFault::OddVersion(other)),
        };
        if self.least > limit {
            return Err(DraftFault::TooLarge {
                weight: self.least,
                limit,
            });
        }
        Ok(())
    }
}

fn lightest(input: &Input) -> InputWeightPrediction {
    let script = &input.spent.script_pubkey;
    if script.is_p2tr() {
        return InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH;
    }
    if script.is_p2wpkh() {
        return InputWeightPrediction::ground_p2wpkh(LONG_SIGNATURE_BYTES - SHORT_SIGNATURE_BYTES);
    }
    let witness_script = input.fields.witness_script.as_deref();
    let signatures = witness_script.and_then(fewest_signatures).unwrap_or(1);
    let mut items = vec![SHORT_SIGNATURE_BYTES; signatures];
    items.push(witness_script.map_or(SHORTEST_SCRIPT_BYTES, Script::len));
    InputWeightPrediction::new(0, items)
}

fn heaviest(input: &Input) -> InputWeightPrediction {
    let script = &input.spent.script_pubkey;
    if script.is_p2wpkh() {
        InputWeightPrediction::P2WPKH_MAX
    } else if script.is_p2tr() && input.fields.tap_scripts.is_empty() {
        InputWeightPrediction::P2TR_KEY_NON_DEFAULT_SIGHASH
    } else {
        HEAVIEST_INPUT
    }
}

/// How many signatures the cheapest path of a P2WSH script takes, if it is Miniscript.
fn fewest_signatures(script: &Script) -> Option<usize> {
    let miniscript = Miniscript::<bitcoin::PublicKey, Segwitv0>::parse(script).ok()?;
    miniscript.lift().ok()?.minimum_n_keys()
}
