//! Telling a package that is damaged from a file that never was one.

use std::collections::BTreeMap;

use covenant_config::decode_text;
use serde::de::IgnoredAny;

/// Keys at the top of a package. No other JSON that a staker saves has more than two of them: the
/// output of `bond show` has `bond` and `unbonding`, which are left out for that reason.
const PACKAGE_KEYS: [&str; 5] = [
    "format",
    "request",
    "attempt",
    "committee_key",
    "transactions",
];

/// How many of those keys mark a JSON object as a package.
const MIN_KEYS: usize = 3;

/// What a file is that does not open as a package.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    /// It has the marks of a package.
    Package,
    /// It is JSON of another kind.
    OtherJson,
    /// It has nothing in it.
    Empty,
    /// It is no JSON.
    Other,
}

impl FileKind {
    /// Judges a file's content.
    pub fn of(bytes: &[u8]) -> Self {
        let text = match decode_text(bytes) {
            Some(text) => text,
            // UTF-16 that was cut in the middle of a character is still ASCII between its zeros.
            None => String::from_utf8_lossy(bytes).replace('\0', "").into(),
        };
        if text.trim().is_empty() && !bytes.contains(&0) {
            return Self::Empty;
        }
        if let Ok(object) = serde_json::from_str::<BTreeMap<String, IgnoredAny>>(&text) {
            let keys = PACKAGE_KEYS.iter().filter(|key| object.contains_key(**key));
            return if keys.count() >= MIN_KEYS {
                Self::Package
            } else {
                Self::OtherJson
            };
        }
        if serde_json::from_str::<IgnoredAny>(&text).is_ok() {
            return Self::OtherJson;
        }
        // A package that was cut short still has its first keys.
        let has = |key: &&&str| text.contains(&format!("\"{key}\""));
        match PACKAGE_KEYS.iter().filter(has).count() {
            0 | 1 => Self::Other,
            _ => Self::Package,
        }
    }
}

/// Whether a file that begins with `start` can be a package, in any encoding that is read.
pub(crate) fn may_be_package(start: &[u8]) -> bool {
    // Byte-order marks are not ASCII, and a package that was pasted may begin with a code fence.
    let first = start.iter().find(|byte| byte.is_ascii_graphic());
    first.is_none_or(|byte| matches!(byte, b'{' | b'`'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{order, signed};

    fn package() -> String {
        serde_json::to_string_pretty(signed(&order()).bond().package()).unwrap()
    }

    fn utf16(text: &str) -> Vec<u8> {
        let marked = format!("\u{feff}{text}");
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    #[test]
    fn a_package_is_known_when_it_is_edited_or_cut_short() {
        let package = package();
        let renamed = package.replace("committee_key", "key");
        assert_eq!(FileKind::of(renamed.as_bytes()), FileKind::Package);
        assert_eq!(FileKind::of(&package.as_bytes()[..300]), FileKind::Package);
        assert_eq!(FileKind::of(&utf16(&package)[..601]), FileKind::Package);
    }

    #[test]
    fn a_stakers_other_files_are_no_packages() {
        let wrapped = format!(r#"{{"state": "signed", "package": {}}}"#, package());
        let cases = [
            (
                r#"{"psbt": "cHNidP8=", "complete": true}"#,
                FileKind::OtherJson,
            ),
            (r#"{"format": 1, "transactions": []}"#, FileKind::OtherJson),
            (&wrapped, FileKind::OtherJson),
            ("[1, 2]", FileKind::OtherJson),
            ("cHNidP8BAH0CAAAA", FileKind::Other),
            ("\0\0\0\0", FileKind::Other),
            (" \n", FileKind::Empty),
        ];
        for (text, kind) in cases {
            assert_eq!(FileKind::of(text.as_bytes()), kind, "{text}");
        }
    }

    #[test]
    fn only_the_start_of_json_is_read_on() {
        for start in [
            b"{\n  \"for".as_slice(),
            b"\xef\xbb\xbf{",
            b"\xff\xfe{\0",
            b"```json",
        ] {
            assert!(may_be_package(start), "{start:?}");
        }
        for start in [b"psbt\xff".as_slice(), b"cHNidP8B", b"01010101", b"\x89PNG"] {
            assert!(!may_be_package(start), "{start:?}");
        }
    }
}
