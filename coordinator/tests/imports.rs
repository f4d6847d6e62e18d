//! The crate's files import one another in no circle, so each can be read after those that it
//! builds on.
//!
//! A file imports its child modules, and every module that it names through `crate::`, `super::` or
//! `self::`. So a file takes a sibling's item from that sibling, and not through their parent's
//! re-export. Unit tests are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

/// A module's path, such as `crate::store::lead`.
type Module = String;
type Sources = BTreeMap<Module, String>;

fn parent_of(module: &str) -> Option<&str> {
    module.rsplit_once("::").map(|(parent, _)| parent)
}

/// Adds the files in `folder`, which holds the children of `module`.
fn read_sources(folder: &Path, module: &str, sources: &mut Sources) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let child = match &*name {
            "tests" => continue,
            "lib" | "mod" => module.to_owned(),
            _ => format!("{module}::{name}"),
        };
        if path.is_dir() {
            read_sources(&path, &child, sources)?;
        } else {
            sources.insert(child, fs::read_to_string(&path)?);
        }
    }
    Ok(())
}

/// A file's text without its comments and its unit tests.
fn code_of(source: &str) -> String {
    let lines = source.lines().take_while(|line| *line != "mod tests {");
    let code = lines.filter(|line| !line.trim_start().starts_with("//"));
    code.collect::<Vec<_>>().join("\n")
}

/// Every path in `code`. Groups are spelled out, so `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths_in(code: &str) -> Vec<String> {
    let mut paths = Vec::new();
    // For each open brace, the path that its items begin with. A block's is empty.
    let mut prefixes: Vec<String> = Vec::new();
    let mut word = String::new();
    for character in code.chars().chain([' ']) {
        if character.is_alphanumeric() || matches!(character, '_' | ':') {
            word.push(character);
            continue;
        }
        let path = prefixes.last().cloned().unwrap_or_default() + &word;
        if character == '{' && word.ends_with("::") {
            prefixes.push(path);
        } else if !word.is_empty() {
            paths.push(path);
        }
        if character == '{' && !word.ends_with("::") {
            prefixes.push(String::new());
        } else if character == '}' {
            prefixes.pop();
        }
        word.clear();
    }
    paths
}

/// The file that `path` leads to when it is written in `module`, if it is a path within the crate.
fn resolve(path: &str, module: &str, sources: &Sources) -> Option<Module> {
    let (first, rest) = path.split_once("::")?;
    let mut target = match first {
        "crate" => first.to_owned(),
        "self" => module.to_owned(),
        "super" => parent_of(module)?.to_owned(),
        _ => return None,
    };
    for segment in rest.split("::") {
        let next = match segment {
            "super" => parent_of(&target)?.to_owned(),
            _ => format!("{target}::{segment}"),
        };
        if !sources.contains_key(&next) {
            break;
        }
        target = next;
    }
    Some(target)
}

fn imports_of(module: &str, sources: &Sources) -> BTreeSet<Module> {
    let paths = paths_in(&code_of(&sources[module]));
    let named = paths
        .iter()
        .filter_map(|path| resolve(path, module, sources));
    let children = sources
        .keys()
        .filter(|other| parent_of(other) == Some(module));
    let imports = named.chain(children.cloned());
    imports.filter(|import| import != module).collect()
}

/// Some circle of imports, as the modules along it.
fn find_circle(sources: &Sources) -> Option<Vec<Module>> {
    let mut graph: BTreeMap<_, _> = sources
        .keys()
        .map(|module| (module.clone(), imports_of(module, sources)))
        .collect();
    // A module that imports nothing is on no circle, and neither is one that imports only such
    // modules.
    while let Some((leaf, _)) = graph.iter().find(|(_, imports)| imports.is_empty()) {
        let leaf = leaf.clone();
        graph.remove(&leaf);
        for imports in graph.values_mut() {
            imports.remove(&leaf);
        }
    }
    // Each module that is left imports another that is left, so any walk comes back on itself.
    let mut walk = Vec::new();
    let mut module = graph.keys().next()?;
    loop {
        if let Some(start) = walk.iter().position(|seen| seen == module) {
            return Some(walk.split_off(start));
        }
        walk.push(module.clone());
        module = graph[module].first()?;
    }
}

#[test]
fn no_files_import_one_another_in_a_circle() {
    let mut sources = Sources::new();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    read_sources(&folder, "crate", &mut sources).unwrap();
    assert!(imports_of("crate::run", &sources).contains("crate::state"));
    assert_eq!(find_circle(&sources), None);
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let circle_with = |source_of_c: &str| {
        let files = [
            ("crate", ""),
            ("crate::a", "use crate::{\n    b::{self, Item},\n};"),
            ("crate::b", "mod c;"),
            ("crate::b::c", source_of_c),
        ];
        let files = files.map(|(module, source)| (module.to_owned(), source.to_owned()));
        find_circle(&files.into()).map(|circle| circle.join(" "))
    };
    let long = "crate::a crate::b crate::b::c";
    assert_eq!(circle_with("use crate::a::Item;").unwrap(), long);
    assert_eq!(
        circle_with("fn f() { super::super::a::f() }").unwrap(),
        long
    );
    assert_eq!(
        circle_with("use super::Item;").unwrap(),
        "crate::b crate::b::c"
    );
    assert_eq!(circle_with("// crate::a\nuse std::{fmt, io};"), None);
}
