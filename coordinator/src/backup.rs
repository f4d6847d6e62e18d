//! Backing up a coordinator's store, restoring it, and moving it to another database.

use std::path::{Path, PathBuf};

use covenant_config::{CoordinatorConfig, Location, read_committee};
use covenant_store::{Lock, Restored, StoreError, Unfinished};

use crate::error::CoordinatorError;
use crate::health;
use crate::store::{Backend, SCHEMA, copy};

/// Copies `from` into `to`, and closes both. Returns the number of requests.
async fn copy_and_close(from: Backend, to: Backend) -> Result<u64, StoreError> {
    let copied = copy(&from, &to).await;
    tokio::join!(from.close(), to.close());
    copied
}

/// Writes the store, of either kind and in use or not, to the new SQLite file `out`.
pub async fn backup(config: &CoordinatorConfig, out: &Path) -> Result<(), CoordinatorError> {
    if let Location::File(path) = &config.database {
        return Ok(covenant_store::backup_as(path, SCHEMA.role, out).await?);
    }
    let id = read_committee(&config.committee)?.id();
    let file = Unfinished::new(out)?;
    let from = Backend::open(&config.database, id).await?;
    let to = Backend::Sqlite(file.open(SCHEMA, id.to_string()).await?);
    copy_and_close(from, to).await?;
    Ok(file.finish()?)
}

/// Restores a backup into the store of a stopped coordinator.
///
/// A SQLite store is set aside, and the result says where it went. A PostgreSQL store must be
/// empty.
pub async fn restore(
    config: &CoordinatorConfig,
    backup: &Path,
) -> Result<Option<PathBuf>, CoordinatorError> {
    let id = read_committee(&config.committee)?.id();
    // This fails while the coordinator runs, and keeps it from starting meanwhile.
    let _idle = Lock::take(&health::file(config))?;
    if let Location::File(path) = &config.database {
        let restored = Restored::read(backup, path, SCHEMA, id).await?;
        return Ok(restored.install().await?);
    }
    // The chain index only lends its folder to the working copy, which is never installed.
    let restored = Restored::read(backup, &config.chain_index, SCHEMA, id).await?;
    let from = Backend::Sqlite(restored.database);
    let to = Backend::open(&config.database, id).await?;
    copy_and_close(from, to).await?;
    Ok(None)
}

/// Copies the store of a stopped coordinator into the empty database `to`. Returns the number of
/// requests.
pub async fn migrate(config: &CoordinatorConfig, to: &Location) -> Result<u64, CoordinatorError> {
    let id = read_committee(&config.committee)?.id();
    let from = Backend::open(&config.database, id).await?;
    let to = Backend::open(to, id).await?;
    Ok(copy_and_close(from, to).await?)
}
