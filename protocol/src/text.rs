//! Making others' text safe to show.

const MAX_CHARS: usize = 400;

/// `text` on one line of at most 400 characters, with everything that could steer a terminal
/// escaped. If more was cut off, `…` follows.
pub fn printable(text: &str) -> String {
    let mut out = String::new();
    let mut length = 0;
    for c in text.chars() {
        let escaped = c.escape_debug();
        let is_kept = matches!(c, '"' | '\'' | '\\');
        // An escape has up to ten characters, so it is the result that is measured.
        length += if is_kept { 1 } else { escaped.len() };
        if length > MAX_CHARS {
            out.push('…');
            break;
        }
        if is_kept {
            out.push(c);
        } else {
            out.extend(escaped);
        }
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

    #[test]
    fn no_control_separator_or_invisible_mark_survives() {
        let ranges = [
            '\0'..='\x1f',
            '\x7f'..='\u{9f}',
            '\u{61c}'..='\u{61c}',
            '\u{200b}'..='\u{200f}',
            '\u{2028}'..='\u{202e}',
            '\u{2066}'..='\u{2069}',
            '\u{feff}'..='\u{feff}',
            '\u{e0001}'..='\u{e007f}',
        ];
        for c in ranges.into_iter().flatten() {
            let shown = printable(&c.to_string());
            assert!(shown.bytes().all(|byte| byte.is_ascii_graphic()), "{c:?}");
        }
    }

    #[test]
    fn escapes_count_towards_the_length_and_a_second_pass_changes_nothing() {
        let once = printable(&"\u{202e}".repeat(1000));
        assert_eq!(once, "\\u{202e}".repeat(50) + "…");
        assert_eq!(printable(&once), once);
    }
}
