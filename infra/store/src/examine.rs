//! Judging whether a file is a role's sound database, without changing it.

use std::collections::BTreeSet;
use std::path::Path;

use sqlx::{Connection, SqliteConnection};

use crate::disk::{require_file, sqlite_error};
use crate::files::has_log;
use crate::schema::{OwnerRow, check_owner};
use crate::sqlite::file_options;
use crate::{Database, Flaw, Schema, StoreError};

/// The two tables that every role's database has had since the first release.
const OWNER_TABLE: &str = "owner";
const MIGRATIONS_TABLE: &str = "_sqlx_migrations";

/// Every page size of SQLite is a multiple of this.
const SMALLEST_PAGE_BYTES: u64 = 512;

/// Whose database a file must be.
#[derive(Clone, Copy)]
pub(crate) enum Expected<'a> {
    AnyRole,
    Role(&'a str),
    /// It must have this schema's role and tables. If both it and we have an owner, they must agree.
    Schema(Schema, Option<&'a str>),
}

/// How much of a file is read.
#[derive(Clone, Copy)]
pub(crate) enum Depth {
    /// Only whose it is.
    Owner,
    /// Also the structure of every page.
    Pages,
    /// Also whether every index agrees with its table, which takes much longer.
    Indexes,
}

/// Fails unless the file at `path` is the `expected` database, and sound to the given `depth`.
pub(crate) async fn examine(
    path: &Path,
    expected: Expected<'_>,
    depth: Depth,
) -> Result<(), StoreError> {
    let mut reader = Reader::open(path).await?;
    let verdict = async {
        let identity = reader.check_identity(expected).await;
        // A damaged page can make our own database read like another's.
        if let Err(StoreError::Foreign(..) | StoreError::Newer(_)) = identity {
            reader.check_soundness(Depth::Pages).await?;
        }
        identity?;
        reader.check_soundness(depth).await?;
        reader.check_length()
    };
    let verdict = verdict.await;
    reader.close().await;
    verdict
}

/// A connection that cannot change the file.
pub(crate) struct Reader<'a> {
    path: &'a Path,
    pub(crate) connection: SqliteConnection,
}

impl<'a> Reader<'a> {
    pub(crate) async fn open(path: &'a Path) -> Result<Self, StoreError> {
        // A reader that knows of the log makes files beside the database, and leaves them there. So
        // if no log holds commits, the file is read by itself.
        Self::connect(path, !has_log(path)).await
    }

    /// Opens a database that may be written while it is read.
    pub(crate) async fn open_in_use(path: &'a Path) -> Result<Self, StoreError> {
        Self::connect(path, false).await
    }

    async fn connect(path: &'a Path, is_immutable: bool) -> Result<Self, StoreError> {
        // SQLite takes an empty file for a new database, and deletes the log beside it.
        match require_file(path)?.len() {
            0 => return Err(StoreError::Unsound(path.to_owned(), Flaw::Empty)),
            // It takes a file of one byte for an empty one.
            1 => return Err(StoreError::Unsound(path.to_owned(), Flaw::NotADatabase)),
            _ => {}
        }
        let options = file_options(path).read_only(true).immutable(is_immutable);
        let connection = SqliteConnection::connect_with(&options).await;
        Ok(Self {
            path,
            connection: connection.map_err(sqlite_error(path))?,
        })
    }

    pub(crate) async fn close(self) {
        _ = self.connection.close().await;
    }

    fn unsound(&self, flaw: Flaw) -> StoreError {
        StoreError::Unsound(self.path.to_owned(), flaw)
    }

    async fn check_identity(&mut self, expected: Expected<'_>) -> Result<(), StoreError> {
        let failed = sqlite_error(self.path);
        let tables = table_names(&mut self.connection).await.map_err(&failed)?;
        if tables.is_empty() {
            return Err(self.unsound(Flaw::NoTables));
        }
        if !has_owner_table(&mut self.connection)
            .await
            .map_err(&failed)?
        {
            let whose = "another program; correct the path in the config, or move the file away";
            return Err(StoreError::Foreign(self.path.to_owned(), whose.to_owned()));
        }
        let stored: Option<OwnerRow> = sqlx::query_as("SELECT role, committee FROM owner")
            .fetch_optional(&mut self.connection)
            .await
            .map_err(&failed)?;
        let Some(stored) = stored.filter(|_| tables.contains(MIGRATIONS_TABLE)) else {
            return Err(self.unsound(Flaw::NoTables));
        };
        let version: usize = sqlx::query_scalar::<_, u32>("SELECT count(*) FROM _sqlx_migrations")
            .fetch_one(&mut self.connection)
            .await
            .map_err(&failed)? as usize;
        if version == 0 {
            return Err(self.unsound(Flaw::NoTables));
        }
        match expected {
            Expected::AnyRole => Ok(()),
            Expected::Role(role) => check_owner(self.path, role, None, stored),
            Expected::Schema(schema, owner) => {
                let is_claimed = stored.1.is_some();
                check_owner(self.path, schema.role, owner.filter(|_| is_claimed), stored)?;
                self.check_tables(schema, version, &tables).await
            }
        }
    }

    /// Fails unless `tables` has all that the first `version` migrations of `schema` make.
    async fn check_tables(
        &mut self,
        schema: Schema,
        version: usize,
        tables: &BTreeSet<String>,
    ) -> Result<(), StoreError> {
        let Some(migrations) = schema.migrations.get(..version) else {
            return Err(StoreError::Newer(self.path.to_owned()));
        };
        let model = Database::in_memory(Schema {
            migrations,
            ..schema
        })
        .await?;
        let wanted = table_names(&mut *model.pool().acquire().await?).await?;
        model.close().await;
        match wanted.difference(tables).next() {
            Some(table) => Err(self.unsound(Flaw::MissingTable(table.clone()))),
            None => Ok(()),
        }
    }

    /// Fails if the file ends within a page. SQLite would read the rest of that page as zeros.
    fn check_length(&self) -> Result<(), StoreError> {
        let length = require_file(self.path)?.len();
        // A write-ahead log may still hold the page whole.
        if length.is_multiple_of(SMALLEST_PAGE_BYTES) || has_log(self.path) {
            return Ok(());
        }
        Err(self.unsound(Flaw::Corrupt("it is cut short".to_owned())))
    }

    pub(crate) async fn check_soundness(&mut self, depth: Depth) -> Result<(), StoreError> {
        // The argument stops SQLite at the first fault.
        let pragma = match depth {
            Depth::Owner => return Ok(()),
            Depth::Pages => "PRAGMA quick_check(1)",
            Depth::Indexes => "PRAGMA integrity_check(1)",
        };
        let verdict: String = sqlx::query_scalar(pragma)
            .fetch_one(&mut self.connection)
            .await
            .map_err(sqlite_error(self.path))?;
        if verdict == "ok" {
            return Ok(());
        }
        // The first of several lines is a heading.
        let fault = verdict.lines().last().unwrap_or_default();
        Err(self.unsound(Flaw::Corrupt(fault.to_owned())))
    }
}

async fn table_names(connection: &mut SqliteConnection) -> Result<BTreeSet<String>, sqlx::Error> {
    let sql = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*'";
    let names = sqlx::query_scalar(sql).fetch_all(connection).await?;
    Ok(names.into_iter().collect())
}

/// Says whether there is an `owner` table with our columns. Other programs have one too.
async fn has_owner_table(connection: &mut SqliteConnection) -> Result<bool, sqlx::Error> {
    let sql = "SELECT count(*) = 2 FROM pragma_table_info(?) WHERE name IN ('role', 'committee')";
    let query = sqlx::query_scalar(sql).bind(OWNER_TABLE);
    query.fetch_one(connection).await
}
