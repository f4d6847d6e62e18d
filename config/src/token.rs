//! Files of API tokens. No error repeats their content.

use std::path::Path;

use zeroize::Zeroizing;

use crate::{FileError, read_text};

const MAX_BYTES: u64 = 64 * 1024;

/// A bearer token.
#[derive(Clone)]
pub struct Token(Zeroizing<String>);

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token(…)")
    }
}

impl Token {
    /// The tokens in a file: one to a line, with `#` beginning a comment. There is at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, FileError> {
        let text = read_text(path, MAX_BYTES)?;
        let mut tokens = Vec::new();
        for (number, line) in (1u32..).zip(text.lines()) {
            let token = line.split('#').next().unwrap_or_default().trim();
            if token.is_empty() {
                continue;
            }
            let is_ascii = token.bytes().all(|byte| byte.is_ascii_graphic());
            if !is_ascii || !(16..=512).contains(&token.len()) {
                let cause =
                    format!("line {number}: a token is 16 to 512 ASCII characters without spaces");
                return Err(FileError::invalid(path, cause));
            }
            tokens.push(Self(Zeroizing::new(token.to_owned())));
        }
        if tokens.is_empty() {
            return Err(FileError::invalid(path, "the file holds no token"));
        }
        Ok(tokens)
    }

    /// The first token of the file, if one is named.
    pub fn read(path: Option<&Path>) -> Result<Option<Self>, FileError> {
        path.map(|path| Ok(Self::read_all(path)?.swap_remove(0)))
            .transpose()
    }

    /// The token itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}
