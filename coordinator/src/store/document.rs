//! A request or a package as a row holds it: in a column of text, or packed in one of bytes.

use covenant_store::StoreError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::packing::{pack, unpack};

/// What the column of text holds for a packed document. It is not JSON, so the first release
/// answers such a row with an error, and never with a part of a package.
const PACKED: &str = "packed";

/// How documents are written. Either kind is always read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// As JSON, which is all that the first release reads.
    Plain,
    Packed,
}

/// The two columns of one document.
pub(super) struct Document {
    pub(super) text: String,
    pub(super) packed: Option<Vec<u8>>,
}

impl Document {
    pub(super) fn new(value: &impl Serialize, layout: Layout) -> Self {
        let json = to_json(value);
        match layout {
            Layout::Plain => Self {
                text: json,
                packed: None,
            },
            Layout::Packed => Self {
                text: PACKED.to_owned(),
                packed: Some(pack(&json)),
            },
        }
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T, StoreError> {
        match &self.packed {
            Some(packed) => from_json(&unpack(packed).ok_or(StoreError::Damaged("bond"))?),
            None => from_json(&self.text),
        }
    }
}

pub(super) fn from_json<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| StoreError::Damaged("bond"))
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types are JSON")
}
