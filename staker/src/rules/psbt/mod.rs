//! PSBTs of version 0 and 2 as lists of fields, so that whatever a wallet put in survives a change.
//!
//! The `bitcoin` crate reads only version 0.

mod conversion;
mod encoding;
mod error;
mod fields;
mod signed;

use bitcoin::consensus::encode::VarInt;
use bitcoin::consensus::serialize;
use bitcoin::{Amount, OutPoint, Script, Sequence, Transaction, TxIn, TxOut, absolute};

pub(crate) use self::encoding::Encoding;
pub(crate) use self::error::PsbtError;
use self::fields::*;
pub use self::signed::Signed;
pub(crate) use self::signed::{is_anchor, is_final};

const MAGIC: &[u8] = b"psbt\xff";

/// The most inputs, and the most outputs. No standard transaction comes near this.
const MAX_MAPS: u64 = 20_000;

/// The most fields in all. A field of three bytes takes over a hundred in memory. The largest draft
/// has under 1,000 inputs, and one of a 15-key multisig has 35 fields.
const MAX_FIELDS: usize = 60_000;

/// No block holds a larger transaction. One takes up to ten times its size in memory.
const MAX_TRANSACTION_BYTES: usize = 4_000_000;

/// Without its witnesses, each byte of a transaction weighs four.
const MAX_UNSIGNED_BYTES: usize = MAX_TRANSACTION_BYTES / 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Version {
    /// BIP-174: one field holds the whole transaction.
    Zero,
    /// BIP-370: the transaction is spread over the maps.
    Two,
}

/// A PSBT, and the unsigned transaction that it describes.
#[derive(Debug, Clone)]
pub(crate) struct RawPsbt {
    version: Version,
    global: Fields,
    inputs: Vec<Fields>,
    outputs: Vec<Fields>,
    tx: Transaction,
}

impl RawPsbt {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, PsbtError> {
        let mut bytes = bytes.strip_prefix(MAGIC).ok_or(PsbtError::NotPsbt)?;
        let mut fields_left = MAX_FIELDS;
        let global = Fields::read(&mut bytes, &mut fields_left)?;
        if global.raw(GLOBAL_TX).unwrap_or_default().len() > MAX_UNSIGNED_BYTES {
            return Err(PsbtError::TooManyFields);
        }
        let whole: Option<Transaction> = match global.optional::<u32>(GLOBAL_VERSION)? {
            None | Some(0) => Some(global.required(GLOBAL_TX)?),
            Some(2) => None,
            Some(_) => return Err(PsbtError::UnknownVersion),
        };
        let input_count = match &whole {
            Some(tx) => tx.input.len() as u64,
            None => global.required::<VarInt>(GLOBAL_INPUT_COUNT)?.0,
        };
        let output_count = match &whole {
            Some(tx) => tx.output.len() as u64,
            None => global.required::<VarInt>(GLOBAL_OUTPUT_COUNT)?.0,
        };
        if input_count.max(output_count) > MAX_MAPS {
            return Err(PsbtError::TooLarge);
        }
        let inputs = read_maps(&mut bytes, input_count, &mut fields_left)?;
        let outputs = read_maps(&mut bytes, output_count, &mut fields_left)?;
        if !bytes.is_empty() {
            return Err(PsbtError::TrailingBytes);
        }
        let version = if whole.is_some() {
            Version::Zero
        } else {
            Version::Two
        };
        let tx = match whole {
            Some(tx) => tx,
            None => assemble(&global, &inputs, &outputs)?,
        };
        Ok(Self {
            version,
            global,
            inputs,
            outputs,
            tx,
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        self.global.write(&mut bytes);
        for fields in self.inputs.iter().chain(&self.outputs) {
            fields.write(&mut bytes);
        }
        bytes
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        &self.tx
    }

    /// The coin that input `index` spends, if the PSBT says.
    pub(crate) fn spent(&self, index: usize) -> Result<Option<TxOut>, PsbtError> {
        let fields = &self.inputs[index];
        // The previous transaction comes first, since only it can be checked against the outpoint.
        let Some(previous) = fields.optional::<Transaction>(IN_PREVIOUS_TX)? else {
            return fields.optional(IN_WITNESS_UTXO);
        };
        let outpoint = self.tx.input[index].previous_output;
        match previous.output.get(outpoint.vout as usize) {
            Some(output) if previous.compute_txid() == outpoint.txid => Ok(Some(output.clone())),
            _ => Err(PsbtError::WrongPreviousTransaction),
        }
    }

    /// Makes output `index` pay `script`.
    pub(crate) fn redirect(&mut self, index: usize, script: &Script) {
        self.tx.output[index].script_pubkey = script.to_owned();
        // With the old output's fields, a hardware wallet would take the bond for change.
        self.outputs[index] = Fields::default();
        // Any signature covered the old output.
        for fields in &mut self.inputs {
            fields.remove(IN_SIGNATURES);
        }
        match self.version {
            Version::Zero => self.global.set(GLOBAL_TX, serialize(&self.tx)),
            Version::Two => {
                self.outputs[index].set(OUT_SCRIPT, script.to_bytes());
                self.outputs[index].set(OUT_AMOUNT, serialize(&self.tx.output[index].value));
                // Another input or output would change the txid that the committee signed for.
                self.global.remove(&[GLOBAL_MODIFIABLE]);
            }
        }
    }
}

fn read_maps(
    bytes: &mut &[u8],
    count: u64,
    fields_left: &mut usize,
) -> Result<Vec<Fields>, PsbtError> {
    (0..count)
        .map(|_| Fields::read(bytes, fields_left))
        .collect()
}

/// The transaction of a version 2 PSBT.
fn assemble(
    global: &Fields,
    inputs: &[Fields],
    outputs: &[Fields],
) -> Result<Transaction, PsbtError> {
    let scripts = outputs.iter().filter_map(|fields| fields.raw(OUT_SCRIPT));
    if scripts.map(<[u8]>::len).sum::<usize>() > MAX_UNSIGNED_BYTES {
        return Err(PsbtError::TooManyFields);
    }
    Ok(Transaction {
        version: global.required(GLOBAL_TX_VERSION)?,
        lock_time: absolute::LockTime::from_consensus(lock_time(global, inputs)?),
        input: inputs
            .iter()
            .map(assemble_input)
            .collect::<Result<_, _>>()?,
        output: outputs
            .iter()
            .map(assemble_output)
            .collect::<Result<_, _>>()?,
    })
}

fn assemble_input(fields: &Fields) -> Result<TxIn, PsbtError> {
    Ok(TxIn {
        previous_output: OutPoint::new(fields.required(IN_TXID)?, fields.required(IN_VOUT)?),
        sequence: fields.optional(IN_SEQUENCE)?.unwrap_or(Sequence::MAX),
        ..TxIn::default()
    })
}

fn assemble_output(fields: &Fields) -> Result<TxOut, PsbtError> {
    let script = fields.raw(OUT_SCRIPT).ok_or(PsbtError::MissingScript)?;
    Ok(TxOut {
        value: Amount::from_sat(fields.required(OUT_AMOUNT)?),
        script_pubkey: script.to_vec().into(),
    })
}

/// BIP-370: the latest lock of the kind that every input with a demand accepts. If they all accept
/// both kinds, the height wins.
fn lock_time(global: &Fields, inputs: &[Fields]) -> Result<u32, PsbtError> {
    let mut heights = Vec::new();
    let mut times = Vec::new();
    let mut demanding = 0;
    for fields in inputs {
        let height = fields.optional::<u32>(IN_HEIGHT_LOCK)?;
        let time = fields.optional::<u32>(IN_TIME_LOCK)?;
        if height.is_some() || time.is_some() {
            demanding += 1;
        }
        heights.extend(height);
        times.extend(time);
    }
    if demanding == 0 {
        return Ok(global.optional(GLOBAL_LOCK_TIME)?.unwrap_or(0));
    }
    let accepted_by_all = [heights, times]
        .into_iter()
        .find(|locks| locks.len() == demanding);
    accepted_by_all
        .and_then(|locks| locks.into_iter().max())
        .ok_or(PsbtError::MixedLocks)
}

#[cfg(test)]
mod tests;
