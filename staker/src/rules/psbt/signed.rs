//! What a wallet hands back after signing: a PSBT, finalised or not, or a whole transaction.

use bitcoin::{Psbt, ScriptBuf, Transaction, TxOut, psbt};
use covenant_protocol::taproot::SECP;
use miniscript::psbt::PsbtExt;

use super::{Encoding, MAGIC, MAX_TRANSACTION_BYTES, PsbtError, RawPsbt};
use crate::rules::error::SignedError;

/// A wallet's signed output, not yet checked.
#[derive(Debug, Clone)]
pub struct Signed {
    form: Form,
    /// The coin that each input spends, where a better source than the signer has named it.
    real_coins: Vec<Option<TxOut>>,
}

#[derive(Debug, Clone)]
enum Form {
    Psbt(Psbt),
    Whole(Transaction),
}

impl From<Psbt> for Signed {
    fn from(psbt: Psbt) -> Self {
        Self::new(Form::Psbt(psbt))
    }
}

impl From<Transaction> for Signed {
    fn from(tx: Transaction) -> Self {
        Self::new(Form::Whole(tx))
    }
}

impl Signed {
    fn new(form: Form) -> Self {
        Self {
            form,
            real_coins: Vec::new(),
        }
    }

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
        match &self.form {
            Form::Psbt(psbt) => &psbt.unsigned_tx,
            Form::Whole(tx) => tx,
        }
    }

    pub(crate) fn psbt(&self) -> Option<&Psbt> {
        match &self.form {
            Form::Psbt(psbt) => Some(psbt),
            Form::Whole(_) => None,
        }
    }

    pub(crate) fn psbt_mut(&mut self) -> Option<&mut Psbt> {
        match &mut self.form {
            Form::Psbt(psbt) => Some(psbt),
            Form::Whole(_) => None,
        }
    }

    /// Notes the coin that input `index` spends, in place of whatever the signer says of it.
    pub(crate) fn set_spent(&mut self, index: usize, coin: TxOut) {
        let inputs = self.transaction().input.len();
        self.real_coins.resize(inputs, None);
        self.real_coins[index] = Some(coin);
    }

    /// The coin that input `index` spends, if that is known.
    pub(crate) fn spent(&self, index: usize) -> Option<&TxOut> {
        if let Some(Some(coin)) = self.real_coins.get(index) {
            return Some(coin);
        }
        let input = self.psbt()?.inputs.get(index)?;
        let vout = self.transaction().input[index].previous_output.vout;
        let in_previous = || input.non_witness_utxo.as_ref()?.output.get(vout as usize);
        input.witness_utxo.as_ref().or_else(in_previous)
    }

    /// The transaction, if every input is signed. An anchor needs no signature.
    pub(crate) fn finish(self) -> Result<Transaction, SignedError> {
        let inputs = 0..self.transaction().input.len();
        let coins: Vec<_> = inputs.map(|index| self.spent(index).cloned()).collect();
        let anchors: Vec<_> = coins.iter().map(Option::as_ref).map(is_anchor).collect();
        let mut tx = match self.form {
            Form::Whole(tx) => tx,
            Form::Psbt(psbt) => finalise(psbt, coins)?,
        };
        for (index, input) in tx.input.iter_mut().enumerate() {
            if anchors[index] {
                // No node relays the spend of an anchor that has a witness.
                input.witness.clear();
            } else if input.witness.is_empty() && input.script_sig.is_empty() {
                return Err(SignedError::Unsigned { input: index });
            }
        }
        Ok(tx)
    }
}

/// Whether `coin` is a pay-to-anchor output, which anyone spends with an empty witness.
pub(crate) fn is_anchor(coin: Option<&TxOut>) -> bool {
    coin.is_some_and(|coin| coin.script_pubkey == ScriptBuf::new_p2a())
}

/// Whether a signer has built the input's witness or its scriptSig.
pub(crate) fn is_final(input: &psbt::Input) -> bool {
    input.final_script_witness.is_some() || input.final_script_sig.is_some()
}

fn has_signature(input: &psbt::Input) -> bool {
    input.tap_key_sig.is_some()
        || !input.tap_script_sigs.is_empty()
        || !input.partial_sigs.is_empty()
}

/// Builds the witnesses that the wallet has not built, and checks those against their scripts.
fn finalise(mut psbt: Psbt, coins: Vec<Option<TxOut>>) -> Result<Transaction, SignedError> {
    // Miniscript indexes a previous transaction's outputs unchecked, so it is given the output
    // alone.
    for (input, coin) in psbt.inputs.iter_mut().zip(coins) {
        input.non_witness_utxo = None;
        input.witness_utxo = coin;
        // A wallet whose finaliser has failed may leave these empty, beside its signatures.
        input
            .final_script_witness
            .take_if(|witness| witness.is_empty());
        input.final_script_sig.take_if(|script| script.is_empty());
    }
    for index in 0..psbt.inputs.len() {
        let input = &psbt.inputs[index];
        if is_final(input) || is_anchor(input.witness_utxo.as_ref()) {
            continue;
        }
        if !has_signature(input) {
            return Err(SignedError::Unsigned { input: index });
        }
        psbt.finalize_inp_mut(&SECP, index)
            .map_err(|cause| SignedError::Unfinalised {
                input: index,
                cause: Box::new(cause),
            })?;
    }
    Ok(psbt.extract_tx_unchecked_fee_rate())
}
