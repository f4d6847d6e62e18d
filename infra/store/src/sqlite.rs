//! Creating and opening a SQLite database.

use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Sqlite, SqlitePool, Transaction};

use crate::disk::{require_access, require_file, sqlite_error};
use crate::examine::{Depth, Expected, examine};
use crate::files::{follow_links, has_log, move_aside};
use crate::monitor::Monitor;
use crate::schema::{OwnerRow, check_owner, migration_error};
use crate::{Lock, Schema, StoreError, Unfinished};

/// How long a write waits for another process's write, such as that of an operator's command.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// An open SQLite database. It has one connection, so its transactions cannot deadlock with each
/// other.
#[derive(Debug)]
pub struct Database {
    pool: SqlitePool,
    /// A database in memory has none.
    monitor: Option<Box<Monitor>>,
    lock: Option<Lock>,
}

/// Returns the settings of every connection to the file at `path`. They change nothing in it.
pub(crate) fn file_options(path: &Path) -> SqliteConnectOptions {
    // SQLite would take a relative path that begins with `file:` for a URI.
    SqliteConnectOptions::new()
        .filename(Path::new(".").join(path))
        // A commit must survive a power cut: a signature leaves the process right after it.
        .synchronous(SqliteSynchronous::Full)
        // A negative size is in KiB. The cache can be small, since the kernel caches the file as
        // well.
        .pragma("cache_size", "-256")
        .busy_timeout(BUSY_TIMEOUT)
}

impl Database {
    /// Makes a private, empty database at `path`, unless there is one. It appears whole or not at
    /// all.
    ///
    /// A file there that is not a sound database of this role is an error, and is left as it is.
    pub async fn create(path: &Path, schema: Schema) -> Result<(), StoreError> {
        let lock = Lock::take(path)?;
        // An operator may have prepared a link to where the database should be.
        let target = follow_links(path);
        match require_file(&target) {
            Err(StoreError::Missing(_)) => {}
            Err(error) => return Err(error),
            Ok(_) => {
                let database = Self::open_locked(path, schema, None, lock).await?;
                database.close().await;
                return Ok(());
            }
        }
        let file = Unfinished::new(&target)?;
        file.open_for(schema, None).await?.close().await;
        // SQLite would replay a write-ahead log that a lost database has left into the new one.
        move_aside(&target, "before")?;
        file.finish()
    }

    /// Opens and migrates an existing database. The first `owner` to open it has it from then on.
    ///
    /// Every page is checked first. A file that is empty, damaged or another's is an error, and is
    /// left as it is.
    pub async fn open(
        path: &Path,
        schema: Schema,
        owner: impl ToString,
    ) -> Result<Self, StoreError> {
        require_file(path)?;
        let lock = Lock::take(path)?;
        Self::open_locked(path, schema, Some(owner.to_string()), lock).await
    }

    async fn open_locked(
        path: &Path,
        schema: Schema,
        owner: Option<String>,
        lock: Lock,
    ) -> Result<Self, StoreError> {
        // SQLite would open the file for reading, and leave files beside it that are read-only too.
        require_access(path)?;
        let expected = Expected::Schema(schema, owner.as_deref());
        examine(path, expected, Depth::Pages).await?;
        let mut database = Self::connect_and_migrate(path, path, schema, owner).await?;
        database.lock = Some(lock);
        Ok(database)
    }

    /// Opens an existing SQLite file that another process may be using, whatever it holds. It takes
    /// no lock, and migrates nothing. See [`Database::visit_as`] for a role's database.
    pub async fn visit(path: &Path) -> Result<Self, StoreError> {
        require_file(path)?;
        // Even a reader makes files beside the database. Without a log the database is complete,
        // and can be read by itself where those files cannot or should not be made.
        let by_itself = || connect(file_options(path).read_only(true).immutable(true));
        let pool = if require_access(path).is_err() && !has_log(path) {
            by_itself().await
        } else {
            match connect(file_options(path)).await {
                Err(_) if !has_log(path) => by_itself().await,
                outcome => outcome,
            }
        };
        Ok(Self::in_file(path, pool.map_err(sqlite_error(path))?))
    }

    /// Does what [`Database::visit`] does, if the file is a database of the role of `schema`.
    pub async fn visit_as(path: &Path, schema: Schema) -> Result<Self, StoreError> {
        examine(path, Expected::Role(schema.role), Depth::Owner).await?;
        Self::visit(path).await
    }

    /// Makes a database that is lost when the process ends.
    pub async fn in_memory(schema: Schema) -> Result<Self, StoreError> {
        let name = Path::new(":memory:");
        let pool = connect(SqliteConnectOptions::new().filename(name)).await?;
        claim_and_migrate(&pool, name, schema, None).await?;
        Ok(Self {
            pool,
            monitor: None,
            lock: None,
        })
    }

    /// Opens the file at `path` for writing, and makes or migrates its tables. Errors call it
    /// `name`.
    pub(crate) async fn connect_and_migrate(
        path: &Path,
        name: &Path,
        schema: Schema,
        owner: Option<String>,
    ) -> Result<Self, StoreError> {
        let options = file_options(path).journal_mode(SqliteJournalMode::Wal);
        let pool = connect(options).await.map_err(sqlite_error(name))?;
        if let Err(error) = claim_and_migrate(&pool, name, schema, owner).await {
            // Closing removes the write-ahead log, which would otherwise stay behind.
            pool.close().await;
            return Err(error);
        }
        Ok(Self::in_file(path, pool))
    }

    fn in_file(path: &Path, pool: SqlitePool) -> Self {
        Self {
            pool,
            monitor: Some(Box::new(Monitor::new(path))),
            lock: None,
        }
    }

    /// Returns the pool, for single statements.
    pub fn pool(&self) -> &SqlitePool {
        &self.pool
    }

    /// Begins a transaction that holds the write lock from its start. Dropping it rolls it back.
    pub async fn write(&self) -> Result<Transaction<'static, Sqlite>, sqlx::Error> {
        self.pool.begin_with("BEGIN IMMEDIATE").await
    }

    /// Fails if a write would fail now, and succeeds again once it would not.
    ///
    /// It notices a disk that is full or read-only, a lock that another process keeps, and a file
    /// that was deleted, replaced or damaged. It commits nothing and takes at most ten seconds, so
    /// a daemon can call it every few seconds. Damage is looked for in the background, and may be
    /// reported only by a later call.
    pub async fn check(&self) -> Result<(), StoreError> {
        match &self.monitor {
            Some(monitor) => monitor.check(self).await,
            None => Ok(self.write().await?.rollback().await?),
        }
    }

    /// Adds the file's name to the error of a query, and the reason if SQLite does not give it.
    #[doc(hidden)]
    pub fn explain(&self, error: StoreError) -> StoreError {
        match (error, &self.monitor) {
            (StoreError::Query(cause), Some(monitor)) => sqlite_error(monitor.path())(cause),
            (other, _) => other,
        }
    }

    /// Closes the database, and waits until the file is complete without its write-ahead log.
    pub async fn close(&self) {
        // Only the last connection to close folds the log into the file, and a scan's cannot.
        if let Some(monitor) = &self.monitor {
            monitor.stop().await;
        }
        self.pool.close().await;
    }
}

async fn connect(options: SqliteConnectOptions) -> Result<SqlitePool, sqlx::Error> {
    // The one connection is never replaced, since a database in memory would be lost with it.
    SqlitePoolOptions::new()
        .max_connections(1)
        .idle_timeout(None)
        .max_lifetime(None)
        .test_before_acquire(false)
        .connect_with(options)
        .await
}

/// Records the role and `owner` where none is recorded, checks both, and then migrates. Errors call
/// the database `name`.
async fn claim_and_migrate(
    pool: &SqlitePool,
    name: &Path,
    schema: Schema,
    owner: Option<String>,
) -> Result<(), StoreError> {
    let failed = sqlite_error(name);
    let mut tx = pool.begin_with("BEGIN IMMEDIATE").await.map_err(&failed)?;
    let stored = claim(&mut tx, schema.role, owner.as_deref()).await;
    // Checked before the commit, so that a refused database is left as it was.
    check_owner(
        name,
        schema.role,
        owner.as_deref(),
        stored.map_err(&failed)?,
    )?;
    tx.commit().await.map_err(&failed)?;

    let mut connection = pool.acquire().await.map_err(&failed)?;
    schema
        .migrator()
        .run_direct(None, &mut *connection, false)
        .await
        .map_err(migration_error(name))
}

/// Records `role` and `owner` where none is recorded, and returns what is recorded.
async fn claim(
    tx: &mut Transaction<'static, Sqlite>,
    role: &str,
    owner: Option<&str>,
) -> Result<OwnerRow, sqlx::Error> {
    // The column `committee` holds any kind of owner. Its name is stored, so it stays.
    sqlx::query("CREATE TABLE IF NOT EXISTS owner (role TEXT NOT NULL, committee TEXT)")
        .execute(&mut **tx)
        .await?;
    sqlx::query("INSERT INTO owner SELECT ?, NULL WHERE NOT EXISTS (SELECT 1 FROM owner)")
        .bind(role)
        .execute(&mut **tx)
        .await?;
    sqlx::query_as("UPDATE owner SET committee = coalesce(committee, ?) RETURNING role, committee")
        .bind(owner)
        .fetch_one(&mut **tx)
        .await
}
