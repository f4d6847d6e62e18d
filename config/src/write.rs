//! Writing a file whole or not at all, and durably.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

use crate::FileError;

/// Who may read a new file.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    /// Only its owner.
    Private = 0o600,
    /// Whoever the umask allows.
    Public = 0o644,
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn write_with(
    path: &Path,
    bytes: &[u8],
    access: Access,
    publish: impl FnOnce(NamedTempFile) -> Result<File, tempfile::PersistError>,
) -> Result<(), FileError> {
    let write = || {
        // Asked first, since the error from the temporary file would name a path that the user
        // never gave.
        let folder = File::open(folder_of(path))?;
        let mut builder = tempfile::Builder::new();
        let mut file = builder
            .permissions(Permissions::from_mode(access as u32))
            .tempfile_in(folder_of(path))?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        publish(file)?;
        // The new name is durable only once its folder is.
        folder.sync_all()
    };
    write().map_err(|error: std::io::Error| match error.kind() {
        ErrorKind::AlreadyExists => FileError::Exists(path.to_owned()),
        _ => FileError::Io(path.to_owned(), error),
    })
}

/// Writes a file that must not exist yet.
pub fn create_file(path: &Path, bytes: &[u8], access: Access) -> Result<(), FileError> {
    write_with(path, bytes, access, |file| file.persist_noclobber(path))
}

/// Writes a file, replacing any that is there.
pub fn replace_file(path: &Path, bytes: &[u8], access: Access) -> Result<(), FileError> {
    write_with(path, bytes, access, |file| file.persist(path))
}

/// Makes a folder, and its missing parents, for the owner alone.
pub fn create_private_dir(path: &Path) -> Result<(), FileError> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(FileError::io(path))
}
