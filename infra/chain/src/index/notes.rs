//! The little that an index stores besides blocks and posts.

use bitcoin::OutPoint;
use covenant_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sqlx::SqliteExecutor;

use super::Mark;

/// Something of which an index holds at most one, as JSON.
pub(crate) trait Note: Serialize + DeserializeOwned + Sync {
    /// Its key in the table `notes`.
    const NAME: &'static str;
}

/// The best block that is known to exist, while the index ends below it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Goal(pub(crate) Mark);

impl Note for Goal {
    const NAME: &'static str = "goal";
}

/// Why an index was begun again, and what became of its posts.
// This is stored, so the fields' names must not change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rebuild {
    /// What was wrong with the file.
    pub(crate) cause: String,
    /// How many posts were carried over.
    pub(crate) posts_recovered: usize,
    /// Whether the file may have held others.
    pub(crate) may_have_lost_posts: bool,
    /// The coins that lost posts may be spending, once the mempool has been asked.
    pub(crate) coins_in_flight: Option<Vec<OutPoint>>,
}

impl Note for Rebuild {
    const NAME: &'static str = "rebuild";
}

pub(super) async fn read<N: Note>(from: impl SqliteExecutor<'_>) -> Result<Option<N>, StoreError> {
    let query = sqlx::query_scalar("SELECT CAST(note AS BLOB) FROM notes WHERE name = ?");
    let json: Option<Vec<u8>> = query.bind(N::NAME).fetch_optional(from).await?;
    let note = json.map(|json| serde_json::from_slice(&json));
    note.transpose().map_err(|_| StoreError::Damaged("note"))
}

/// Stores `note`, or deletes the one of its kind.
pub(super) async fn write<N: Note>(
    to: impl SqliteExecutor<'_>,
    note: Option<&N>,
) -> Result<(), StoreError> {
    let query = match note {
        Some(note) => sqlx::query("INSERT OR REPLACE INTO notes VALUES (?, ?)")
            .bind(N::NAME)
            .bind(serde_json::json!(note).to_string()),
        None => sqlx::query("DELETE FROM notes WHERE name = ?").bind(N::NAME),
    };
    query.execute(to).await?;
    Ok(())
}
