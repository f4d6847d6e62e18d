//! The command that a message tells a staker to run next, in a form that a shell takes.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::rules::shell::quoted;

/// A `covenant` command line with the staker's own file names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NextCommand(String);

impl NextCommand {
    /// Begins with `covenant` and the `words` that need no quoting, such as `bond broadcast`.
    pub fn new(words: &'static str) -> Self {
        Self(format!("covenant {words}"))
    }

    /// Adds a flag or a value as one word.
    pub fn word(mut self, word: impl fmt::Display) -> Self {
        self.0.push(' ');
        self.0.push_str(&quoted(&word.to_string()));
        self
    }

    /// Adds a file name, so that it cannot be taken for a flag.
    pub fn path(self, path: &Path) -> Self {
        let name = path.to_string_lossy();
        if name.starts_with('-') && name != "-" {
            return self.word(format_args!("./{name}"));
        }
        self.word(name)
    }
}

impl fmt::Display for NextCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The file in which to save the PSBT at `unsigned` once it is signed.
pub fn signed_path(unsigned: &Path) -> PathBuf {
    if unsigned.extension().is_some_and(|ending| ending == "psbt") {
        return unsigned.with_extension("signed.psbt");
    }
    unsigned.with_added_extension("signed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_a_shell_or_the_parser_would_misread_is_quoted() {
        for (name, written) in [
            ("bonds/a.json", "bonds/a.json"),
            ("my bond.json", "'my bond.json'"),
            ("Ann's $HOME", r"'Ann'\''s $HOME'"),
            ("~a", "'~a'"),
            ("-a.json", "./-a.json"),
            ("-", "-"),
            ("", "''"),
            ("a\u{1b}b", r"'a\u{1b}b'"),
        ] {
            let command = NextCommand::new("bond status").path(Path::new(name));
            assert_eq!(
                command.to_string(),
                format!("covenant bond status {written}")
            );
        }
    }

    #[test]
    fn the_signed_file_is_never_the_unsigned_one() {
        for (unsigned, signed) in [
            ("a.json.unbond.psbt", "a.json.unbond.signed.psbt"),
            ("u", "u.signed"),
        ] {
            assert_eq!(signed_path(Path::new(unsigned)), Path::new(signed));
        }
    }
}
