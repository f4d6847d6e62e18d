//! What a wallet hands back after signing: a PSBT, finished or not, or a whole transaction.

use std::path::Path;

use bitcoin::{Psbt, Transaction};
use covenant_config::FileError;
use covenant_protocol::printable;
use covenant_protocol::taproot::SECP;
use miniscript::psbt::PsbtExt;

use super::{Encoding, Flaw, MAGIC, RawPsbt, read_blob};
use crate::StakerError;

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
    /// Reads a file, or standard input for `-`, in binary, base64 or hex.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::from_bytes(&read_blob(path)?.1).map_err(|flaw| FileError::invalid(path, flaw))
    }

    pub(crate) fn from_text(text: &str) -> Result<Self, Flaw> {
        Self::from_bytes(&Encoding::decode(text.as_bytes()).1)
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, Flaw> {
        if bytes.starts_with(MAGIC) {
            return RawPsbt::parse(bytes)?.to_version_0().map(Self::from);
        }
        bitcoin::consensus::deserialize::<Transaction>(bytes)
            .map(Self::from)
            .map_err(|_| "neither a PSBT nor a transaction")
    }

    /// The transaction, with or without its witnesses.
    pub fn transaction(&self) -> &Transaction {
        match &self.0 {
            Form::Psbt(psbt) => &psbt.unsigned_tx,
            Form::Whole(tx) => tx,
        }
    }

    pub(crate) fn psbt(&self) -> Option<&Psbt> {
        if let Form::Psbt(psbt) = &self.0 {
            Some(psbt)
        } else {
            None
        }
    }

    pub(crate) fn psbt_mut(&mut self) -> Option<&mut Psbt> {
        if let Form::Psbt(psbt) = &mut self.0 {
            Some(psbt)
        } else {
            None
        }
    }

    /// The transaction with every input signed.
    pub(crate) fn finish(self) -> Result<Transaction, StakerError> {
        let unsigned = |index, cause: &str| {
            StakerError::Signed(format!(
                "input {index} is not signed{cause}; sign it in the wallet first"
            ))
        };
        let tx = match self.0 {
            Form::Whole(tx) => tx,
            Form::Psbt(mut psbt) => {
                for index in 0..psbt.inputs.len() {
                    let input = &mut psbt.inputs[index];
                    if input.witness_utxo.is_none() {
                        let vout = psbt.unsigned_tx.input[index].previous_output.vout as usize;
                        input.witness_utxo = input
                            .non_witness_utxo
                            .take()
                            .and_then(|previous| previous.output.get(vout).cloned());
                    }
                }
                for index in 0..psbt.inputs.len() {
                    if psbt.inputs[index].final_script_witness.is_none() {
                        let failed = |error: miniscript::psbt::Error| {
                            unsigned(index, &format!(" ({})", printable(&error.to_string())))
                        };
                        psbt.finalize_inp_mut(&SECP, index).map_err(failed)?;
                    }
                }
                psbt.extract_tx_unchecked_fee_rate()
            }
        };
        match tx.input.iter().position(|input| input.witness.is_empty()) {
            Some(index) => Err(unsigned(index, "")),
            None => Ok(tx),
        }
    }
}
