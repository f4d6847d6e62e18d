//! The errors of this crate.

use std::path::{Path, PathBuf};

/// Why a database cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// There is no database at this path.
    #[error(
        "{0}: the database is missing; `restore` a backup, or make an empty one with `init --keep-key`"
    )]
    Missing(PathBuf),
    /// A file is in the way, and writing would destroy it.
    #[error("{0}: already exists, and is never overwritten")]
    Exists(PathBuf),
    /// Another process holds the lock.
    #[error("{0}: another process is using this database")]
    InUse(PathBuf),
    /// The database belongs to another role, committee, chain or key.
    #[error("{0}: this database belongs to {1}")]
    Foreign(PathBuf, String),
    /// A later release has migrated the database.
    #[error("{0}: this database was written by a later release; upgrade covenant")]
    Newer(PathBuf),
    /// The database or a backup cannot be opened or written.
    #[error("{0}: {1}")]
    Open(PathBuf, Box<dyn std::error::Error + Send + Sync>),
    /// A read or write failed.
    #[error("database: {0}")]
    Query(sqlx::Error),
    /// The database cannot be used at present.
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

/// Returns a function for `map_err` that turns any error into [`StoreError::Open`] for `path`.
pub(crate) fn open_error<E: std::error::Error + Send + Sync + 'static>(
    path: &Path,
) -> impl Fn(E) -> StoreError {
    move |error| StoreError::Open(path.to_owned(), error.into())
}
