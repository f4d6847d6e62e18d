//! The three ways in which wallets save a PSBT or a transaction.

use std::path::Path;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bitcoin::hex::{DisplayHex, FromHex};
use covenant_config::{FileError, decode_text, read_bytes};

use super::MAGIC;

/// A PSBT holds each input's whole previous transaction, and as hex in UTF-16 takes four times its size.
const MAX_BYTES: u64 = 32 * 1024 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Binary,
    Base64,
    Hex,
}

impl Encoding {
    pub(crate) fn encode(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Binary => bytes.to_vec(),
            Self::Base64 => STANDARD.encode(bytes).into_bytes(),
            Self::Hex => bytes.to_lower_hex_string().into_bytes(),
        }
    }

    /// Text may be wrapped, quoted, or the JSON answer of `bitcoin-cli` or Electrum. What is none of the
    /// text forms is taken as binary.
    pub(crate) fn decode(bytes: &[u8]) -> (Self, Vec<u8>) {
        let from_text = || {
            let text = decode_text(bytes).filter(|_| !bytes.starts_with(MAGIC))?;
            let json = serde_json::from_str::<serde_json::Value>(&text).unwrap_or_default();
            let text = [&json["psbt"], &json["hex"], &json]
                .into_iter()
                .find_map(|value| value.as_str())
                .unwrap_or(&text);
            let text: String = text.split_whitespace().collect();
            let hex = Vec::from_hex(&text).ok().map(|bytes| (Self::Hex, bytes));
            hex.or_else(|| {
                Some((
                    Self::Base64,
                    STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?,
                ))
            })
        };
        from_text().unwrap_or_else(|| (Self::Binary, bytes.to_vec()))
    }
}

pub(crate) fn read_blob(path: &Path) -> Result<(Encoding, Vec<u8>), FileError> {
    match Encoding::decode(&read_bytes(path, MAX_BYTES)?) {
        (_, bytes) if bytes.is_empty() => Err(FileError::invalid(path, "the file is empty")),
        decoded => Ok(decoded),
    }
}
