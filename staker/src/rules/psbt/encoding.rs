//! The three ways in which wallets save a PSBT or a transaction.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bitcoin::hex::{DisplayHex, FromHex};
use covenant_config::decode_text;
use serde_json::Value;

use super::MAGIC;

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

    /// Recognises the encoding of `saved`, and decodes it. What is neither hex nor base64 is
    /// binary.
    pub(crate) fn decode(saved: &[u8]) -> (Self, Vec<u8>) {
        if let Some(text) = bare_text(saved) {
            // Hex comes first, since all hex is valid base64 too.
            if let Ok(bytes) = Vec::from_hex(&text) {
                return (Self::Hex, bytes);
            }
            if let Ok(bytes) = STANDARD_NO_PAD.decode(text.trim_end_matches('=')) {
                return (Self::Base64, bytes);
            }
        }
        (Self::Binary, saved.to_vec())
    }
}

/// The text in `saved`, without line breaks, quotes, or the JSON answer of `bitcoin-cli` or
/// Electrum around it.
fn bare_text(saved: &[u8]) -> Option<String> {
    if saved.starts_with(MAGIC) {
        return None;
    }
    let text = decode_text(saved)?;
    let json = serde_json::from_str::<Value>(&text).unwrap_or_default();
    let quoted = [&json["psbt"], &json["hex"], &json]
        .into_iter()
        .find_map(Value::as_str);
    Some(quoted.unwrap_or(&text).split_whitespace().collect())
}
