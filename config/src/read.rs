//! The one place where files are read and parsed.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::de::{DeserializeOwned, IgnoredAny};
use zeroize::Zeroizing;

use crate::FileError;
use crate::decode::{decode_text_in_place, remove_fences};
use crate::json_size::check_json;
use crate::redact::without_secrets;
use crate::toml_size::check_toml;

/// Room for any key file and for decoding it, so that growing leaves no copy of one behind.
const FIRST_CAPACITY: u64 = 8 * 1024;

/// Reads at most `limit` bytes from `path`, or from standard input if that is `-`.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Zeroizing<Vec<u8>>, FileError> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(FileError::io(path))?)
    };
    let bytes = read_up_to(source, limit.saturating_add(1)).map_err(FileError::io(path))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::TooLarge(path.to_owned(), limit));
    }
    Ok(bytes)
}

/// Reads into a buffer that doubles, but never past `most` bytes. Wiping a buffer touches all of
/// its capacity, so spare room costs real memory.
fn read_up_to(mut source: impl Read, most: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    loop {
        let length = bytes.len() as u64;
        let wanted = length.max(FIRST_CAPACITY).min(most - length);
        let room = usize::try_from(wanted.max(FIRST_CAPACITY)).map_err(io::Error::other)?;
        bytes.try_reserve_exact(room)?;
        let read = source.by_ref().take(wanted).read_to_end(&mut bytes)? as u64;
        if read < wanted || length + read == most {
            return Ok(bytes);
        }
    }
}

/// Reads a text file of at most `limit` bytes.
pub fn read_text(path: &Path, limit: u64) -> Result<Zeroizing<String>, FileError> {
    text_of(path, read_bytes(path, limit)?)
}

pub(crate) fn text_of(
    path: &Path,
    mut bytes: Zeroizing<Vec<u8>>,
) -> Result<Zeroizing<String>, FileError> {
    let mut text = decode_text_in_place(std::mem::take(&mut *bytes))
        .ok_or_else(|| FileError::invalid(path, "not text in UTF-8 or UTF-16; save it as UTF-8"))?;
    // A card pasted from a chat may come in a code fence.
    if text.trim_start().starts_with("```") {
        remove_fences(&mut text);
    }
    if text.trim().is_empty() {
        return Err(FileError::invalid(path, "the file is empty"));
    }
    Ok(text)
}

/// Reads a JSON file that states `"format": 1`.
pub fn read_json<T: DeserializeOwned>(path: &Path, limit: u64) -> Result<T, FileError> {
    parse_json(path, read_text(path, limit)?)
}

#[derive(serde::Deserialize)]
struct Versioned {
    format: u32,
}

impl Versioned {
    /// Checked before the rest, so that a later format is named as such and not as an unknown
    /// field.
    fn check(self, path: &Path, newest: u32) -> Result<(), FileError> {
        match self.format {
            known if (1..=newest).contains(&known) => Ok(()),
            other => Err(FileError::invalid(
                path,
                format!("format {other} is not known to this release; upgrade covenant"),
            )),
        }
    }
}

pub(crate) fn parse_json<T: DeserializeOwned>(
    path: &Path,
    mut text: Zeroizing<String>,
) -> Result<T, FileError> {
    // The parser would quote a bare value, and this may be a key file given by mistake.
    if !text.trim_start().starts_with('{') {
        return Err(FileError::invalid(path, "not a JSON object"));
    }
    let too_large = |error| FileError::invalid(path, error);
    let invalid = |error| FileError::invalid(path, error);
    check_json(text.as_bytes()).map_err(too_large)?;
    if let Err(as_saved) = serde_json::from_str::<IgnoredAny>(&text) {
        // Mail and editors wrap long strings. JSON needs no line breaks, so they can all go.
        text.retain(|c| c != '\n');
        // A break after a backslash has hidden where its string ends.
        check_json(text.as_bytes()).map_err(too_large)?;
        serde_json::from_str::<IgnoredAny>(&text).map_err(|_| invalid(as_saved))?;
    }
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
    serde_json::from_str::<Versioned>(&text)
        .map_err(foreign)?
        .check(path, 1)?;
    serde_json::from_str(&text).map_err(invalid)
}

/// Parses the TOML of `path`, which must state `format = 1`.
pub fn parse_toml<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    parse_toml_up_to(path, text, 1)
}

/// Parses the TOML of `path`, which must state a format from 1 to `newest`.
pub(crate) fn parse_toml_up_to<T: DeserializeOwned>(
    path: &Path,
    text: &str,
    newest: u32,
) -> Result<T, FileError> {
    check_toml(text).map_err(|error| FileError::invalid(path, error))?;
    // The error gives the line's number but not its text, since this may be a key file.
    let invalid = |error: toml::de::Error| {
        let span = error.span().unwrap_or(0..text.len());
        let before = text.get(..span.start).unwrap_or("");
        let line = before.matches('\n').count() + 1;
        let message = without_secrets(error.message(), text.get(span).unwrap_or(text));
        FileError::invalid(path, format!("line {line}: {message}"))
    };
    toml::from_str::<Versioned>(text)
        .map_err(invalid)?
        .check(path, newest)?;
    toml::from_str(text).map_err(invalid)
}
