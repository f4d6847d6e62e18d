//! Notes are small JSON values that a database keeps by name. A validator's database and a node's
//! both have them, and both store heights in the same way.

use covenant_finality::ConsumerHeight;
use covenant_store::{Database, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::SqliteExecutor;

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
