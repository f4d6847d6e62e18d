//! Sets of facts about an interface, and the files that pin them.
//!
//! A file has a `[section]` for each command or request, and below that a line for each subject:
//! `--wait: default 10m; takes a value`. Each property of a subject is a fact of its own, so a
//! subject can gain one without losing another.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

/// With this variable set, a test adds the facts that it has seen to its file.
const PIN: &str = "COVENANT_PIN";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    section: String,
    subject: String,
    property: String,
}

impl fmt::Display for Fact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}] {}: {}", self.section, self.subject, self.property)
    }
}

/// The facts that a test has seen, or that a file holds.
#[derive(Debug, Default)]
pub(super) struct Snapshot(BTreeSet<Fact>);

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/pinned/snapshots")
}

impl Snapshot {
    pub(super) fn add(&mut self, section: &str, subject: &str, property: impl Into<String>) {
        self.0.insert(Fact {
            section: section.to_owned(),
            subject: subject.to_owned(),
            property: property.into(),
        });
    }

    /// The facts of every file.
    pub(super) fn all_pinned() -> Self {
        let mut all = Self::default();
        for entry in folder().read_dir().unwrap() {
            let path = entry.unwrap().path();
            if path.extension().is_some_and(|extension| extension == "txt") {
                let text = std::fs::read_to_string(path).unwrap();
                all.0.extend(Self::parse(&text).0);
            }
        }
        all
    }

    /// The sections in which `subject` has `property`.
    pub(super) fn sections_with(&self, subject: &str, property: &str) -> Vec<&str> {
        self.0
            .iter()
            .filter(|fact| fact.subject == subject && fact.property == property)
            .map(|fact| fact.section.as_str())
            .collect()
    }

    /// Fails unless `snapshots/<name>.txt` holds exactly these facts.
    #[track_caller]
    pub(super) fn assert_pinned_in(&self, name: &str) {
        let path = folder().join(format!("{name}.txt"));
        let pin = std::env::var_os(PIN).is_some();
        if let Err(complaint) = self.compare(&path, pin) {
            panic!("{}: {complaint}", path.display());
        }
    }

    fn compare(&self, path: &Path, pin: bool) -> Result<(), String> {
        let pinned = if path.exists() {
            Self::parse(&std::fs::read_to_string(path).unwrap())
        } else {
            Self::default()
        };
        let lost = pinned.lines_missing_from(self);
        let added = self.lines_missing_from(&pinned);
        if !lost.is_empty() {
            return Err(format!(
                "users rely on these facts, which no longer hold:\n{lost}\nThese are not pinned:\n{added}"
            ));
        }
        if added.is_empty() {
            return Ok(());
        }
        if !pin {
            return Err(format!(
                "these facts are not pinned. To promise them, run this test with {PIN}=1:\n{added}"
            ));
        }
        // Another test may be reading every file, and must not find this one half written.
        let text = self.render();
        covenant_config::replace_file(path, text.as_bytes(), covenant_config::Access::Public)
            .map_err(|error| error.to_string())
    }

    fn lines_missing_from(&self, other: &Self) -> String {
        self.0
            .difference(&other.0)
            .map(|fact| format!("  {fact}\n"))
            .collect()
    }

    fn parse(text: &str) -> Self {
        let mut snapshot = Self::default();
        let mut section = "";
        for line in text.lines().filter(|line| !line.is_empty()) {
            if line.starts_with('[') {
                section = &line[1..line.len() - 1];
                continue;
            }
            let (subject, properties) = line.split_once(": ").unwrap();
            for property in properties.split("; ") {
                snapshot.add(section, subject, property);
            }
        }
        snapshot
    }

    fn render(&self) -> String {
        let mut sections: BTreeMap<&str, BTreeMap<&str, Vec<&str>>> = BTreeMap::new();
        for fact in &self.0 {
            let subjects = sections.entry(&fact.section).or_default();
            let properties = subjects.entry(&fact.subject).or_default();
            properties.push(&fact.property);
        }
        let mut paragraphs = Vec::new();
        for (section, subjects) in sections {
            let mut paragraph = format!("[{section}]\n");
            for (subject, properties) in subjects {
                paragraph += &format!("{subject}: {}\n", properties.join("; "));
            }
            paragraphs.push(paragraph);
        }
        paragraphs.join("\n")
    }
}

#[test]
fn an_addition_fails_until_it_is_pinned() {
    let dir = tempfile::TempDir::new().unwrap();
    let path = dir.path().join("flags.txt");
    std::fs::write(&path, "[plan]\n--price: takes a value\n").unwrap();
    let longer = "[plan]\n--price: short -p; takes a value\n";
    let seen = Snapshot::parse(longer);

    let complaint = seen.compare(&path, false).unwrap_err();
    assert!(complaint.contains("[plan] --price: short -p"));
    seen.compare(&path, true).unwrap();
    assert_eq!(std::fs::read_to_string(&path).unwrap(), longer);
    seen.compare(&path, false).unwrap();
}

#[test]
fn pinning_again_does_not_cure_a_lost_fact() {
    let dir = tempfile::TempDir::new().unwrap();
    let path = dir.path().join("json.txt");
    let pinned = "[plan]\n.hours: integer\n";
    std::fs::write(&path, pinned).unwrap();
    let seen = Snapshot::parse("[plan]\n.hours: string\n");

    for pin in [false, true] {
        let complaint = seen.compare(&path, pin).unwrap_err();
        assert!(complaint.contains("no longer hold:\n  [plan] .hours: integer"));
        assert_eq!(std::fs::read_to_string(&path).unwrap(), pinned);
    }
}
