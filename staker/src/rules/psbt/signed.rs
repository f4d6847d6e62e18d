//! What a wallet hands back after signing: a PSBT, finalised or not, or a whole transaction.

use bitcoin::{Psbt, Transaction};
use covenant_protocol::taproot::SECP;
use miniscript::psbt::PsbtExt;

use super::{Encoding, MAGIC, MAX_TRANSACTION_BYTES, PsbtError, RawPsbt};
use crate::rules::error::SignedError;

/// A wallet's signed output, not yet checked.
#[derive(Debug, Clone)]
pub struct Signed(Form);

#[derive(Debug, Clone)]
enum Form {
    Psbt(Psbt),
    Whole(Transaction),
}

impl From<Psbt> for Signed {
    fn from(psbt: Psbt) -> Self {
        Self(Form::Psbt(psbt))
    }
}

impl From<Transaction> for Signed {
    fn from(tx: Transaction) -> Self {
        Self(Form::Whole(tx))
    }
}

impl Signed {
    /// Parses base64 or hex.
    pub(crate) fn from_text(text: &str) -> Result<Self, PsbtError> {
        let (_, bytes) = Encoding::decode(text.into());
        Self::from_bytes(bytes)
    }

    pub(crate) fn from_bytes(bytes: Vec<u8>) -> Result<Self, PsbtError> {
        if bytes.starts_with(MAGIC) {
            let psbt = RawPsbt::parse(&bytes)?;
            drop(bytes);
            return Ok(psbt.into_version_0()?.into());
        }
        if bytes.len() > MAX_TRANSACTION_BYTES {
            return Err(PsbtError::NotPsbtOrTransaction);
        }
        bitcoin::consensus::deserialize::<Transaction>(&bytes)
            .map(Self::from)
            .map_err(|_| PsbtError::NotPsbtOrTransaction)
    }

    /// The transaction, with or without its witnesses.
    pub fn transaction(&self) -> &Transaction {
        match &self.0 {
            Form::Psbt(psbt) => &psbt.unsigned_tx,
            Form::Whole(tx) => tx,
        }
    }

    pub(crate) fn psbt(&self) -> Option<&Psbt> {
        match &self.0 {
            Form::Psbt(psbt) => Some(psbt),
            Form::Whole(_) => None,
        }
    }

    pub(crate) fn psbt_mut(&mut self) -> Option<&mut Psbt> {
        match &mut self.0 {
            Form::Psbt(psbt) => Some(psbt),
            Form::Whole(_) => None,
        }
    }

    /// The transaction, if every input is signed.
    pub(crate) fn finish(self) -> Result<Transaction, SignedError> {
        let tx = match self.0 {
            Form::Whole(tx) => tx,
            Form::Psbt(psbt) => finalise(psbt)?,
        };
        match tx.input.iter().position(|input| input.witness.is_empty()) {
            Some(input) => Err(SignedError::Unsigned { input }),
            None => Ok(tx),
        }
    }
}

/// Builds the witnesses that the wallet has not built, and checks those against their scripts.
fn finalise(mut psbt: Psbt) -> Result<Transaction, SignedError> {
    // Miniscript indexes a previous transaction's outputs unchecked, so it is given the output
    // alone.
    for (input, spending) in psbt.inputs.iter_mut().zip(&psbt.unsigned_tx.input) {
        if input.witness_utxo.is_none()
            && let Some(previous) = input.non_witness_utxo.take()
        {
            let vout = spending.previous_output.vout as usize;
            input.witness_utxo = previous.output.get(vout).cloned();
        }
    }
    for input in 0..psbt.inputs.len() {
        if psbt.inputs[input].final_script_witness.is_none() {
            psbt.finalize_inp_mut(&SECP, input)
                .map_err(|cause| SignedError::Unfinalised {
                    input,
                    cause: Box::new(cause),
                })?;
        }
    }
    Ok(psbt.extract_tx_unchecked_fee_rate())
}
