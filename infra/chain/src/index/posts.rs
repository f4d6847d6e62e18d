//! One post as a row of the table `posts`.

use covenant_store::StoreError;
use sqlx::sqlite::SqliteRow;
use sqlx::{Row as _, SqliteExecutor};

use super::Posts;
use super::row::checksum;
use crate::plan::is_job;

/// A file that is being salvaged may have only the columns of the first release.
pub(super) const SELECT: &str = "SELECT * FROM posts";

/// Returns the id and the JSON in a row, unless it is damaged.
pub(super) fn read(row: &SqliteRow) -> Option<(String, String)> {
    // Damage can change a value's type, so each is read as bytes.
    let bytes = |column| row.try_get_unchecked::<Option<Vec<u8>>, _>(column).ok()?;
    let id = bytes("id")?;
    let post = bytes("post")?;
    // One changed digit gives a piece another txid, and the record would be paid for again.
    if bytes("checksum").is_some_and(|stored| stored != checksum(&[&id, &post])) {
        return None;
    }
    let id = String::from_utf8(id).ok()?;
    let post = String::from_utf8(post).ok()?;
    is_job(&post).then_some((id, post))
}

/// Returns every post, and fails if one is damaged.
pub(crate) async fn read_all(from: impl SqliteExecutor<'_>) -> Result<Posts, StoreError> {
    let rows = sqlx::query(SELECT).fetch_all(from).await?;
    let posts: Option<Posts> = rows.iter().map(read).collect();
    posts.ok_or(StoreError::Damaged("post"))
}

/// Stores `post`, in place of any with that `id`.
pub(crate) async fn write(
    to: impl SqliteExecutor<'_>,
    id: &str,
    post: &str,
) -> Result<(), StoreError> {
    sqlx::query("INSERT OR REPLACE INTO posts VALUES (?, ?, ?)")
        .bind(id)
        .bind(post)
        .bind(checksum(&[id.as_bytes(), post.as_bytes()]))
        .execute(to)
        .await?;
    Ok(())
}
