//! What a database must hold, and whose it must be. SQLite and PostgreSQL share these rules.

use std::path::Path;

use sqlx::SqlSafeStr;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};

use crate::StoreError;
use crate::disk::sqlite_error;
use crate::error::{SqliteFailure, open_error};

/// The tables of one role.
#[derive(Debug, Clone, Copy)]
pub struct Schema {
    /// The role that owns such a database. The name is stored, so it must never change.
    pub role: &'static str,
    /// The migrations, in order. A released migration must never be edited, because its checksum is
    /// stored.
    pub migrations: &'static [&'static str],
}

/// The one row of a database's `owner` table: a role, and the committee, chain or key that it
/// serves.
///
/// The second is null between `init` and the first start.
pub(crate) type OwnerRow = (String, Option<String>);

impl Schema {
    pub(crate) fn migrator(self) -> Migrator {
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

/// Refuses a database of another role. With `wanted_owner`, it also refuses one of another owner.
pub(crate) fn check_owner(
    path: &Path,
    wanted_role: &str,
    wanted_owner: Option<&str>,
    stored: OwnerRow,
) -> Result<(), StoreError> {
    let (role, owner) = stored;
    // The stored names are escaped, since a file from elsewhere could hold terminal codes.
    if role != wanted_role {
        let whose = format!("a {}", role.escape_debug());
        return Err(StoreError::Foreign(path.to_owned(), whose));
    }
    if wanted_owner.is_some() && owner.as_deref() != wanted_owner {
        let owner = owner.unwrap_or_default();
        let whose = format!("another committee, chain or key: {}", owner.escape_debug());
        return Err(StoreError::Foreign(path.to_owned(), whose));
    }
    Ok(())
}

/// Returns a function for `map_err` that explains why the database at `path` could not be migrated.
pub(crate) fn migration_error(path: &Path) -> impl Fn(MigrateError) -> StoreError {
    move |error| match error {
        // The database records a migration that this release does not have.
        MigrateError::VersionMissing(_) => StoreError::Newer(path.to_owned()),
        MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _)
            if SqliteFailure::of(&cause).is_some() =>
        {
            sqlite_error(path)(cause)
        }
        other => open_error(path)(other),
    }
}
