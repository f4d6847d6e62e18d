//! Handing a PSBT to the `bitcoin` crate, whose types take many times the memory of its bytes.

use bitcoin::Psbt;
use bitcoin::consensus::serialize;

use super::fields::*;
use super::{PsbtError, RawPsbt, Version};

/// Past this size in all, the previous transactions give way to the outputs that are spent.
const MAX_PREVIOUS_BYTES: usize = 1024 * 1024;

/// What the `bitcoin` crate may need for one PSBT, by the estimates below.
const MAX_MEMORY: usize = 48 * 1024 * 1024;
/// An input or an output with no field.
const MAP_MEMORY: usize = 1024;
/// The first field of a type that has keys makes a `BTreeMap`, with room for eleven.
const FIRST_FIELD_MEMORY: usize = 2048;
const FIELD_MEMORY: usize = 400;
/// The dearest value is a witness of empty items.
const MEMORY_PER_BYTE: usize = 12;
/// Finalising an input parses its script as Miniscript.
const MEMORY_PER_SCRIPT_BYTE: usize = 64;

impl RawPsbt {
    /// The same PSBT as the `bitcoin` crate's type, with all that finishing it needs.
    pub(crate) fn into_version_0(mut self) -> Result<Psbt, PsbtError> {
        if self.version == Version::Two {
            self.remove_fields_of_version_2();
        }
        // Three bytes of a tree can take four kilobytes, and only the wallet has a use for it.
        for fields in &mut self.outputs {
            fields.remove(&[OUT_TAP_TREE]);
        }
        let previous = self.inputs.iter().filter_map(|map| map.raw(IN_PREVIOUS_TX));
        if previous.map(<[u8]>::len).sum::<usize>() > MAX_PREVIOUS_BYTES {
            self.remove_previous_transactions()?;
        }
        if self.memory_when_converted() > MAX_MEMORY {
            return Err(PsbtError::TooManyFields);
        }
        let bytes = self.to_bytes();
        drop(self);
        Psbt::deserialize(&bytes).map_err(|_| PsbtError::DamagedField)
    }

    fn remove_fields_of_version_2(&mut self) {
        self.global.remove(&[
            GLOBAL_TX_VERSION,
            GLOBAL_LOCK_TIME,
            GLOBAL_INPUT_COUNT,
            GLOBAL_OUTPUT_COUNT,
            GLOBAL_MODIFIABLE,
            GLOBAL_VERSION,
        ]);
        self.global.set(GLOBAL_TX, serialize(&self.tx));
        for fields in &mut self.inputs {
            fields.remove(&[IN_TXID, IN_VOUT, IN_SEQUENCE, IN_TIME_LOCK, IN_HEIGHT_LOCK]);
        }
        for fields in &mut self.outputs {
            fields.remove(&[OUT_AMOUNT, OUT_SCRIPT]);
        }
    }

    fn remove_previous_transactions(&mut self) -> Result<(), PsbtError> {
        for index in 0..self.inputs.len() {
            if self.inputs[index].raw(IN_WITNESS_UTXO).is_none()
                && let Some(spent) = self.spent(index)?
            {
                self.inputs[index].set(IN_WITNESS_UTXO, serialize(&spent));
            }
            self.inputs[index].remove(&[IN_PREVIOUS_TX]);
        }
        Ok(())
    }

    fn memory_when_converted(&self) -> usize {
        let inputs = self.inputs.iter().map(|map| memory_of(map, IN_SCRIPTS));
        let outputs = self.outputs.iter().map(|map| memory_of(map, &[]));
        memory_of(&self.global, &[]) + inputs.chain(outputs).sum::<usize>()
    }
}

/// Estimates one map, in which fields of the types `scripts` hold scripts.
fn memory_of(map: &Fields, scripts: &[u8]) -> usize {
    let mut memory = MAP_MEMORY;
    let mut is_seen = [false; 256];
    for (key, value) in &map.0 {
        let kind = key[0];
        let is_first = !std::mem::replace(&mut is_seen[usize::from(kind)], true);
        memory += if is_first {
            FIRST_FIELD_MEMORY
        } else {
            FIELD_MEMORY
        };
        let per_byte = if scripts.contains(&kind) {
            MEMORY_PER_SCRIPT_BYTE
        } else {
            MEMORY_PER_BYTE
        };
        memory += per_byte * (key.len() + value.len());
    }
    memory
}
