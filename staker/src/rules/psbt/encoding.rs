//! The three ways in which wallets save a PSBT or a transaction.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bitcoin::hex::{DisplayHex, FromHex};
use covenant_config::decode_text_in_place;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{MAGIC, MAX_TRANSACTION_BYTES};

/// Undoing the escapes of a JSON string takes two more copies of it.
const MAX_ESCAPED_BYTES: usize = 8 * 1024 * 1024;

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
    pub(crate) fn decode(saved: Vec<u8>) -> (Self, Vec<u8>) {
        if saved.starts_with(MAGIC) {
            return (Self::Binary, saved);
        }
        // All that it can be in binary is a transaction. One byte too many shows that it is none.
        let binary = saved[..saved.len().min(MAX_TRANSACTION_BYTES + 1)].to_vec();
        if let Some(text) = bare_text(saved) {
            // Hex comes first, since all hex is valid base64 too.
            if let Ok(bytes) = Vec::from_hex(&text) {
                return (Self::Hex, bytes);
            }
            if let Ok(bytes) = STANDARD_NO_PAD.decode(text.trim_end_matches('=')) {
                return (Self::Base64, bytes);
            }
        }
        (Self::Binary, binary)
    }
}

/// The text in `saved`, without line breaks, quotes, or the JSON answer of `bitcoin-cli` or
/// Electrum around it.
fn bare_text(saved: Vec<u8>) -> Option<String> {
    let text = decode_text_in_place(saved)?;
    match json_string(&text) {
        None => Some(without_whitespace(&text)),
        Some(json) if !json.contains('\\') => Some(without_whitespace(json.trim_matches('"'))),
        Some(json) if json.len() > MAX_ESCAPED_BYTES => None,
        Some(json) => {
            let unescaped: String = serde_json::from_str(json).ok()?;
            Some(without_whitespace(&unescaped))
        }
    }
}

/// The JSON string, with its quotes, that `text` is or that it has as a wallet's answer. Nothing
/// else in the text is kept, so it costs no memory.
fn json_string(text: &str) -> Option<&str> {
    #[derive(Deserialize)]
    struct Answer<'a> {
        #[serde(borrow)]
        psbt: Option<&'a RawValue>,
        #[serde(borrow)]
        hex: Option<&'a RawValue>,
    }
    let candidates = if text.trim_start().starts_with('{') {
        let answer: Answer<'_> = serde_json::from_str(text).ok()?;
        [answer.psbt, answer.hex]
    } else {
        [serde_json::from_str(text).ok(), None]
    };
    let mut values = candidates.into_iter().flatten().map(RawValue::get);
    values.find(|json| json.starts_with('"'))
}

fn without_whitespace(text: &str) -> String {
    let mut bare = String::with_capacity(text.len());
    bare.extend(text.split_whitespace());
    bare
}
