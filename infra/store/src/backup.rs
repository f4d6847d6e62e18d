//! Backing up a SQLite database while it is in use, and restoring it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::open_error;
use crate::{Database, Lock, Schema, StoreError, unix_time};

/// A private temporary file that takes its final name only once it is complete.
pub struct Unfinished {
    file: NamedTempFile,
    name: PathBuf,
}

impl Unfinished {
    /// Begins the file `name`, which must not exist.
    pub fn new(name: &Path) -> Result<Self, StoreError> {
        if name.exists() {
            return Err(StoreError::Exists(name.to_owned()));
        }
        Self::beside(name)
    }

    /// Begins a file in the folder of `name`, since a rename is atomic only within one file system.
    fn beside(name: &Path) -> Result<Self, StoreError> {
        let folder = folder_of(name);
        // A missing folder is reported here, where the error does not show the temporary name.
        File::open(folder).map_err(open_error(name))?;
        let file = NamedTempFile::new_in(folder).map_err(open_error(name))?;
        Ok(Self {
            file,
            name: name.to_owned(),
        })
    }

    /// Returns the file's temporary path.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Opens the file as a database, and checks that it is `owner`'s.
    pub async fn open(&self, schema: Schema, owner: String) -> Result<Database, StoreError> {
        let database = Database::connect(self.path(), None).await?;
        database
            .claim_and_migrate(&self.name, schema, Some(owner))
            .await?;
        Ok(database)
    }

    /// Gives the file its final name, durably.
    pub fn finish(self) -> Result<(), StoreError> {
        let Self { file, name } = self;
        let persist = || {
            file.as_file().sync_all()?;
            file.persist_noclobber(&name)?;
            // The name itself is durable only once its folder is.
            File::open(folder_of(&name))?.sync_all()
        };
        persist().map_err(open_error(&name))
    }
}

/// Writes a consistent snapshot of the database at `path` to the new file `out`.
pub async fn backup(path: &Path, out: &Path) -> Result<(), StoreError> {
    let copy = Unfinished::new(out)?;
    let database = Database::visit(path).await?;
    // SQLite cannot mistake an absolute path for a `file:` URI.
    let target = std::path::absolute(copy.path()).map_err(open_error(out))?;
    // The path is bound as bytes, since it need not be UTF-8.
    let written = sqlx::query("VACUUM INTO CAST(? AS TEXT)")
        .bind(target.as_os_str().as_encoded_bytes())
        .execute(database.pool())
        .await;
    database.close().await;
    written.map_err(open_error(out))?;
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
        let file = Unfinished::beside(path)?;
        let mut source = open_backup(backup)?;
        std::io::copy(&mut source, &mut file.file.as_file()).map_err(open_error(path))?;

        let damaged = || open_error(backup)(BackupFlaw::Damaged);
        let database = Database::connect(file.path(), None)
            .await
            .map_err(|_| damaged())?;
        let checked = if is_intact(&database).await {
            database
                .claim_and_migrate(backup, schema, Some(owner.to_string()))
                .await
        } else {
            Err(damaged())
        };
        if let Err(error) = checked {
            // Closing removes the copy's write-ahead log, which would otherwise stay behind.
            database.close().await;
            return Err(error);
        }
        Ok(Self { database, file })
    }

    /// Puts the copy in the database's place. If a database was there, returns the name that it was
    /// moved to.
    pub async fn install(self) -> Result<Option<PathBuf>, StoreError> {
        self.database.close().await;
        let path = self.file.name.clone();
        let _lock = Lock::take(&path)?;
        let existed = path.exists();
        let aside = unused_name_beside(&path);
        // The write-ahead log moves too. If it stayed, SQLite would replay it into the copy.
        for suffix in ["", "-wal", "-shm"] {
            let old = with_suffix(&path, suffix);
            if old.exists() {
                fs::rename(old, with_suffix(&aside, suffix)).map_err(open_error(&path))?;
            }
        }
        self.file.finish()?;
        Ok(existed.then_some(aside))
    }
}

fn open_backup(backup: &Path) -> Result<File, StoreError> {
    let file = File::open(backup).map_err(open_error(backup))?;
    if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Err(open_error(backup)(BackupFlaw::NotAFile));
    }
    // The main file of a running database lacks whatever is in its write-ahead log.
    let log = with_suffix(backup, "-wal");
    if log.metadata().is_ok_and(|metadata| metadata.len() > 0) {
        return Err(open_error(backup)(BackupFlaw::HasWriteAheadLog));
    }
    Ok(file)
}

async fn is_intact(database: &Database) -> bool {
    // An empty file passes SQLite's own check, so the query also needs a row of the `owner` table.
    sqlx::query_scalar("SELECT integrity_check FROM pragma_integrity_check, owner")
        .fetch_one(database.pool())
        .await
        .is_ok_and(|verdict: String| verdict == "ok")
}

/// Returns `<path>.before-<time>`, with the first time from now on that no file has.
fn unused_name_beside(path: &Path) -> PathBuf {
    (unix_time()..)
        .map(|time| with_suffix(path, &format!(".before-{time}")))
        .find(|name| !name.exists())
        .unwrap_or_default()
}

fn folder_of(path: &Path) -> &Path {
    // The parent of a bare file name is the empty path, which cannot be opened.
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
