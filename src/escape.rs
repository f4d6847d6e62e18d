//! The last line of defence before a terminal or a log: nothing that steers one gets through.
//!
//! The libraries pass others' text through `printable`. This covers a place that forgets to. It
//! leaves every script's letters and marks alone, and shortens nothing.

use std::fmt::Write;

/// Whether `c` is a control, breaks a line, or changes the direction of the text around it.
fn steers(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

fn escape(text: &str, kept: &[char], spell: impl Fn(&mut String, char)) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if steers(c) && !kept.contains(&c) {
            spell(&mut out, c);
        } else {
            out.push(c);
        }
    }
    out
}

fn spell_as_rust(out: &mut String, c: char) {
    out.extend(c.escape_default());
}

/// `text` on one line.
pub(crate) fn line(text: &str) -> String {
    escape(text, &[], spell_as_rust)
}

/// `text` with its own lines and tabs.
pub(crate) fn lines(text: &str) -> String {
    escape(text, &['\n', '\t'], spell_as_rust)
}

/// `json` with the same value. A serialiser escapes only the controls of ASCII, and the others can
/// stand nowhere but in a string.
pub(crate) fn json(json: &str) -> String {
    escape(json, &['\n'], |out, c| {
        _ = write!(out, "\\u{:04x}", u32::from(c));
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\r\n\x7f\u{9b}\u{85}\u{2028}\u{202e}\u{2066}b";

    #[test]
    fn a_line_keeps_no_control_and_lines_keep_only_their_breaks() {
        let escaped = r"a\u{1b}[2J\r\n\u{7f}\u{9b}\u{85}\u{2028}\u{202e}\u{2066}b";
        assert_eq!(line(HOSTILE), escaped);
        assert_eq!(lines(HOSTILE), escaped.replace(r"\n", "\n"));
    }

    #[test]
    fn ordinary_text_in_any_script_is_unchanged() {
        let text = r#"C:\é "हिन्दी" 日本語 … ✓"#;
        assert_eq!(line(text), text);
    }

    #[test]
    fn json_becomes_harmless_and_keeps_its_value() {
        let value = serde_json::json!({"text": HOSTILE});
        let escaped = json(&format!("{value:#}"));
        assert!(escaped.chars().all(|c| c == '\n' || matches!(c, ' '..='~')));
        let read: serde_json::Value = serde_json::from_str(&escaped).unwrap();
        assert_eq!(read, value);
    }
}
