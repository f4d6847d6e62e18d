//! One key-value map of a PSBT, and the types of the fields in it.

use std::collections::HashSet;

use bitcoin::consensus::encode::{Decodable, VarInt};
use bitcoin::consensus::{deserialize, serialize};

use super::{MAX_TRANSACTION_BYTES, PsbtError};

// The field types of BIP-174, BIP-370, BIP-371 and BIP-373.
pub(super) const GLOBAL_TX: u8 = 0x00;
pub(super) const GLOBAL_TX_VERSION: u8 = 0x02;
pub(super) const GLOBAL_LOCK_TIME: u8 = 0x03;
pub(super) const GLOBAL_INPUT_COUNT: u8 = 0x04;
pub(super) const GLOBAL_OUTPUT_COUNT: u8 = 0x05;
pub(super) const GLOBAL_MODIFIABLE: u8 = 0x06;
pub(super) const GLOBAL_VERSION: u8 = 0xfb;
pub(super) const IN_PREVIOUS_TX: u8 = 0x00;
pub(super) const IN_WITNESS_UTXO: u8 = 0x01;
pub(super) const IN_TXID: u8 = 0x0e;
pub(super) const IN_VOUT: u8 = 0x0f;
pub(super) const IN_SEQUENCE: u8 = 0x10;
pub(super) const IN_TIME_LOCK: u8 = 0x11;
pub(super) const IN_HEIGHT_LOCK: u8 = 0x12;
pub(super) const IN_SIGNATURES: &[u8] = &[0x02, 0x07, 0x08, 0x13, 0x14, 0x1b, 0x1c];
pub(super) const IN_SCRIPTS: &[u8] = &[0x04, 0x05, 0x15];
pub(super) const OUT_AMOUNT: u8 = 0x03;
pub(super) const OUT_SCRIPT: u8 = 0x04;
pub(super) const OUT_TAP_TREE: u8 = 0x06;

/// The keys and values of a map, in their order. No key is empty, and its first byte is its type.
#[derive(Debug, Clone, Default)]
pub(super) struct Fields(pub(super) Vec<(Vec<u8>, Vec<u8>)>);

impl Fields {
    /// Takes one map off the front of `bytes`, and its fields off `fields_left`.
    pub(super) fn read(bytes: &mut &[u8], fields_left: &mut usize) -> Result<Self, PsbtError> {
        let mut fields = Vec::new();
        let mut keys = HashSet::new();
        loop {
            let key = take_item(bytes).ok_or(PsbtError::Truncated)?;
            // An empty key ends the map.
            if key.is_empty() {
                fields.shrink_to_fit();
                return Ok(Self(fields));
            }
            if !keys.insert(key) {
                return Err(PsbtError::RepeatedField);
            }
            *fields_left = fields_left.checked_sub(1).ok_or(PsbtError::TooManyFields)?;
            let value = take_item(bytes).ok_or(PsbtError::Truncated)?;
            fields.push((key.to_vec(), value.to_vec()));
        }
    }

    /// Appends the map to `bytes`.
    pub(super) fn write(&self, bytes: &mut Vec<u8>) {
        for (key, value) in &self.0 {
            bytes.extend(serialize(key));
            bytes.extend(serialize(value));
        }
        bytes.push(0);
    }

    /// The value of the field whose whole key is `kind`.
    pub(super) fn raw(&self, kind: u8) -> Option<&[u8]> {
        let (_, value) = self.0.iter().find(|(key, _)| *key == [kind])?;
        Some(value)
    }

    /// Decodes a field that may be absent.
    pub(super) fn optional<T: Decodable>(&self, kind: u8) -> Result<Option<T>, PsbtError> {
        let Some(value) = self.raw(kind) else {
            return Ok(None);
        };
        // No field that is decoded is larger than a transaction.
        if value.len() > MAX_TRANSACTION_BYTES {
            return Err(PsbtError::DamagedField);
        }
        deserialize(value)
            .map(Some)
            .map_err(|_| PsbtError::DamagedField)
    }

    /// Decodes a field that must be present.
    pub(super) fn required<T: Decodable>(&self, kind: u8) -> Result<T, PsbtError> {
        self.optional(kind)?.ok_or(PsbtError::MissingField)
    }

    pub(super) fn set(&mut self, kind: u8, value: Vec<u8>) {
        self.remove(&[kind]);
        self.0.insert(0, (vec![kind], value));
    }

    /// Removes every field of these types, whatever else its key holds.
    pub(super) fn remove(&mut self, kinds: &[u8]) {
        self.0.retain(|(key, _)| !kinds.contains(&key[0]));
    }
}

/// Takes a length and that many bytes off the front of `bytes`.
fn take_item<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = VarInt::consensus_decode(bytes).ok()?;
    let length = usize::try_from(length.0).ok()?;
    bytes.split_off(..length)
}
