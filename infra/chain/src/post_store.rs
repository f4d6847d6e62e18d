//! Where a poster stores what it has signed.

use covenant_protocol::Height;
use covenant_store::{Database, StoreError};
use futures_util::future::BoxFuture;

use crate::PostId;
use crate::index::{Index, posts};

/// Durable storage for posts. A poster that loads them can carry on where another stopped.
#[doc(hidden)]
pub trait PostStore: Send + Sync {
    /// Returns every post that was put and has not been removed.
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>>;
    /// Stores `post`, which is JSON, in place of any with that `id`. Nothing of it is sent unless
    /// this succeeds.
    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>>;
    /// Deletes a post.
    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>>;
}

impl PostStore for Index {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        Box::pin(async { Ok(self.posts().values().cloned().collect()) })
    }

    fn put(&self, id: PostId, _: Height, post: String) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(self.watch(async move {
            posts::write(self.database()?.pool(), &id.to_string(), &post).await?;
            self.posts().insert(id.to_string(), post);
            Ok(())
        }))
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(self.watch(async move {
            remove(self.database()?, id).await?;
            self.posts().remove(&id.to_string());
            Ok(())
        }))
    }
}

pub(crate) async fn load(index: &Database) -> Result<Vec<String>, StoreError> {
    let posts = posts::read_all(index.pool()).await?;
    Ok(posts.into_values().collect())
}

/// Stores a post as the first release did, since nothing may have migrated `index`.
pub(crate) async fn put(index: &Database, id: PostId, post: String) -> Result<(), StoreError> {
    sqlx::query("INSERT OR REPLACE INTO posts (id, post) VALUES (?, ?)")
        .bind(id.to_string())
        .bind(post)
        .execute(index.pool())
        .await?;
    Ok(())
}

pub(crate) async fn remove(index: &Database, id: PostId) -> Result<(), StoreError> {
    sqlx::query("DELETE FROM posts WHERE id = ?")
        .bind(id.to_string())
        .execute(index.pool())
        .await?;
    Ok(())
}
