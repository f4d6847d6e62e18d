//! The files that make up a SQLite database, and moving them out of the way together.
//!
//! Only SQLite may open a database that is in use. Closing any other descriptor of the file would
//! release the POSIX locks that this process's connections hold on it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::disk::io_error;
use crate::{Lock, StoreError, unix_time};

/// What SQLite adds to a database's name for its write-ahead log, that log's index, and its
/// rollback journal.
pub(crate) const COMPANIONS: [&str; 3] = [LOG, LOG_INDEX, "-journal"];
pub(crate) const LOG: &str = "-wal";
pub(crate) const LOG_INDEX: &str = "-shm";

/// The most symbolic links in a row that Linux follows.
const MAX_LINKS: usize = 40;

/// Moves a database that no process has open to `<path>.<label>-<time>`, with its write-ahead log.
/// Returns that name, if there was a database.
#[doc(hidden)]
pub fn set_aside(path: &Path, label: &str) -> Result<Option<PathBuf>, StoreError> {
    let _lock = Lock::take(path)?;
    move_aside(path, label)
}

/// Does what [`set_aside`] does, for a caller that holds the lock.
pub(crate) fn move_aside(path: &Path, label: &str) -> Result<Option<PathBuf>, StoreError> {
    let aside = unused_name_beside(path, label);
    let existed = is_taken(path);
    // The database goes first. If a crash left it without its log, it would open and lack commits.
    for suffix in [""].into_iter().chain(COMPANIONS) {
        let old = with_suffix(path, suffix);
        if is_taken(&old) {
            fs::rename(&old, with_suffix(&aside, suffix)).map_err(io_error(&old))?;
            sync_folder_of(path).map_err(io_error(path))?;
        }
    }
    Ok(existed.then_some(aside))
}

/// Returns `<path>.<label>-<time>`, with the first time from now on that no file has.
fn unused_name_beside(path: &Path, label: &str) -> PathBuf {
    let is_free = |name: &PathBuf| {
        let mut suffixes = [""].into_iter().chain(COMPANIONS);
        !suffixes.any(|suffix| is_taken(&with_suffix(name, suffix)))
    };
    (unix_time()..)
        .map(|time| with_suffix(path, &format!(".{label}-{time}")))
        .find(is_free)
        .unwrap_or_default()
}

/// Says whether anything has this name, even a link that leads nowhere.
pub(crate) fn is_taken(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Says whether the database at `path` has a write-ahead log that may hold commits.
pub(crate) fn has_log(path: &Path) -> bool {
    let log = companion(path, LOG);
    log.metadata().is_ok_and(|metadata| metadata.len() > 0)
}

/// Returns where SQLite keeps one of the [`COMPANIONS`] of the database at `path`.
pub(crate) fn companion(path: &Path, suffix: &str) -> PathBuf {
    with_suffix(&follow_links(path), suffix)
}

/// Returns where `path` leads if it is a symbolic link, whether or not a file is there.
pub(crate) fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        match path.read_link() {
            Ok(target) => path = folder_of(&path).join(target),
            Err(_) => break,
        }
    }
    path
}

/// Makes the name of the file at `path` durable.
pub(crate) fn sync_folder_of(path: &Path) -> std::io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    // The parent of a bare file name is the empty path, which cannot be opened.
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
