//! Backing up a SQLite database while it is in use, and restoring it.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::disk::{Obstacle, io_error, sqlite_error};
use crate::error::open_error;
use crate::examine::{Depth, Expected, examine};
use crate::files::{has_log, move_aside};
use crate::{Database, Lock, Schema, StoreError, Unfinished};

/// Writes a consistent snapshot of the database at `path` to the new file `out`. The database must
/// be sound.
pub async fn backup(path: &Path, out: &Path) -> Result<(), StoreError> {
    write_snapshot(path, Expected::AnyRole, out).await
}

/// Does what [`backup`] does, if the database belongs to `role`.
#[doc(hidden)]
pub async fn backup_as(path: &Path, role: &str, out: &Path) -> Result<(), StoreError> {
    write_snapshot(path, Expected::Role(role), out).await
}

async fn write_snapshot(path: &Path, expected: Expected<'_>, out: &Path) -> Result<(), StoreError> {
    let copy = Unfinished::new(out)?;
    examine(path, expected, Depth::Owner).await?;
    let database = Database::visit(path).await?;
    // SQLite cannot mistake an absolute path for a `file:` URI.
    let target = std::path::absolute(copy.path()).map_err(open_error(out))?;
    // The path is bound as bytes, since it need not be UTF-8.
    let written = sqlx::query("VACUUM INTO CAST(? AS TEXT)")
        .bind(target.as_os_str().as_encoded_bytes())
        .execute(database.pool())
        .await;
    database.close().await;
    // Damage is in the file that is read. Any other failure is in the one that is written.
    written.map_err(|error| match sqlite_error(out)(error) {
        StoreError::Unsound(_, flaw) => StoreError::Unsound(path.to_owned(), flaw),
        other => other,
    })?;
    // SQLite copies some damage without noticing, and `restore` would refuse the result.
    let verdict = examine(copy.working_path(), Expected::AnyRole, Depth::Indexes).await;
    if let Err(StoreError::Unsound(_, flaw)) = verdict {
        return Err(StoreError::Unsound(path.to_owned(), flaw));
    }
    copy.finish()
}

/// A checked and migrated copy of a backup, which has not replaced the database yet.
pub struct Restored {
    /// The copy. A role changes here what must change in a database that has gone back in time.
    pub database: Database,
    file: Unfinished,
}

/// Why a file cannot be restored.
#[derive(Debug, thiserror::Error)]
enum BackupFlaw {
    #[error("not a file")]
    NotAFile,
    #[error("this is a database with a write-ahead log, and not a file from `backup`")]
    HasWriteAheadLog,
    #[error("not a whole backup of a covenant database")]
    Damaged,
}

impl Restored {
    /// Copies `backup` to the folder of `path`. The backup must be intact, and `owner`'s in this
    /// role.
    pub async fn read(
        backup: &Path,
        path: &Path,
        schema: Schema,
        owner: impl ToString,
    ) -> Result<Self, StoreError> {
        let owner = owner.to_string();
        let file = Unfinished::beside(path)?;
        file.copy_from(&mut open_backup(backup)?)?;

        let expected = Expected::Schema(schema, Some(&owner));
        let verdict = examine(file.working_path(), expected, Depth::Indexes).await;
        // What is wrong with the copy is wrong with the backup, whose name the operator knows.
        verdict.map_err(|error| match error {
            StoreError::Foreign(_, whose) => StoreError::Foreign(backup.to_owned(), whose),
            StoreError::Newer(_) => StoreError::Newer(backup.to_owned()),
            _ => open_error(backup)(BackupFlaw::Damaged),
        })?;
        let database = file.open(schema, owner).await?;
        Ok(Self { database, file })
    }

    /// Puts the copy in the database's place. If a file was there, sound or not, returns the name
    /// that it was moved to.
    pub async fn install(self) -> Result<Option<PathBuf>, StoreError> {
        self.database.close().await;
        self.file.require_complete()?;
        let path = self.file.name();
        if path.is_dir() {
            return Err(Obstacle::Folder.at(path));
        }
        let _lock = Lock::take(path)?;
        // The write-ahead log moves too. If it stayed, SQLite would replay it into the copy.
        let aside = move_aside(path, "before")?;
        self.file.finish()?;
        Ok(aside)
    }
}

fn open_backup(backup: &Path) -> Result<File, StoreError> {
    // Asked before the file is opened, since opening a named pipe would wait for ever.
    if !backup.metadata().map_err(io_error(backup))?.is_file() {
        return Err(open_error(backup)(BackupFlaw::NotAFile));
    }
    // The main file of a running database lacks whatever is in its write-ahead log.
    if has_log(backup) {
        return Err(open_error(backup)(BackupFlaw::HasWriteAheadLog));
    }
    File::open(backup).map_err(io_error(backup))
}
