//! The errors of this crate.

use std::path::{Path, PathBuf};

use covenant_protocol::printable;
use sqlx::sqlite::SqliteError;

use crate::disk::Obstacle;

/// The most parts of a cause that are shown at length.
const MAX_CLAUSES: usize = 16;

/// Why a database cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// There is no database at this path.
    #[error(
        "{}: the database is missing; `restore` a backup, or make an empty one by repeating this daemon's `init` with `--keep-key`",
        shown(.0)
    )]
    Missing(PathBuf),
    /// A file is in the way, and writing would destroy it.
    #[error("{}: already exists, and is never overwritten", shown(.0))]
    Exists(PathBuf),
    /// Another process holds the lock.
    #[error("{}: another process is using this database", shown(.0))]
    InUse(PathBuf),
    /// The database belongs to another role, committee, chain or key.
    #[error("{}: this database belongs to {}", shown(.0), printable(.1))]
    Foreign(PathBuf, String),
    /// A later release has migrated the database.
    #[error("{}: this database was written by a later release; upgrade covenant", shown(.0))]
    Newer(PathBuf),
    /// The database or a backup cannot be opened or written.
    #[error("{}: {}", shown(.0), escaped(.1))]
    Open(PathBuf, Box<dyn std::error::Error + Send + Sync>),
    /// A read or write failed.
    #[error("database: {}", escaped(.0))]
    Query(sqlx::Error),
    /// The database cannot be used at present.
    #[error("database: {}", escaped(.0))]
    Unavailable(String),
    /// A row does not parse.
    #[error("database: a stored {0} is damaged")]
    Damaged(&'static str),
    /// The file is not a whole database. It has been left as it was.
    #[error(
        "{}: {}; `restore` a backup, or move the file away and repeat this daemon's `init` with `--keep-key`",
        shown(.0),
        .1
    )]
    Unsound(PathBuf, Flaw),
}

/// What is wrong with the content of a file that should be a database.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    /// It has no bytes.
    #[error("the database is an empty file")]
    Empty,
    /// It does not begin as a SQLite file does.
    #[error("the file is damaged, or is not a database")]
    NotADatabase,
    /// It is a SQLite file in which no role's tables were ever made.
    #[error("the database has no tables of covenant")]
    NoTables,
    /// One of its role's tables is gone.
    #[error("the database is damaged: it lacks the table `{0}`")]
    MissingTable(String),
    /// SQLite found this fault in its pages.
    #[error("the database is damaged ({})", printable(.0))]
    Corrupt(String),
}

impl StoreError {
    /// Says whether what is stored is damaged, so that no retry can help.
    ///
    /// A sound database of another owner, program or release is not damaged, and neither is one
    /// that the system refuses to open or write.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Damaged(_) | Self::Unsound(..) => true,
            Self::Query(error) => flaw_in(error).is_some(),
            _ => false,
        }
    }

    /// Says whether the file of an open database was deleted, moved or replaced.
    #[doc(hidden)]
    pub fn is_file_lost(&self) -> bool {
        let Self::Open(_, cause) = self else {
            return false;
        };
        let obstacle = cause.downcast_ref();
        matches!(obstacle, Some(Obstacle::Deleted | Obstacle::Replaced))
    }
}

/// The kinds of failure of SQLite that this crate tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SqliteFailure {
    Busy,
    /// The system refused to open, read or write a file. SQLite does not say why.
    Refused,
    Corrupt,
    NotADatabase,
}

impl SqliteFailure {
    pub(crate) fn of(error: &sqlx::Error) -> Option<Self> {
        let error = error.as_database_error()?;
        error.try_downcast_ref::<SqliteError>()?;
        let extended_code: u32 = error.code()?.parse().ok()?;
        // The low byte is the primary result code: https://sqlite.org/rescode.html
        match extended_code & 0xff {
            5 => Some(Self::Busy),
            3 | 8 | 10 | 13 | 14 => Some(Self::Refused),
            11 => Some(Self::Corrupt),
            26 => Some(Self::NotADatabase),
            _ => None,
        }
    }
}

/// Returns the damage that `error` reports, if it reports any.
pub(crate) fn flaw_in(error: &sqlx::Error) -> Option<Flaw> {
    let message = error.as_database_error()?.message();
    match SqliteFailure::of(error)? {
        SqliteFailure::Corrupt => Some(Flaw::Corrupt(message.to_owned())),
        SqliteFailure::NotADatabase => Some(Flaw::NotADatabase),
        SqliteFailure::Busy | SqliteFailure::Refused => None,
    }
}

/// Returns `path` for a message. A connection string that was given as a path is not repeated.
fn shown(path: &Path) -> String {
    let text = path.to_string_lossy();
    let may_hold_password =
        text.to_lowercase().contains("password=") || (text.contains("://") && text.contains('@'));
    if may_hold_password {
        return "a connection string in the place of a file's path".to_owned();
    }
    printable(&text)
}

/// Returns a cause for a message. It may quote a server or a file.
fn escaped(cause: &impl ToString) -> String {
    // Clause by clause, so that a long list of hosts is not cut short as one long text would be.
    let text = cause.to_string();
    let clauses: Vec<_> = text.splitn(MAX_CLAUSES, "; ").map(printable).collect();
    clauses.join("; ")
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
