//! Creating and opening a SQLite database.

use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Sqlite, SqlitePool, Transaction};

use crate::error::open_error;
use crate::lock::open_or_create_private;
use crate::schema::{OwnerRow, migration_error};
use crate::{Lock, Schema, StoreError};

/// How long a write waits for another process's write, such as that of an operator's command.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// An open SQLite database. It has one connection, so its transactions cannot deadlock with each
/// other.
#[derive(Debug)]
pub struct Database {
    pool: SqlitePool,
    _lock: Option<Lock>,
}

impl Database {
    /// Makes a private, empty database at `path`, unless there is one.
    pub async fn create(path: &Path, schema: Schema) -> Result<(), StoreError> {
        // SQLite would create the file for everyone to read.
        if !path.exists() {
            open_or_create_private(path)?;
        }
        let lock = Lock::take(path)?;
        let database = Self::connect(path, Some(lock)).await?;
        let outcome = database.claim_and_migrate(path, schema, None).await;
        database.close().await;
        outcome
    }

    /// Opens and migrates an existing database. The first `owner` to open it has it from then on.
    pub async fn open(
        path: &Path,
        schema: Schema,
        owner: impl ToString,
    ) -> Result<Self, StoreError> {
        if !path.exists() {
            return Err(StoreError::Missing(path.to_owned()));
        }
        let lock = Lock::take(path)?;
        let database = Self::connect(path, Some(lock)).await?;
        database
            .claim_and_migrate(path, schema, Some(owner.to_string()))
            .await?;
        Ok(database)
    }

    /// Opens an existing database that another process may be using. It takes no lock, and migrates
    /// nothing.
    pub async fn visit(path: &Path) -> Result<Self, StoreError> {
        if !path.exists() {
            return Err(StoreError::Missing(path.to_owned()));
        }
        Self::connect(path, None).await
    }

    /// Makes a database that is lost when the process ends.
    pub async fn in_memory(schema: Schema) -> Result<Self, StoreError> {
        let path = Path::new(":memory:");
        let database = Self::connect(path, None).await?;
        database.claim_and_migrate(path, schema, None).await?;
        Ok(database)
    }

    pub(crate) async fn connect(path: &Path, lock: Option<Lock>) -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            // A commit must survive a power cut: a signature leaves the process right after it.
            .synchronous(SqliteSynchronous::Full)
            // A negative size is in KiB. The cache can be small, since the kernel caches the file
            // as well.
            .pragma("cache_size", "-256")
            .busy_timeout(BUSY_TIMEOUT);
        // The one connection is never replaced, since a database in memory would be lost with it.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .test_before_acquire(false)
            .connect_with(options)
            .await
            .map_err(open_error(path))?;
        Ok(Self { pool, _lock: lock })
    }

    /// Records the role and `owner` where none is recorded, checks both, and then migrates. Errors
    /// name `path`.
    pub(crate) async fn claim_and_migrate(
        &self,
        path: &Path,
        schema: Schema,
        owner: Option<String>,
    ) -> Result<(), StoreError> {
        let mut tx = self.write().await.map_err(open_error(path))?;
        // The column `committee` holds any kind of owner. Its name is stored, so it stays.
        sqlx::query("CREATE TABLE IF NOT EXISTS owner (role TEXT NOT NULL, committee TEXT)")
            .execute(&mut *tx)
            .await?;
        sqlx::query("INSERT INTO owner SELECT ?, NULL WHERE NOT EXISTS (SELECT 1 FROM owner)")
            .bind(schema.role)
            .execute(&mut *tx)
            .await?;
        let stored: OwnerRow = sqlx::query_as(
            "UPDATE owner SET committee = coalesce(committee, ?) RETURNING role, committee",
        )
        .bind(&owner)
        .fetch_one(&mut *tx)
        .await?;
        // Checked before the commit, so that a refused database is left as it was.
        schema.check_owner(path, owner.as_deref(), stored)?;
        tx.commit().await?;

        let mut connection = self.pool.acquire().await?;
        schema
            .migrator()
            .run_direct(None, &mut *connection, false)
            .await
            .map_err(migration_error(path))
    }

    /// Returns the pool, for single statements.
    pub fn pool(&self) -> &SqlitePool {
        &self.pool
    }

    /// Begins a transaction that holds the write lock from its start. Dropping it rolls it back.
    pub async fn write(&self) -> Result<Transaction<'static, Sqlite>, sqlx::Error> {
        self.pool.begin_with("BEGIN IMMEDIATE").await
    }

    /// Closes the database, and waits until the file is complete without its write-ahead log.
    pub async fn close(&self) {
        self.pool.close().await;
    }
}
