//! Checks that the module `rules` names nothing that does I/O.

use std::path::Path;

/// What the rules may name of the crates that also do I/O. Each is a pure function or a type of
/// data.
const ALLOWED: &[&str] = &[
    "covenant_chain::fees",
    "covenant_config::decode_text",
    "crate::StakerError",
    "crate::rules",
    "std::cmp",
    "std::collections",
    "std::convert",
    "std::fmt",
    "std::mem",
    "std::ops",
    "std::slice",
    "std::str",
];

/// Any other path that begins with one of these is forbidden.
const GUARDED_ROOTS: &[&str] = &["covenant_chain", "covenant_config", "crate", "std", "tokio"];

const FORBIDDEN_WORDS: &[&str] = &[
    "async", "await", "dbg", "eprint", "eprintln", "print", "println",
];

/// The forbidden paths and words in the code of a file, which lies `depth` modules below the crate.
fn violations(source: &str, depth: usize) -> Vec<&str> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let way_out = "super::".repeat(depth);
    let is_forbidden = |path: &&str| {
        let is_guarded = path
            .split_once("::")
            .is_some_and(|(root, _)| GUARDED_ROOTS.contains(&root));
        let is_allowed = ALLOWED.iter().any(|allowed| path.starts_with(allowed));
        (is_guarded && !is_allowed) || path.starts_with(&way_out) || FORBIDDEN_WORDS.contains(path)
    };
    code.lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':'))
        .map(|path| path.trim_start_matches(':'))
        .filter(is_forbidden)
        .collect()
}

/// Checks every file under `folder`, whose module lies `depth` below the crate, and counts them.
fn check_folder(folder: &Path, depth: usize) -> usize {
    let mut checked = 0;
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            checked += check_folder(&path, depth + 1);
        } else if !path.to_string_lossy().ends_with("tests.rs") {
            let depth = if path.ends_with("mod.rs") {
                depth
            } else {
                depth + 1
            };
            let source = std::fs::read_to_string(&path).unwrap();
            let found = violations(&source, depth);
            assert!(found.is_empty(), "{} names {found:?}", path.display());
            checked += 1;
        }
    }
    checked
}

#[test]
fn the_rules_name_no_file_clock_node_or_runtime() {
    let rules = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/rules");
    assert!(check_folder(&rules, 1) > 10);
}

#[test]
fn each_way_of_reaching_io_is_noticed() {
    let impure = [
        "use std::fs;",
        "use std::{mem, time::Instant};",
        "let now = ::std::time::SystemTime::now();",
        "use covenant_chain::Node;",
        "use covenant_config::{decode_text, read_bytes};",
        "use crate::node::status;",
        "use super::super::files;",
        "async fn wait() {}",
        "println!();",
    ];
    for line in impure {
        assert!(!violations(line, 2).is_empty(), "{line}");
    }
}
