//! Copies of a SQLite database, taken while it is in use, and their return.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::{Database, Lock, Schema, StoreError, open_error, unix_time};

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// A private file that takes its name only once it is whole.
pub struct Unfinished {
    file: NamedTempFile,
    name: PathBuf,
}

impl Unfinished {
    fn beside(name: &Path) -> Result<Self, StoreError> {
        File::open(folder_of(name)).map_err(open_error(name))?;
        let file = NamedTempFile::new_in(folder_of(name)).map_err(open_error(name))?;
        Ok(Self {
            file,
            name: name.to_owned(),
        })
    }

    /// Begins the file `name`, which must not exist.
    pub fn new(name: &Path) -> Result<Self, StoreError> {
        if name.exists() {
            Err(StoreError::Exists(name.to_owned()))
        } else {
            Self::beside(name)
        }
    }

    /// Where it is meanwhile.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Opens it as a database, and checks that it is `owner`'s.
    pub async fn open(&self, schema: Schema, owner: String) -> Result<Database, StoreError> {
        let database = Database::connect(self.path(), None).await?;
        database.prepare(&self.name, schema, Some(owner)).await?;
        Ok(database)
    }

    /// Makes it durable under its name.
    pub fn finish(self) -> Result<(), StoreError> {
        let Self { file, name } = self;
        let publish = || {
            file.as_file().sync_all()?;
            file.persist_noclobber(&name)?;
            File::open(folder_of(&name))?.sync_all()
        };
        publish().map_err(open_error(&name))
    }
}

/// Writes the database at `path` to the new file `out`, as it is at one moment.
pub async fn backup(path: &Path, out: &Path) -> Result<(), StoreError> {
    let copy = Unfinished::new(out)?;
    let database = Database::visit(path).await?;
    // As bytes, since a path need not be UTF-8. An absolute one cannot be taken for a `file:` URI.
    let target = std::path::absolute(copy.path()).map_err(open_error(out))?;
    let vacuum =
        sqlx::query("VACUUM INTO CAST(? AS TEXT)").bind(target.as_os_str().as_encoded_bytes());
    let written = vacuum.execute(database.pool()).await;
    database.close().await;
    written.map_err(open_error(out))?;
    copy.finish()
}

/// A checked and migrated copy of a backup, which is in use nowhere yet.
pub struct Restored {
    /// The copy, for what its role must change in a database that has gone back in time.
    pub database: Database,
    file: Unfinished,
}

impl Restored {
    /// Copies `backup` to the folder of `path`. It must be whole, and `owner`'s in this role.
    pub async fn read(
        backup: &Path,
        path: &Path,
        schema: Schema,
        owner: impl ToString,
    ) -> Result<Self, StoreError> {
        let file = Unfinished::beside(path)?;
        let mut source = File::open(backup).map_err(open_error(backup))?;
        let flawed = |flaw: &str| StoreError::Open(backup.to_owned(), flaw.into());
        if !source.metadata().is_ok_and(|metadata| metadata.is_file()) {
            return Err(flawed("not a file"));
        }
        // The main file of a running database lacks whatever is in its write-ahead log.
        if sibling(backup, "-wal")
            .metadata()
            .is_ok_and(|log| log.len() > 0)
        {
            return Err(flawed(
                "this is a database with a write-ahead log, and not a file from `backup`",
            ));
        }
        std::io::copy(&mut source, &mut file.file.as_file()).map_err(open_error(path))?;
        let not_ours = || flawed("not a whole backup of a covenant database");
        let database = Database::connect(file.path(), None)
            .await
            .map_err(|_| not_ours())?;
        let check = sqlx::query_scalar("SELECT integrity_check FROM pragma_integrity_check, owner");
        let prepared = match check
            .fetch_one(database.pool())
            .await
            .map(|verdict: String| verdict == "ok")
        {
            Ok(true) => {
                database
                    .prepare(backup, schema, Some(owner.to_string()))
                    .await
            }
            _ => Err(not_ours()),
        };
        if prepared.is_err() {
            database.close().await;
        }
        prepared.map(|()| Self { database, file })
    }

    /// Puts the copy in place. Returns the new name of the database that was there.
    pub async fn install(self) -> Result<Option<PathBuf>, StoreError> {
        self.database.close().await;
        let path = self.file.name.clone();
        let _lock = Lock::take(&path)?;
        let existed = path.exists();
        let names = (unix_time()..).map(|time| sibling(&path, &format!(".before-{time}")));
        let aside = names
            .into_iter()
            .find(|name| !name.exists())
            .unwrap_or_default();
        // A log that stayed would be played into the copy.
        for ending in ["", "-wal", "-shm"]
            .into_iter()
            .filter(|ending| sibling(&path, ending).exists())
        {
            fs::rename(sibling(&path, ending), sibling(&aside, ending))
                .map_err(open_error(&path))?;
        }
        self.file.finish().map(|()| existed.then_some(aside))
    }
}

fn sibling(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}
