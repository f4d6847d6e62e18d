//! PSBTs of version 0 and 2 as lists of fields, so that whatever a wallet put in survives a change.
//!
//! The `bitcoin` crate reads only version 0.

mod encoding;
mod signed;

use bitcoin::consensus::encode::{Decodable, VarInt};
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{Amount, OutPoint, Psbt, Script, Sequence, Transaction, TxIn, TxOut, absolute};

pub(crate) use self::encoding::{Encoding, read_blob};
pub use self::signed::Signed;

pub(crate) const MAGIC: &[u8] = b"psbt\xff";

// The field types of BIP-174, BIP-370, BIP-371 and BIP-373.
const GLOBAL_TX: u8 = 0x00;
const GLOBAL_TX_VERSION: u8 = 0x02;
const GLOBAL_LOCK_TIME: u8 = 0x03;
const GLOBAL_INPUT_COUNT: u8 = 0x04;
const GLOBAL_OUTPUT_COUNT: u8 = 0x05;
const GLOBAL_MODIFIABLE: u8 = 0x06;
const GLOBAL_VERSION: u8 = 0xfb;
const IN_PREVIOUS_TX: u8 = 0x00;
const IN_WITNESS_UTXO: u8 = 0x01;
const IN_TXID: u8 = 0x0e;
const IN_VOUT: u8 = 0x0f;
const IN_SEQUENCE: u8 = 0x10;
const IN_TIME_LOCK: u8 = 0x11;
const IN_HEIGHT_LOCK: u8 = 0x12;
const IN_SIGNATURES: &[u8] = &[0x02, 0x07, 0x08, 0x13, 0x14, 0x1b, 0x1c];
const OUT_AMOUNT: u8 = 0x03;
const OUT_SCRIPT: u8 = 0x04;

/// What is wrong with a PSBT.
pub(crate) type Flaw = &'static str;

const CUT: Flaw = "the PSBT is cut short or damaged";

#[derive(Debug, Clone, Default)]
struct Fields(Vec<(Vec<u8>, Vec<u8>)>);

impl Fields {
    fn read(bytes: &mut &[u8]) -> Result<Self, Flaw> {
        let mut next = || {
            let len = usize::try_from(VarInt::consensus_decode(bytes).ok()?.0).ok()?;
            bytes.split_off(..len).map(<[u8]>::to_vec)
        };
        let mut fields = Vec::new();
        let mut keys = std::collections::HashSet::new();
        loop {
            let key = next().ok_or(CUT)?;
            if key.is_empty() {
                return Ok(Self(fields));
            }
            if !keys.insert(key.clone()) {
                return Err("the PSBT has a field twice");
            }
            fields.push((key, next().ok_or(CUT)?));
        }
    }

    fn raw(&self, kind: u8) -> Option<&[u8]> {
        self.0
            .iter()
            .find(|(key, _)| *key == [kind])
            .map(|(_, value)| value.as_slice())
    }

    fn get<T: Decodable>(&self, kind: u8) -> Result<Option<T>, Flaw> {
        self.raw(kind)
            .map(|value| deserialize(value).map_err(|_| "a field of the PSBT is damaged"))
            .transpose()
    }

    fn need<T: Decodable>(&self, kind: u8) -> Result<T, Flaw> {
        self.get(kind)?
            .ok_or("the PSBT lacks a field that its version requires")
    }

    fn set(&mut self, kind: u8, value: Vec<u8>) {
        self.remove(&[kind]);
        self.0.insert(0, (vec![kind], value));
    }

    fn remove(&mut self, kinds: &[u8]) {
        self.0.retain(|(key, _)| !kinds.contains(&key[0]));
    }
}

/// A PSBT, and the unsigned transaction that it describes.
#[derive(Debug, Clone)]
pub(crate) struct RawPsbt {
    version_2: bool,
    global: Fields,
    inputs: Vec<Fields>,
    outputs: Vec<Fields>,
    tx: Transaction,
}

impl RawPsbt {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let mut bytes = bytes
            .strip_prefix(MAGIC)
            .ok_or("not a PSBT; have the wallet save the unsigned transaction as one")?;
        let global = Fields::read(&mut bytes)?;
        let tx: Option<Transaction> = match global.get::<u32>(GLOBAL_VERSION)? {
            None | Some(0) => Some(global.need(GLOBAL_TX)?),
            Some(2) => None,
            Some(_) => return Err("only PSBT versions 0 and 2 are known"),
        };
        let counts = match &tx {
            Some(tx) => (tx.input.len() as u64, tx.output.len() as u64),
            None => (
                global.need::<VarInt>(GLOBAL_INPUT_COUNT)?.0,
                global.need::<VarInt>(GLOBAL_OUTPUT_COUNT)?.0,
            ),
        };
        // No standard transaction comes near this.
        if counts.0.max(counts.1) > 20_000 {
            return Err("the PSBT has more than 20000 inputs or outputs");
        }
        let mut maps = |count| {
            (0..count)
                .map(|_| Fields::read(&mut bytes))
                .collect::<Result<Vec<_>, _>>()
        };
        let inputs = maps(counts.0)?;
        let outputs = maps(counts.1)?;
        if !bytes.is_empty() {
            return Err("the PSBT has bytes after its end");
        }
        let version_2 = tx.is_none();
        let tx = tx.map_or_else(|| assemble(&global, &inputs, &outputs), Ok)?;
        Ok(Self {
            version_2,
            global,
            inputs,
            outputs,
            tx,
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        for fields in [&self.global]
            .into_iter()
            .chain(&self.inputs)
            .chain(&self.outputs)
        {
            bytes.extend(
                fields
                    .0
                    .iter()
                    .flat_map(|(key, value)| [serialize(key), serialize(value)])
                    .flatten(),
            );
            bytes.push(0);
        }
        bytes
    }

    pub(crate) fn transaction(&self) -> &Transaction {
        &self.tx
    }

    /// The coin that input `index` spends, if the PSBT says.
    pub(crate) fn spent(&self, index: usize) -> Result<Option<TxOut>, Flaw> {
        let fields = &self.inputs[index];
        let outpoint = self.tx.input[index].previous_output;
        let Some(previous) = fields.get::<Transaction>(IN_PREVIOUS_TX)? else {
            return fields.get(IN_WITNESS_UTXO);
        };
        let output = previous
            .output
            .get(outpoint.vout as usize)
            .filter(|_| previous.compute_txid() == outpoint.txid);
        output
            .cloned()
            .map(Some)
            .ok_or("an input of the PSBT comes with the wrong previous transaction")
    }

    /// Makes output `index` pay `script`. What described the old output goes, or a hardware wallet would
    /// take the bond for change; so do signatures, which covered it, and leave to add inputs or outputs.
    pub(crate) fn redirect(&mut self, index: usize, script: &Script) {
        self.tx.output[index].script_pubkey = script.to_owned();
        self.outputs[index] = Fields::default();
        self.inputs
            .iter_mut()
            .for_each(|fields| fields.remove(IN_SIGNATURES));
        if self.version_2 {
            self.outputs[index].set(OUT_SCRIPT, script.to_bytes());
            self.outputs[index].set(OUT_AMOUNT, serialize(&self.tx.output[index].value));
            self.global.remove(&[GLOBAL_MODIFIABLE]);
        } else {
            self.global.set(GLOBAL_TX, serialize(&self.tx));
        }
    }

    pub(crate) fn to_version_0(&self) -> Result<Psbt, Flaw> {
        let mut old = self.clone();
        if self.version_2 {
            old.global.remove(&[
                GLOBAL_TX_VERSION,
                GLOBAL_LOCK_TIME,
                GLOBAL_INPUT_COUNT,
                GLOBAL_OUTPUT_COUNT,
            ]);
            old.global.remove(&[GLOBAL_MODIFIABLE, GLOBAL_VERSION]);
            old.global.set(GLOBAL_TX, serialize(&self.tx));
            old.inputs.iter_mut().for_each(|f| {
                f.remove(&[IN_TXID, IN_VOUT, IN_SEQUENCE, IN_TIME_LOCK, IN_HEIGHT_LOCK])
            });
            old.outputs
                .iter_mut()
                .for_each(|fields| fields.remove(&[OUT_AMOUNT, OUT_SCRIPT]));
        }
        Psbt::deserialize(&old.to_bytes()).map_err(|_| "a field of the PSBT is damaged")
    }
}

/// The transaction of a version 2 PSBT.
fn assemble(global: &Fields, inputs: &[Fields], outputs: &[Fields]) -> Result<Transaction, Flaw> {
    let input = |fields: &Fields| {
        let previous_output = OutPoint::new(fields.need(IN_TXID)?, fields.need(IN_VOUT)?);
        Ok(TxIn {
            previous_output,
            sequence: fields.get(IN_SEQUENCE)?.unwrap_or(Sequence::MAX),
            ..TxIn::default()
        })
    };
    let output = |fields: &Fields| {
        let script = fields
            .raw(OUT_SCRIPT)
            .ok_or("an output of the PSBT has no script yet")?;
        Ok(TxOut {
            value: Amount::from_sat(fields.need(OUT_AMOUNT)?),
            script_pubkey: script.to_vec().into(),
        })
    };
    Ok(Transaction {
        version: global.need(GLOBAL_TX_VERSION)?,
        lock_time: absolute::LockTime::from_consensus(lock_time(global, inputs)?),
        input: inputs.iter().map(input).collect::<Result<_, Flaw>>()?,
        output: outputs.iter().map(output).collect::<Result<_, Flaw>>()?,
    })
}

/// BIP-370: the latest lock of the kind that all inputs with a demand accept, heights first.
fn lock_time(global: &Fields, inputs: &[Fields]) -> Result<u32, Flaw> {
    let demands = inputs.iter().map(|fields| {
        Ok([
            fields.get::<u32>(IN_HEIGHT_LOCK)?,
            fields.get(IN_TIME_LOCK)?,
        ])
    });
    let mut demands = demands.collect::<Result<Vec<_>, Flaw>>()?;
    demands.retain(|demand| *demand != [None, None]);
    if demands.is_empty() {
        return Ok(global.get(GLOBAL_LOCK_TIME)?.unwrap_or(0));
    }
    let latest = |kind: usize| {
        demands
            .iter()
            .try_fold(0, |latest, demand| Some(demand[kind]?.max(latest)))
    };
    latest(0)
        .or(latest(1))
        .ok_or("the PSBT's inputs demand time locks of both kinds")
}

#[cfg(test)]
mod tests;
