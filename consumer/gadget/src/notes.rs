//! What both kinds of database share: small values by name, and heights as columns.

use std::collections::BTreeMap;

use covenant_chain::Troubles;
use covenant_finality::ConsumerHeight;
use covenant_store::{Database, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::SqliteExecutor;

pub(crate) fn column(height: ConsumerHeight) -> i64 {
    height.0.try_into().unwrap_or(i64::MAX)
}

pub(crate) fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types are JSON")
}

pub(crate) fn parse<T: DeserializeOwned>(
    json: impl AsRef<[u8]>,
    what: &'static str,
) -> Result<T, StoreError> {
    serde_json::from_slice(json.as_ref()).map_err(|_| StoreError::Damaged(what))
}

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

/// Keeps the problems where `status` finds them.
pub(crate) async fn publish_problems(db: &Database, troubles: &Troubles) {
    let mut problems = troubles.watch();
    loop {
        let now = problems.borrow_and_update().clone();
        if let Err(error) = write(db.pool(), "problems", &now).await {
            tracing::error!("cannot record the status: {error}");
        }
        _ = problems.changed().await;
    }
}

pub(crate) async fn problems(
    db: &Database,
    running: bool,
) -> Result<BTreeMap<String, String>, StoreError> {
    Ok(read(db, "problems")
        .await?
        .filter(|_| running)
        .unwrap_or_default())
}
