//! A database file that appears under its name whole, or not at all.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::disk::{io_error, require_room};
use crate::error::open_error;
use crate::files::{COMPANIONS, folder_of, has_log, is_taken, sync_folder_of, with_suffix};
use crate::{Database, Schema, StoreError};

/// A private temporary file that takes its final name only once it is complete.
pub struct Unfinished {
    file: NamedTempFile,
    companions: Companions,
    name: PathBuf,
}

/// Removes what SQLite has left beside the temporary file with this path, when it is dropped.
struct Companions(PathBuf);

impl Drop for Companions {
    fn drop(&mut self) {
        for suffix in COMPANIONS {
            _ = fs::remove_file(with_suffix(&self.0, suffix));
        }
    }
}

/// SQLite could not move a file's last commits out of its write-ahead log.
#[derive(Debug, thiserror::Error)]
#[error("the file could not be written to its end; check its disk")]
struct Incomplete;

impl Unfinished {
    /// Begins the file `name`, which must not exist.
    pub fn new(name: &Path) -> Result<Self, StoreError> {
        if is_taken(name) {
            return Err(StoreError::Exists(name.to_owned()));
        }
        Self::beside(name)
    }

    /// Begins a file in the folder of `name`, since a rename is atomic only within one file system.
    pub(crate) fn beside(name: &Path) -> Result<Self, StoreError> {
        let folder = folder_of(name);
        // A missing folder is reported here, where the error does not show the temporary name.
        File::open(folder).map_err(io_error(name))?;
        let file = NamedTempFile::new_in(folder).map_err(io_error(name))?;
        // The temporary file's own path is absolute. SQLite's driver takes only UTF-8, which the
        // working directory need not be.
        let temporary = folder.join(file.path().file_name().unwrap_or_default());
        Ok(Self {
            file,
            companions: Companions(temporary),
            name: name.to_owned(),
        })
    }

    /// Returns the file's temporary path.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Returns the temporary path as SQLite is given it.
    pub(crate) fn working_path(&self) -> &Path {
        &self.companions.0
    }

    /// Returns the name that the file will have.
    pub(crate) fn name(&self) -> &Path {
        &self.name
    }

    /// Opens the file as a database, and checks that it is `owner`'s.
    pub async fn open(&self, schema: Schema, owner: String) -> Result<Database, StoreError> {
        self.open_for(schema, Some(owner)).await
    }

    pub(crate) async fn open_for(
        &self,
        schema: Schema,
        owner: Option<String>,
    ) -> Result<Database, StoreError> {
        Database::connect_and_migrate(self.working_path(), &self.name, schema, owner).await
    }

    /// Appends the content of `source`.
    pub(crate) fn copy_from(&self, source: &mut File) -> Result<(), StoreError> {
        let copied = std::io::copy(source, &mut self.file.as_file());
        copied.map(drop).map_err(io_error(&self.name))
    }

    /// Fails if the file lacks commits. Closing a database on a full disk leaves them in its log,
    /// and reports nothing.
    pub(crate) fn require_complete(&self) -> Result<(), StoreError> {
        if has_log(self.path()) {
            require_room(&self.name)?;
            return Err(open_error(&self.name)(Incomplete));
        }
        Ok(())
    }

    /// Gives the file its final name, durably. A database in it must have been closed.
    pub fn finish(self) -> Result<(), StoreError> {
        self.require_complete()?;
        let Self { file, name, .. } = self;
        let persist = || {
            file.as_file().sync_all()?;
            file.persist_noclobber(&name)?;
            sync_folder_of(&name)
        };
        persist().map_err(io_error(&name))
    }
}
