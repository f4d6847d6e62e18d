//! What runs before a parser: decoding text, and reckoning the memory that JSON would take.

use covenant_config::decode_text;
use covenant_config::kit::check_json;
use serde_json::Value;

use crate::fixtures::PACKAGE_FILES;

/// Below this length, even the dearest JSON is within every limit but that on depth.
const SHORT_BYTES: usize = 4_096;

fn depth(value: &Value) -> usize {
    let deepest = match value {
        Value::Array(items) => items.iter().map(depth).max(),
        Value::Object(fields) => fields.values().map(depth).max(),
        _ => return 0,
    };
    1 + deepest.unwrap_or(0)
}

/// Decoded text is plain, and the reckoning sees strings and nesting where the parser does.
pub(crate) fn parse(data: &[u8]) -> bool {
    if let Some(text) = decode_text(data) {
        assert!(!text.contains(['\r', '\u{feff}', '\u{a0}']));
    }
    let verdict = check_json(data);
    let Ok(value) = serde_json::from_slice::<Value>(data) else {
        return false;
    };
    if data.len() < SHORT_BYTES {
        assert_eq!(verdict, Ok(()));
        // Nested this much further, the value is one level too deep.
        let too_deep = [&b"[".repeat(129 - depth(&value)), data].concat();
        assert!(check_json(&too_deep).is_err());
    }
    verdict.is_ok()
}

pub(crate) fn examples() -> Vec<Vec<u8>> {
    let tricky = r#"{"a\"[":["\\",{"]":[]}],"b":null}"#;
    [tricky, PACKAGE_FILES[0]].map(Vec::from).into()
}
