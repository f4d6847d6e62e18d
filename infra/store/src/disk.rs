//! Finding out why a database's file cannot be used, since SQLite does not say.

use std::fs::Metadata;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use rustix::fs::{Access, StatVfsMountFlags};

use crate::StoreError;
use crate::error::{SqliteFailure, flaw_in, open_error};
use crate::files::{COMPANIONS, companion, folder_of, follow_links};

/// A disk with less room than this counts as full. That is more than any one duty writes.
const MIN_FREE_BYTES: u64 = 1024 * 1024;
/// How much a trial write puts into a file.
const TRIAL_BYTES: usize = 16 * 1024;

/// What keeps a process from using a file, whatever the file holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("this is a folder, and not a database; correct the path")]
    Folder,
    #[error("this is not a regular file; correct the path")]
    NotAFile,
    #[error("its folder does not exist; correct the path, or mount the disk")]
    NoFolder,
    #[error("this link leads to no file; mount the disk that holds the database")]
    DeadLink,
    #[error("permission denied; run as the user who owns this file and its folder")]
    Permission,
    #[error("the file system is read-only; mount it for writing")]
    ReadOnly,
    #[error("the disk is full; free some space")]
    Full,
    #[error("the disk quota is used up; free some space")]
    Quota,
    #[error("another process keeps the database locked; end its transaction")]
    Locked,
    #[error("the file was deleted or moved while in use; put it back, or stop and `restore`")]
    Deleted,
    #[error("the file was replaced while in use; put the original back, or stop and `restore`")]
    Replaced,
    #[error("the database does not answer in time; check its disk")]
    NoAnswer,
}

impl Obstacle {
    /// Returns the error that names this obstacle and the file at `path`.
    pub(crate) fn at(self, path: &Path) -> StoreError {
        open_error(path)(self)
    }

    fn of(error: &io::Error) -> Option<Self> {
        match error.kind() {
            ErrorKind::IsADirectory => Some(Self::Folder),
            ErrorKind::NotADirectory => Some(Self::NoFolder),
            ErrorKind::PermissionDenied => Some(Self::Permission),
            ErrorKind::ReadOnlyFilesystem => Some(Self::ReadOnly),
            ErrorKind::StorageFull => Some(Self::Full),
            ErrorKind::QuotaExceeded => Some(Self::Quota),
            _ => None,
        }
    }
}

/// Returns a function for `map_err` that explains the system's error about `path`.
pub(crate) fn io_error(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| match Obstacle::of(&error) {
        Some(obstacle) => obstacle.at(path),
        None if error.kind() == ErrorKind::NotFound && !folder_of(path).is_dir() => {
            Obstacle::NoFolder.at(path)
        }
        None => open_error(path)(error),
    }
}

/// Returns a function for `map_err` that explains SQLite's error about the database at `path`.
pub(crate) fn sqlite_error(path: &Path) -> impl Fn(sqlx::Error) -> StoreError {
    move |error| {
        if let Some(flaw) = flaw_in(&error) {
            return StoreError::Unsound(path.to_owned(), flaw);
        }
        let explained = match SqliteFailure::of(&error) {
            Some(SqliteFailure::Busy) => Some(Obstacle::Locked.at(path)),
            Some(SqliteFailure::Refused) => find_refusal(path).err(),
            _ => None,
        };
        explained.unwrap_or_else(|| open_error(path)(error))
    }
}

/// Fails unless a regular file is at `path`. The error is [`StoreError::Missing`] only if the folder
/// can be read and has no such name.
pub(crate) fn require_file(path: &Path) -> Result<Metadata, StoreError> {
    match path.metadata() {
        Ok(metadata) if metadata.is_file() => Ok(metadata),
        Ok(metadata) if metadata.is_dir() => Err(Obstacle::Folder.at(path)),
        Ok(_) => Err(Obstacle::NotAFile.at(path)),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(io_error(path)(error)),
        Err(_) if !folder_of(path).is_dir() => Err(Obstacle::NoFolder.at(path)),
        Err(_) if !folder_of(&follow_links(path)).is_dir() => Err(Obstacle::DeadLink.at(path)),
        Err(_) => Err(StoreError::Missing(path.to_owned())),
    }
}

/// Fails unless this user may read and write the database and the files beside it.
pub(crate) fn require_access(path: &Path) -> Result<(), StoreError> {
    let companions = COMPANIONS.map(|suffix| companion(path, suffix));
    for file in [path.to_owned()].iter().chain(&companions) {
        match rustix::fs::access(file, Access::READ_OK | Access::WRITE_OK) {
            Ok(()) | Err(rustix::io::Errno::NOENT) => {}
            Err(errno) => return Err(io_error(file)(errno.into())),
        }
    }
    Ok(())
}

/// Fails with the first reason that the system has to refuse a write to the database at `path`.
fn find_refusal(path: &Path) -> Result<(), StoreError> {
    require_room(path)?;
    require_access(path)?;
    write_trial(path).map_err(io_error(path))
}

/// Fails if the file system that holds `path` is read-only or nearly full. It writes nothing.
pub(crate) fn require_room(path: &Path) -> Result<(), StoreError> {
    // Some file systems give no figures. A trial write judges those.
    let Ok(disk) = rustix::fs::statvfs(folder_of(&follow_links(path))) else {
        return Ok(());
    };
    if disk.f_flag.contains(StatVfsMountFlags::RDONLY) {
        return Err(Obstacle::ReadOnly.at(path));
    }
    let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
    if disk.f_blocks > 0 && free_bytes < MIN_FREE_BYTES {
        return Err(Obstacle::Full.at(path));
    }
    Ok(())
}

/// Fails if the disk takes no more data beside `path`. This finds what [`require_room`] cannot, such
/// as a quota.
pub(crate) fn require_writable(path: &Path) -> Result<(), StoreError> {
    match write_trial(path) {
        // An open database needs no right to make files in its folder.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        outcome => outcome.map_err(io_error(path)),
    }
}

/// Writes a nameless file beside `path`. It is never synced, so its data need not reach the disk.
fn write_trial(path: &Path) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(folder_of(&follow_links(path)))?;
    file.write_all(&[1; TRIAL_BYTES])
}
