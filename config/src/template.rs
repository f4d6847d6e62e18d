//! Rendering TOML with a comment above each field.

use serde::Serialize;

/// The fields of `value` in the order of `comments`. One that has no value is shown commented out,
/// with the example that follows ` | ` in its comment.
pub fn fields(value: &impl Serialize, comments: &[(&str, &str)]) -> String {
    let table = toml::Table::try_from(value).expect("our own types are TOML tables");
    let field = |&(name, comment): &(&str, &str)| {
        let (comment, example) = comment.split_once(" | ").unwrap_or((comment, ""));
        let comment: String = comment.lines().map(|line| format!("# {line}\n")).collect();
        match table.get(name) {
            Some(value) => format!("{comment}{name} = {value}\n"),
            None => format!("{comment}# {name} = {example}\n"),
        }
    };
    comments.iter().map(field).collect()
}
