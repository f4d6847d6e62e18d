//! Reading what can still be read of a damaged index.

use std::path::Path;

use covenant_store::StoreError;
use futures_util::StreamExt;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection, SqliteExecutor};

use super::file::with_suffix;
use super::{Goal, Mark, Posts, SCHEMA, StoredBlock, notes, posts};

/// What a new index takes over from a damaged one. Blocks are not among it, since the node has them.
#[derive(Debug, Default)]
pub(super) struct Salvage {
    pub(super) posts: Posts,
    pub(super) has_every_post: bool,
    /// The best block that the index is known to have reached.
    pub(super) reached: Option<Mark>,
}

/// Reads the file at `path`, which nobody has open, and leaves it as it is. It fails only if the
/// file shows that it is not `owner`'s index of this release.
pub(super) async fn salvage(path: &Path, owner: &str) -> Result<Salvage, StoreError> {
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    // SQLite takes a file this short for a new database, and deletes the log beside it.
    if size(path) <= 1 {
        return Ok(Salvage::default());
    }
    let options = SqliteConnectOptions::new()
        .filename(Path::new(".").join(path))
        .read_only(true)
        .immutable(size(&with_suffix(path, "-wal")) == 0)
        .row_buffer_size(1)
        // With this, SQLite reads the pages that are left of a file that was cut short.
        .pragma("writable_schema", "ON");
    let Ok(mut connection) = SqliteConnection::connect_with(&options).await else {
        return Ok(Salvage::default());
    };
    let outcome = async {
        check_identity(&mut connection, path, owner).await?;
        let (posts, has_every_post) = read_posts(&mut connection).await;
        let goal: Option<Goal> = notes::read(&mut connection).await.unwrap_or_default();
        let reached = match goal {
            Some(Goal(goal)) => Some(goal),
            None => last_sound_block(&mut connection).await,
        };
        Ok(Salvage {
            posts,
            has_every_post,
            reached,
        })
    };
    let outcome = outcome.await;
    _ = connection.close().await;
    outcome
}

/// A damaged file of another role or owner, or of a later release, is not ours to replace.
async fn check_identity(
    connection: &mut SqliteConnection,
    path: &Path,
    owner: &str,
) -> Result<(), StoreError> {
    let query = sqlx::query_as::<_, (String, Option<String>)>("SELECT role, committee FROM owner");
    if let Ok((role, stored)) = query.fetch_one(&mut *connection).await {
        let foreign = |whose| Err(StoreError::Foreign(path.to_owned(), whose));
        if role != SCHEMA.role {
            return foreign(format!("a {}", role.escape_debug()));
        }
        if let Some(stored) = stored.filter(|stored| stored != owner) {
            let stored = stored.escape_debug();
            return foreign(format!("another committee, chain or key: {stored}"));
        }
    }
    let query = sqlx::query_scalar::<_, u32>("SELECT count(*) FROM _sqlx_migrations");
    match query.fetch_one(connection).await {
        Ok(count) if count as usize > SCHEMA.migrations.len() => {
            Err(StoreError::Newer(path.to_owned()))
        }
        _ => Ok(()),
    }
}

/// Returns the posts that can be read, and whether those are all.
async fn read_posts(from: impl SqliteExecutor<'_>) -> (Posts, bool) {
    let mut posts = Posts::new();
    let mut has_every_post = true;
    let mut rows = sqlx::query(posts::SELECT).fetch(from);
    while let Some(row) = rows.next().await {
        let Ok(row) = row else {
            return (posts, false);
        };
        match posts::read(&row) {
            Some((id, post)) => _ = posts.insert(id, post),
            None => has_every_post = false,
        }
    }
    (posts, has_every_post)
}

async fn last_sound_block(from: impl SqliteExecutor<'_>) -> Option<Mark> {
    let mut last: Option<Mark> = None;
    let mut rows = sqlx::query("SELECT * FROM blocks ORDER BY height").fetch(from);
    while let Some(Ok(row)) = rows.next().await {
        let Some(block) = StoredBlock::read(&row) else {
            continue;
        };
        // A damaged height would have the follower wait for a block that does not exist.
        let height = block.digest.block.height;
        let follows = last.is_some_and(|last| last.block.height.next() == height);
        if !block.is_unchecked || follows || last.is_none() {
            last = Some(block.mark());
        }
    }
    last
}
