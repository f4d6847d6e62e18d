//! The wallet's draft, which pays the stake to an address of its own, and the funding PSBT made
//! from it.

use bitcoin::transaction::{InputWeightPrediction, predict_weight};
use bitcoin::{Amount, FeeRate, Psbt, Transaction, TxOut, Weight};
use covenant_protocol::{Refusal, Tag, VerifiedPackage};

use super::error::DraftError;
use super::psbt::{Encoding, RawPsbt};
use crate::StakerError;

/// The smallest signed input that a wallet makes: a Taproot key path.
const LIGHTEST_INPUT: InputWeightPrediction = InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH;

/// The largest signed input that is allowed for: a 4-of-8 P2WSH multisig.
pub(super) const HEAVIEST_INPUT: InputWeightPrediction =
    InputWeightPrediction::from_slice(0, &[0, 72, 72, 72, 72, 8 * 34 + 3]);

/// A wallet adds change to the fee when it is too small to keep. This allows for that.
const DROPPED_CHANGE: Amount = Amount::from_sat(1_000);

/// An unsigned transaction whose txid no signature can change.
#[derive(Debug, Clone)]
pub struct Draft {
    psbt: RawPsbt,
    encoding: Encoding,
}

impl Draft {
    /// Parses a PSBT of version 0 or 2, in binary, base64 or hex.
    pub fn parse(bytes: &[u8]) -> Result<Self, StakerError> {
        let (encoding, bytes) = Encoding::decode(bytes.to_vec());
        Ok(Self::from_decoded(encoding, bytes)?)
    }

    /// Parses a binary PSBT that the wallet had saved in `encoding`.
    pub(crate) fn from_decoded(encoding: Encoding, bytes: Vec<u8>) -> Result<Self, DraftError> {
        let psbt = RawPsbt::parse(&bytes)?;
        // Decoding a previous transaction needs the room.
        drop(bytes);
        // Any coin but a native segwit one gets a scriptSig when it is signed, and the txid covers
        // that.
        for (index, input) in psbt.transaction().input.iter().enumerate() {
            let coin = input.previous_output;
            let spent = psbt.spent(index)?.ok_or(DraftError::UnknownCoin(coin))?;
            if spent.script_pubkey.is_p2sh() {
                return Err(DraftError::WrappedCoin(coin));
            }
            if !spent.script_pubkey.is_witness_program() {
                return Err(DraftError::LegacyCoin(coin));
            }
        }
        Ok(Self { psbt, encoding })
    }

    /// The unsigned transaction.
    pub fn transaction(&self) -> &Transaction {
        self.psbt.transaction()
    }

    /// The coin that each input spends, as the PSBT states it.
    pub(super) fn coins(&self) -> Vec<TxOut> {
        // Parsing has made sure that each input has its coin.
        (0..self.transaction().input.len())
            .filter_map(|index| self.psbt.spent(index).ok()?)
            .collect()
    }

    /// The PSBT with its fields decoded. `None` if the `bitcoin` crate cannot read one of them,
    /// which is the wallet's affair: no such field is needed to make the funding.
    pub(super) fn to_psbt(&self) -> Option<Psbt> {
        self.psbt.clone().into_version_0().ok()
    }

    /// What its inputs leave for the miner. `None` if they do not cover its outputs.
    pub fn fee(&self) -> Option<Amount> {
        let tx = self.transaction();
        let mut left = Amount::ZERO;
        for index in 0..tx.input.len() {
            let spent = self.psbt.spent(index).ok()??;
            left = left.checked_add(spent.value)?;
        }
        for output in &tx.output {
            left = left.checked_sub(output.value)?;
        }
        Some(left)
    }

    /// Whether a wallet may have made this draft for `rate`.
    ///
    /// The signed size is not known, so this accepts the fee for any size that is plausible.
    pub(crate) fn fits_rate(&self, rate: FeeRate) -> bool {
        // A draft without a fee is refused later, for that reason.
        let Some(fee) = self.fee() else {
            return true;
        };
        let fee_with = |input| {
            rate.fee_wu(self.signed_weight(input))
                .unwrap_or(Amount::MAX_MONEY)
        };
        let least = fee_with(LIGHTEST_INPUT);
        let most = fee_with(HEAVIEST_INPUT) + DROPPED_CHANGE;
        (least..=most).contains(&fee)
    }

    /// The signed weight if every input is of the commonest kind, P2WPKH.
    pub(crate) fn likely_weight(&self) -> Weight {
        self.signed_weight(InputWeightPrediction::P2WPKH_MAX)
    }

    /// The transaction's weight if every input is signed like `input`.
    fn signed_weight(&self, input: InputWeightPrediction) -> Weight {
        let tx = self.transaction();
        predict_weight(vec![input; tx.input.len()], tx.script_pubkey_lens())
    }

    /// The index of the output that is the stake: `chosen`, or else the only one that pays `stake`.
    pub(super) fn stake_output(
        &self,
        stake: Amount,
        chosen: Option<u16>,
    ) -> Result<u16, DraftError> {
        let outputs = &self.transaction().output;
        let paying: Vec<u16> = (0..=u16::MAX)
            .zip(outputs)
            .filter(|(_, output)| output.value == stake)
            .map(|(index, _)| index)
            .collect();
        match (chosen, &paying[..]) {
            (Some(index), _) if paying.contains(&index) => Ok(index),
            (None, &[index]) => Ok(index),
            (None, &[first, second, ..]) => Err(DraftError::AmbiguousStake {
                first,
                second,
                stake,
            }),
            _ => Err(DraftError::NoStake {
                chosen,
                stake,
                outputs: outputs.iter().map(|output| output.value).collect(),
            }),
        }
    }

    /// This draft, paying the bond: the PSBT for the wallet to sign, in the draft's version.
    pub fn funding(&self, package: &VerifiedPackage) -> Result<Self, Refusal> {
        let contract = package.bond().contract();
        if contract.request().funding != *self.transaction() {
            return Err(Refusal::new(
                Tag::RequestMismatch,
                "the package was made for another draft",
            ));
        }
        let index = usize::from(contract.request().stake_output);
        let bond_script = &contract.funding().output[index].script_pubkey;
        let mut funding = self.clone();
        funding.psbt.redirect(index, bond_script);
        Ok(funding)
    }

    /// The PSBT in base64.
    pub fn to_base64(&self) -> String {
        let text = Encoding::Base64.encode(&self.psbt.to_bytes());
        String::from_utf8_lossy(&text).into_owned()
    }

    /// The PSBT in the encoding that the wallet used.
    pub(crate) fn encode(&self) -> Vec<u8> {
        self.encoding.encode(&self.psbt.to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::ScriptBuf;
    use bitcoin::hashes::Hash;

    use super::*;
    use crate::testing::{self, STAKE, draft_psbt, draft_with};

    #[test]
    fn a_coin_whose_signature_would_change_the_txid_is_refused() {
        let spending = |script: Option<ScriptBuf>| {
            let mut psbt = draft_psbt();
            let coin = psbt.inputs[0].witness_utxo.take().unwrap();
            psbt.inputs[0].witness_utxo = script.map(|script_pubkey| bitcoin::TxOut {
                script_pubkey,
                ..coin
            });
            Draft::from_decoded(Encoding::Binary, psbt.serialize())
        };
        let legacy = ScriptBuf::new_p2pkh(&Hash::hash(b""));
        let segwit = ScriptBuf::new_p2wpkh(&Hash::hash(b""));
        assert!(matches!(
            spending(Some(legacy)),
            Err(DraftError::LegacyCoin(_))
        ));
        assert!(matches!(
            spending(Some(segwit.to_p2sh())),
            Err(DraftError::WrappedCoin(_))
        ));
        assert!(matches!(spending(None), Err(DraftError::UnknownCoin(_))));
        assert!(spending(Some(segwit)).is_ok());
    }

    #[test]
    fn the_stake_is_the_one_output_that_pays_it_or_the_one_that_is_named() {
        assert_eq!(testing::draft().stake_output(STAKE, None).unwrap(), 0);
        assert_eq!(
            testing::draft()
                .stake_output(STAKE, Some(1))
                .unwrap_err()
                .to_string(),
            "the draft has no output 1 that pays exactly 50000000 sat (0 pays 50000000 sat, 1 pays 49998460 sat)"
        );
        let twice = draft_with(|tx| tx.output[1].value = STAKE);
        assert!(matches!(
            twice.stake_output(STAKE, None),
            Err(DraftError::AmbiguousStake { .. })
        ));
        assert_eq!(twice.stake_output(STAKE, Some(1)).unwrap(), 1);
    }

    #[test]
    fn a_draft_fits_the_rate_that_it_was_made_for_and_no_distant_one() {
        // One Taproot input and two Taproot outputs take 154 vB, for which the draft pays 1,540
        // sat.
        let draft = testing::draft();
        assert!(draft.fits_rate(FeeRate::from_sat_per_vb_u32(10)));
        assert!(!draft.fits_rate(FeeRate::from_sat_per_vb_u32(11)));
        assert!(!draft.fits_rate(FeeRate::from_sat_per_vb_u32(1)));

        let cheap = draft_with(|tx| tx.output[1].value = STAKE - Amount::from_sat(77));
        assert!(
            cheap.fits_rate(FeeRate::from_sat_per_kwu(125)),
            "0.5 sat/vB"
        );
        assert!(!cheap.fits_rate(FeeRate::from_sat_per_vb_u32(1)));
    }

    #[test]
    fn only_the_draft_of_a_package_becomes_its_funding() {
        let package = testing::signed(&testing::order());
        let funding = testing::draft().funding(&package).unwrap();
        assert_eq!(funding.transaction(), package.bond().contract().funding());

        let other = draft_with(|tx| tx.output[1].value -= Amount::ONE_SAT);
        assert_eq!(
            other.funding(&package).unwrap_err().tag,
            Tag::RequestMismatch
        );
    }
}
