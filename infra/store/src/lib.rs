//! A SQLite file that belongs to one role, one committee or consumer chain and, while it is open, one process.
//! Coordinators can share a PostgreSQL database instead.

mod backup;
mod postgres;
#[cfg(any(test, feature = "scratch"))]
#[doc(hidden)]
pub mod scratch;
#[cfg(test)]
mod tests;

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{SqlSafeStr, Sqlite, SqlitePool, Transaction};

pub use self::backup::{Restored, Unfinished, backup};
pub use self::postgres::open_postgres;

/// Why a database cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// It is not there.
    #[error(
        "{0}: the database is missing; `restore` a backup, or make an empty one with `init --keep-key`"
    )]
    Missing(PathBuf),
    /// Writing it would destroy what is there.
    #[error("{0}: already exists, and is never overwritten")]
    Exists(PathBuf),
    /// Another process has it.
    #[error("{0}: another process is using this database")]
    InUse(PathBuf),
    /// It belongs to another role or committee.
    #[error("{0}: this database belongs to {1}")]
    Foreign(PathBuf, String),
    /// A later release has migrated it.
    #[error("{0}: this database was written by a later release; upgrade covenant")]
    Newer(PathBuf),
    /// It cannot be opened.
    #[error("{0}: {1}")]
    Open(PathBuf, Box<dyn std::error::Error + Send + Sync>),
    /// A read or write failed.
    #[error("database: {0}")]
    Query(sqlx::Error),
    /// It cannot be used at present.
    #[error("database: {0}")]
    Unavailable(String),
    /// A row does not parse.
    #[error("database: a stored {0} is damaged")]
    Damaged(&'static str),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Query(error)
    }
}

/// A role's tables.
#[derive(Debug, Clone, Copy)]
pub struct Schema {
    /// Who owns such a database.
    pub role: &'static str,
    /// Its migrations in order. A released one is never edited: its checksum is stored.
    pub migrations: &'static [&'static str],
}

impl Schema {
    fn migrator(self) -> Migrator {
        let migrations = (1..).zip(self.migrations).map(|(version, &sql)| {
            Migration::new(
                version,
                self.role.into(),
                MigrationType::Simple,
                sql.into_sql_str(),
                false,
            )
        });
        Migrator::with_migrations(migrations.collect())
    }
}

fn migration_error(path: &Path) -> impl Fn(MigrateError) -> StoreError {
    move |error| match error {
        MigrateError::VersionMissing(_) => StoreError::Newer(path.to_owned()),
        other => open_error(path)(other),
    }
}

fn check_owner(
    path: &Path,
    schema: Schema,
    wanted: Option<&str>,
    (role, owner): (String, Option<String>),
) -> Result<(), StoreError> {
    if role != schema.role {
        return Err(StoreError::Foreign(
            path.to_owned(),
            format!("a {}", role.escape_debug()),
        ));
    }
    if wanted.is_some() && owner.as_deref() != wanted {
        let whose = format!(
            "another committee, chain or key: {}",
            owner.unwrap_or_default().escape_debug()
        );
        return Err(StoreError::Foreign(path.to_owned(), whose));
    }
    Ok(())
}

/// An open database. It has one connection, so its transactions cannot deadlock with each other.
#[derive(Debug)]
pub struct Database {
    pool: SqlitePool,
    _lock: Option<Lock>,
}

fn open_error<E: std::error::Error + Send + Sync + 'static>(
    path: &Path,
) -> impl Fn(E) -> StoreError {
    move |error| StoreError::Open(path.to_owned(), error.into())
}

fn touch(path: &Path) -> Result<File, StoreError> {
    OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .map_err(open_error(path))
}

/// One process's claim to a file. The kernel drops it with the process, so a crash leaves none behind.
#[derive(Debug)]
pub struct Lock(#[expect(dead_code, reason = "it is held, and never read")] File);

impl Lock {
    /// Claims `path`, which need not exist.
    pub fn take(path: &Path) -> Result<Self, StoreError> {
        let file = touch(&path.with_added_extension("lock"))?;
        // A few times, since `is_in_use` holds the lock for an instant.
        for _ in 0..10 {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryLockError::Error(error)) => return Err(open_error(path)(error)),
            }
        }
        Err(StoreError::InUse(path.to_owned()))
    }
}

/// Whether a process has claimed `path`, or has the database there open as its own.
pub fn is_in_use(path: &Path) -> bool {
    File::open(path.with_added_extension("lock"))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Seconds since 1970, as the tables hold them.
pub fn unix_time() -> i64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs().try_into().unwrap_or(i64::MAX))
}

impl Database {
    /// Makes a private, empty database at `path`, unless there is one.
    pub async fn create(path: &Path, schema: Schema) -> Result<(), StoreError> {
        if !path.exists() {
            touch(path)?;
        }
        let database = Self::connect(path, Some(Lock::take(path)?)).await?;
        let prepared = database.prepare(path, schema, None).await;
        database.close().await;
        prepared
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
        let database = Self::connect(path, Some(Lock::take(path)?)).await?;
        database
            .prepare(path, schema, Some(owner.to_string()))
            .await?;
        Ok(database)
    }

    /// Opens an existing database beside the process that may own it, and migrates nothing.
    pub async fn visit(path: &Path) -> Result<Self, StoreError> {
        if !path.exists() {
            return Err(StoreError::Missing(path.to_owned()));
        }
        Self::connect(path, None).await
    }

    /// A database that ends with the process.
    pub async fn in_memory(schema: Schema) -> Result<Self, StoreError> {
        let path = Path::new(":memory:");
        let database = Self::connect(path, None).await?;
        database.prepare(path, schema, None).await?;
        Ok(database)
    }

    async fn connect(path: &Path, lock: Option<Lock>) -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // In KiB. The kernel caches the file as well.
            .pragma("cache_size", "-256")
            .busy_timeout(Duration::from_secs(5));
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None);
        let pool = pool
            .test_before_acquire(false)
            .connect_with(options)
            .await
            .map_err(open_error(path))?;
        Ok(Self { pool, _lock: lock })
    }

    async fn prepare(
        &self,
        path: &Path,
        schema: Schema,
        committee: Option<String>,
    ) -> Result<(), StoreError> {
        let mut tx = self.write().await.map_err(open_error(path))?;
        sqlx::query("CREATE TABLE IF NOT EXISTS owner (role TEXT NOT NULL, committee TEXT)")
            .execute(&mut *tx)
            .await?;
        let claim =
            sqlx::query("INSERT INTO owner SELECT ?, NULL WHERE NOT EXISTS (SELECT 1 FROM owner)");
        claim.bind(schema.role).execute(&mut *tx).await?;
        let bind = sqlx::query_as(
            "UPDATE owner SET committee = coalesce(committee, ?) RETURNING role, committee",
        );
        check_owner(
            path,
            schema,
            committee.as_deref(),
            bind.bind(&committee).fetch_one(&mut *tx).await?,
        )?;
        tx.commit().await?;
        schema
            .migrator()
            .run_direct(None, &mut *self.pool.acquire().await?, false)
            .await
            .map_err(migration_error(path))
    }

    /// For single statements.
    pub fn pool(&self) -> &SqlitePool {
        &self.pool
    }

    /// Begins a transaction that holds the write lock from its start. Dropping it rolls it back.
    pub async fn write(&self) -> Result<Transaction<'static, Sqlite>, sqlx::Error> {
        self.pool.begin_with("BEGIN IMMEDIATE").await
    }

    /// Waits until the file is complete without its write-ahead log.
    pub async fn close(&self) {
        self.pool.close().await;
    }
}
