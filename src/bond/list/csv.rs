//! Writing CSV (RFC 4180) that is safe to open in a spreadsheet, and to print.

use crate::escape;

/// What a spreadsheet takes for the start of a formula. Some fold the full-width forms into these.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// One record, with its line ending.
pub(super) fn record<'a>(cells: impl IntoIterator<Item = &'a str>) -> String {
    let fields: Vec<_> = cells.into_iter().map(field).collect();
    fields.join(",") + "\r\n"
}

fn field(cell: &str) -> String {
    // Where the comma marks decimals, a spreadsheet begins a new cell at each semicolon.
    let escaped = escape::line(cell);
    let parts: Vec<_> = escaped.split(';').map(as_text).collect();
    let text = parts.join(";");
    if text.contains([',', '"', ';']) {
        return format!("\"{}\"", text.replace('"', "\"\""));
    }
    text
}

/// Puts an apostrophe before what would be a formula.
fn as_text(part: &str) -> String {
    let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
    if start.starts_with(FORMULA_STARTS) {
        return format!("'{part}");
    }
    part.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_and_quotes_are_quoted_and_a_record_ends_in_crlf() {
        let written = record(["a.json", "", "b, c", "say \"hi\"", "é-1"]);
        assert_eq!(written, "a.json,,\"b, c\",\"say \"\"hi\"\"\",é-1\r\n");
    }

    #[test]
    fn no_cell_begins_a_formula_or_steers_a_terminal() {
        for (cell, written) in [
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2.json", "'-2.json"),
            ("＋1", "'＋1"),
            ("a;=1", "\"a;'=1\""),
            ("\t=1", r"\t=1"),
            ("a\r\n=1\x1b[2J", r"a\r\n=1\u{1b}[2J"),
        ] {
            assert_eq!(field(cell), written);
        }
    }
}
