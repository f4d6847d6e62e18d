//! Finding the packages in a folder, among whatever else a staker keeps there.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use covenant_config::{FileError, read_bytes};

use super::{StoredBond, WorkflowError};
use crate::files::MAX_PACKAGE_BYTES;
use crate::rules::listing::file_kind::{FileKind, may_be_package};

/// The most entries that a folder may have. A bond can have five files beside its package.
const MAX_FILES: usize = 20_000;

/// Enough for a byte-order mark and a character or two, and too little to matter of a key.
const START_BYTES: u64 = 8;

/// What macOS writes beside each file on a foreign disk, and a file that is still being written.
const SKIPPED_PREFIXES: [&str; 2] = ["._", ".tmp"];

/// A bond of which a folder has one file or more.
#[derive(Debug)]
pub struct FiledBond {
    /// The name of its most complete file.
    pub name: OsString,
    /// The names of its other files.
    pub copies: Vec<OsString>,
    /// What that file holds.
    pub stored: StoredBond,
}

/// The packages in a folder. Each list is in a stable order.
#[derive(Debug, Default)]
pub struct PackageFolder {
    /// Each bond, once.
    pub bonds: Vec<FiledBond>,
    /// The files that are or may be packages, and do not open.
    pub damaged: Vec<(OsString, WorkflowError)>,
    /// The files named `*.json` that are empty, or too large for a package. A shell makes an empty
    /// one for the list's own output.
    pub doubtful: Vec<(OsString, WorkflowError)>,
}

enum Entry {
    Package(Box<StoredBond>),
    Damaged(WorkflowError),
    Doubtful(WorkflowError),
    Other,
}

impl PackageFolder {
    /// Reads the files in `folder`, but not those in its subfolders. A package may have any name.
    pub fn read(folder: &Path) -> Result<Self, FileError> {
        let mut found = Self::default();
        let mut positions = BTreeMap::new();
        for name in names_in(folder)? {
            match examine(&folder.join(&name)) {
                Entry::Package(stored) => {
                    let outpoint = stored.bond.package().bond.outpoint;
                    let position = *positions.entry(outpoint).or_insert(found.bonds.len());
                    match found.bonds.get_mut(position) {
                        Some(known) => known.add_copy(name, *stored),
                        None => found.bonds.push(FiledBond {
                            name,
                            copies: Vec::new(),
                            stored: *stored,
                        }),
                    }
                }
                Entry::Damaged(error) => found.damaged.push((name, error)),
                Entry::Doubtful(error) => found.doubtful.push((name, error)),
                Entry::Other => {}
            }
        }
        Ok(found)
    }
}

impl FiledBond {
    fn add_copy(&mut self, mut name: OsString, stored: StoredBond) {
        // A coordinator's copy of a delegation lacks the owner's signatures.
        let is_presigned = |stored: &StoredBond| stored.bond.owner_signatures().is_some();
        if is_presigned(&stored) && !is_presigned(&self.stored) {
            self.stored = stored;
            std::mem::swap(&mut self.name, &mut name);
        }
        self.copies.push(name);
    }
}

/// The names in `folder`, the shortest first, since a copy's name is longer than its original's.
fn names_in(folder: &Path) -> Result<Vec<OsString>, FileError> {
    if folder.is_file() {
        let cause = "not a folder; for one package, use `covenant bond status`";
        return Err(FileError::invalid(folder, cause));
    }
    let entries = folder.read_dir().map_err(FileError::io(folder))?;
    let mut names = Vec::new();
    for entry in entries.take(MAX_FILES + 1) {
        names.push(entry.map_err(FileError::io(folder))?.file_name());
    }
    if names.len() > MAX_FILES {
        let cause = format!("has over {MAX_FILES} files; keep the packages in a smaller folder");
        return Err(FileError::invalid(folder, cause));
    }
    names.retain(|name| {
        let name = name.to_string_lossy();
        !SKIPPED_PREFIXES.iter().any(|start| name.starts_with(start))
    });
    names.sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    Ok(names)
}

fn examine(path: &Path) -> Entry {
    let extension = path.extension().unwrap_or_default();
    let is_named_json = extension.eq_ignore_ascii_case("json");
    // Opening a FIFO or a device can wait for ever.
    let is_special = path.metadata().is_ok_and(|file| !file.is_file());
    if is_special || !(is_named_json || starts_like_package(path)) {
        return Entry::Other;
    }
    let error = match StoredBond::read(path) {
        Ok(stored) => return Entry::Package(Box::new(stored)),
        Err(error) => error,
    };
    match read_bytes(path, MAX_PACKAGE_BYTES).map(|bytes| FileKind::of(&bytes)) {
        Ok(FileKind::Package) => Entry::Damaged(error),
        Ok(FileKind::OtherJson) => Entry::Other,
        _ if !is_named_json => Entry::Other,
        Ok(FileKind::Empty) | Err(FileError::TooLarge(..)) => Entry::Doubtful(error),
        Ok(FileKind::Other) | Err(_) => Entry::Damaged(error),
    }
}

fn starts_like_package(path: &Path) -> bool {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(START_BYTES).read_to_end(&mut start));
    read.is_ok() && may_be_package(&start)
}

#[cfg(test)]
mod tests {
    use tempfile::tempdir;

    use super::*;
    use crate::testing::{delegation, owner, signed, signed_in_attempt};
    use crate::{KeyOrigins, PackageFile};

    #[test]
    fn of_two_copies_the_presigned_one_is_listed_and_another_attempt_is_another_bond() {
        let folder = tempdir().unwrap();
        let fetched = signed(&delegation()).bond().clone();
        let mut presigned = fetched.clone();
        presigned.presign(&owner()).unwrap();
        let retried = signed_in_attempt(&delegation(), 2).bond().clone();
        for (name, bond) in [("a", &fetched), ("b", &presigned), ("c", &retried)] {
            PackageFile::save(&folder.path().join(name), bond, KeyOrigins::default()).unwrap();
        }

        let bonds = PackageFolder::read(folder.path()).unwrap().bonds;
        let names: Vec<_> = bonds.iter().map(|bond| &bond.name).collect();
        assert_eq!(names, ["b", "c"]);
        assert_eq!(bonds[0].copies, ["a"]);
    }

    #[test]
    fn a_folder_with_too_many_files_is_refused_whole() {
        let folder = tempdir().unwrap();
        let first = folder.path().join("0");
        File::create(&first).unwrap();
        for number in 1..MAX_FILES {
            std::fs::hard_link(&first, folder.path().join(number.to_string())).unwrap();
        }
        assert_eq!(names_in(folder.path()).unwrap().len(), MAX_FILES);
        File::create(folder.path().join("one more")).unwrap();
        let error = PackageFolder::read(folder.path()).unwrap_err();
        assert!(error.to_string().contains("over 20000 files"), "{error}");
    }
}
