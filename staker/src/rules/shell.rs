//! Quoting for the commands that a message tells a staker to run.

use covenant_protocol::printable;

/// `word` as a POSIX shell reads it back.
pub(crate) fn quoted(word: &str) -> String {
    // Whole, a long path would be cut short.
    let word: String = word.split_inclusive('/').map(printable).collect();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:,+@".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word;
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
