//! Refusing TOML that would take far more memory to parse than it has bytes.
//!
//! The parser holds every token and every table before it reads a field, and the two bytes `a.` of
//! a dotted key make a table of a kilobyte. So its own lexer first counts what is dear.
//!
//! The limits follow from the largest real file, a consumer file with 10,000 validators and 10,000
//! genesis bonds. That has 400,000 tokens, 40,000 keys and 30,000 names of tables.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

const MAX_TOKENS: usize = 520_000;
/// This counts keys and commas. An inline table has a comma for each key.
const MAX_VALUES: usize = 84_000;
const MAX_TABLES: usize = 32_000;
/// This counts a `[` that follows another, as in the header of a list of tables.
const MAX_INNER_LISTS: usize = 22_000;
/// Dropping or skipping a value takes stack for each level.
const MAX_DEPTH: usize = 8;

/// Why some TOML is not given to the parser.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TomlTooLarge {
    #[error("it has more lines and values than such a file may have")]
    Values,
    #[error("it has more tables and lists than such a file may have")]
    Tables,
    #[error("its tables and lists are nested over {MAX_DEPTH} deep")]
    Depth,
}

/// Refuses `text` unless it can be parsed in bounded memory.
pub(crate) fn check_toml(text: &str) -> Result<(), TomlTooLarge> {
    let mut values = 0;
    let mut tables = 0;
    let mut inner_lists = 0;
    let mut depth = 0usize;
    let mut previous = TokenKind::Newline;
    for (tokens, token) in Source::new(text).lex().enumerate() {
        let kind = token.kind();
        match kind {
            TokenKind::Equals | TokenKind::Comma => values += 1,
            TokenKind::Dot => tables += 1,
            TokenKind::LeftSquareBracket if previous == kind => {
                inner_lists += 1;
                depth += 1;
            }
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => {
                tables += 1;
                depth += 1;
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                depth = depth.saturating_sub(1);
            }
            _ => {}
        }
        previous = kind;
        if tokens > MAX_TOKENS || values > MAX_VALUES {
            return Err(TomlTooLarge::Values);
        }
        if tables > MAX_TABLES || inner_lists > MAX_INNER_LISTS {
            return Err(TomlTooLarge::Tables);
        }
        if depth > MAX_DEPTH {
            return Err(TomlTooLarge::Depth);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_dear_shape_is_refused() {
        for (text, why) in [
            ("a.".repeat(40_000), TomlTooLarge::Tables),
            ("[a]\n".repeat(40_000), TomlTooLarge::Tables),
            ("{},".repeat(40_000), TomlTooLarge::Tables),
            ("[[[[0]]]],".repeat(10_000), TomlTooLarge::Tables),
            ("0,".repeat(100_000), TomlTooLarge::Values),
            ("a=0\n".repeat(100_000), TomlTooLarge::Values),
            ("\n".repeat(600_000), TomlTooLarge::Values),
            ("a={".repeat(9), TomlTooLarge::Depth),
        ] {
            assert_eq!(check_toml(&text), Err(why), "{}", &text[..10]);
        }
    }

    #[test]
    fn strings_and_comments_cost_nothing() {
        let dots = "a.[{".repeat(40_000);
        let text = format!("# {dots}\na = \"{dots}\"\nb = '''\n{dots}'''\n");
        assert_eq!(check_toml(&text), Ok(()));
    }

    #[test]
    fn the_largest_consumer_file_passes_in_both_spellings() {
        let validator = "\n[[validator]]\n  name = \"n\" # why\n  key = \"k\"\n";
        let bond = "\n[[timestamps.bond]]\n  outpoint = \"o\"\n  funded = 1\n";
        assert_eq!(
            check_toml(&[validator, bond].concat().repeat(10_000)),
            Ok(())
        );
        let inline = "  { name = \"n\", key = \"k\" },\n".repeat(20_000);
        assert_eq!(check_toml(&format!("a = [\n{inline}]")), Ok(()));
    }
}
