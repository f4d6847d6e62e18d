//! Where a poster keeps what it has signed.

use covenant_protocol::Height;
use covenant_store::{Database, StoreError};
use futures_util::future::BoxFuture;

use super::PostId;

/// A durable place for posts. Whoever reads it next can go on with them.
#[doc(hidden)]
pub trait Shelf: Send + Sync {
    /// All that was put, and not removed.
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>>;
    /// Nothing of `post` is sent unless this succeeds.
    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>>;
    /// Forgets a post.
    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>>;
}

/// A chain index.
impl Shelf for Database {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        Box::pin(async {
            Ok(sqlx::query_scalar("SELECT post FROM posts")
                .fetch_all(self.pool())
                .await?)
        })
    }

    fn put(&self, id: PostId, _: Height, post: String) -> BoxFuture<'_, Result<(), StoreError>> {
        let put = sqlx::query("INSERT OR REPLACE INTO posts VALUES (?, ?)")
            .bind(id.to_string())
            .bind(post);
        Box::pin(async { Ok(put.execute(self.pool()).await.map(drop)?) })
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        let remove = sqlx::query("DELETE FROM posts WHERE id = ?").bind(id.to_string());
        Box::pin(async { Ok(remove.execute(self.pool()).await.map(drop)?) })
    }
}
