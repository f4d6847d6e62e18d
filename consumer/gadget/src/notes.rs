//! Notes are small JSON values that a database keeps by name. A validator's database and a node's
//! both have them, and both store heights in the same way.

use std::collections::BTreeMap;
use std::fmt::Display;

use covenant_daemon::Problems;
use covenant_finality::ConsumerHeight;
use covenant_store::{Database, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::SqliteExecutor;

/// The note in which a running daemon leaves its problems.
const PROBLEMS: &str = "problems";

/// Converts a height to SQLite's signed integer. No CometBFT height is too high for that.
pub(crate) fn column(height: ConsumerHeight) -> i64 {
    height.0.try_into().unwrap_or(i64::MAX)
}

/// Encodes a value as the JSON that is stored.
pub(crate) fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types are JSON")
}

/// Decodes stored JSON. The error says that a stored `what` is damaged.
pub(crate) fn parse<T: DeserializeOwned>(
    json: impl AsRef<[u8]>,
    what: &'static str,
) -> Result<T, StoreError> {
    serde_json::from_slice(json.as_ref()).map_err(|_| StoreError::Damaged(what))
}

/// Returns the note with this name, if there is one.
pub(crate) async fn read<T: DeserializeOwned>(
    db: &Database,
    name: &str,
) -> Result<Option<T>, StoreError> {
    let value: Option<String> = sqlx::query_scalar("SELECT value FROM notes WHERE name = ?")
        .bind(name)
        .fetch_optional(db.pool())
        .await?;
    value.map(|value| parse(value, "note")).transpose()
}

/// Sets the note with this name. `db` may be a transaction.
pub(crate) async fn write(
    db: impl SqliteExecutor<'_>,
    name: &str,
    value: &(impl Serialize + Sync),
) -> Result<(), StoreError> {
    sqlx::query("INSERT OR REPLACE INTO notes VALUES (?, ?)")
        .bind(name)
        .bind(text(value))
        .execute(db)
        .await?;
    Ok(())
}

/// Writes the problems where `status` finds them, at once and after every change. Never returns.
pub(crate) async fn store_problems<K: Ord + Display>(db: &Database, problems: &Problems<K>) {
    let mut changes = problems.subscribe();
    loop {
        if let Err(error) = write(db.pool(), PROBLEMS, &problems.by_label()).await {
            tracing::error!("cannot record the status: {error}");
        }
        _ = changes.changed().await;
    }
}

/// Returns a daemon's problems by label. Those of a daemon that is not `running` are out of date,
/// and are left out.
pub(crate) async fn problems(
    db: &Database,
    running: bool,
) -> Result<BTreeMap<String, String>, StoreError> {
    let stored = read(db, PROBLEMS).await?;
    Ok(stored.filter(|_| running).unwrap_or_default())
}
