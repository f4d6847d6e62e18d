//! The one place where files are read and their text is decoded.

use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::FileError;

/// Reads at most `limit` bytes from `path`, or from standard input if that is `-`.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Zeroizing<Vec<u8>>, FileError> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).map_err(FileError::io(path))?)
    };
    // Room for any key file, so that growing leaves no copy of one behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(8 * 1024));
    source
        .take(limit + 1)
        .read_to_end(&mut bytes)
        .map_err(FileError::io(path))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::TooLarge(path.to_owned(), limit));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Every line ending becomes `\n`, and
/// the invisible or non-breaking spaces that pasting brings along are dropped or made plain.
pub fn decode_text(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() * 2));
    let mut after_return = false;
    let mut push = |c: char| {
        match c {
            '\n' if after_return => {}
            '\r' => text.push('\n'),
            '\u{feff}' | '\u{200b}' => {}
            '\u{a0}' | '\u{202f}' => text.push(' '),
            c => text.push(c),
        }
        after_return = c == '\r';
    };
    // All of these files begin with ASCII, so a zero among the first two bytes marks UTF-16.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            std::str::from_utf8(bytes).ok()?.chars().for_each(push);
            return Some(text);
        }
    };
    let (pairs, []) = bytes.as_chunks() else {
        return None;
    };
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        push(c.ok()?);
    }
    Some(text)
}

/// Reads a text file of at most `limit` bytes.
pub fn read_text(path: &Path, limit: u64) -> Result<Zeroizing<String>, FileError> {
    text_of(path, &read_bytes(path, limit)?)
}

pub(crate) fn text_of(path: &Path, bytes: &[u8]) -> Result<Zeroizing<String>, FileError> {
    let mut text = decode_text(bytes)
        .ok_or_else(|| FileError::invalid(path, "not text in UTF-8 or UTF-16; save it as UTF-8"))?;
    // A card pasted from a chat may come in a code fence. Its lines stay, empty, so that line
    // numbers hold.
    if text.trim_start().starts_with("```") {
        let unfenced = text.lines().map(|line| {
            if line.trim_start().starts_with("```") {
                ""
            } else {
                line
            }
        });
        text = Zeroizing::new(unfenced.collect::<Vec<_>>().join("\n"));
    }
    if text.trim().is_empty() {
        return Err(FileError::invalid(path, "the file is empty"));
    }
    Ok(text)
}

/// Reads a JSON file that states `"format": 1`.
pub fn read_json<T: DeserializeOwned>(path: &Path, limit: u64) -> Result<T, FileError> {
    parse_json(path, &read_text(path, limit)?)
}

#[derive(serde::Deserialize)]
struct Versioned {
    format: u32,
}

impl Versioned {
    /// Checked before the rest, so that a later format is named as such and not as an unknown
    /// field.
    fn check(self, path: &Path) -> Result<(), FileError> {
        match self.format {
            1 => Ok(()),
            other => Err(FileError::invalid(
                path,
                format!("format {other} is not known to this release; upgrade covenant"),
            )),
        }
    }
}

pub(crate) fn parse_json<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    // The parser would quote a bare value, and this may be a key file given by mistake.
    if !text.trim_start().starts_with('{') {
        return Err(FileError::invalid(path, "not a JSON object"));
    }
    let invalid = |error| FileError::invalid(path, error);
    // Mail and editors wrap long strings. JSON needs no line breaks, so they can all go.
    let unwrapped = text.replace('\n', "");
    let parses = |text: &str| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    let text = if !parses(text) && parses(&unwrapped) {
        &unwrapped
    } else {
        text
    };
    let foreign = |error: serde_json::Error| {
        if error.is_data() {
            FileError::invalid(
                path,
                format!("not the kind of file that belongs here: {error}"),
            )
        } else {
            invalid(error)
        }
    };
    serde_json::from_str::<Versioned>(text)
        .map_err(foreign)?
        .check(path)?;
    serde_json::from_str(text).map_err(invalid)
}

/// Parses the TOML of `path`, which must state `format = 1`.
pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    // The error gives the line's number but not its text, since this may be a key file.
    let invalid = |error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start));
        let line = before.unwrap_or("").matches('\n').count() + 1;
        FileError::invalid(path, format!("line {line}: {}", error.message()))
    };
    toml::from_str::<Versioned>(text)
        .map_err(invalid)?
        .check(path)?;
    toml::from_str(text).map_err(invalid)
}
