//! Making others' text safe to show.

const MAX_CHARS: usize = 400;

/// `text` on one line of at most 400 characters, with everything that could steer a terminal
/// escaped.
pub fn printable(text: &str) -> String {
    let mut out = String::new();
    for c in text.chars().take(MAX_CHARS) {
        match c {
            '"' | '\'' | '\\' => out.push(c),
            _ => out.extend(c.escape_debug()),
        }
    }
    if text.chars().nth(MAX_CHARS).is_some() {
        out.push('…');
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_breaks_escapes_and_direction_overrides_stay_text() {
        assert_eq!(
            printable("é \"a\"\n\x1b[2J\u{202e}"),
            "é \"a\"\\n\\u{1b}[2J\\u{202e}"
        );
        assert_eq!(printable(&"x".repeat(1000)).chars().count(), 401);
    }
}
