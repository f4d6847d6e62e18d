//! The first release's name for a [`PostStore`], kept for the programs that use it.

#![allow(deprecated, reason = "this file defines the deprecated items")]

use std::sync::Arc;

use covenant_protocol::Height;
use covenant_store::{Database, StoreError};
use futures_util::future::BoxFuture;

use crate::{ChainError, PostId, PostStore, Poster, post_store};

/// Durable storage for posts. A poster that loads them can carry on where another stopped.
#[doc(hidden)]
#[deprecated(note = "implement `PostStore`")]
pub trait Shelf: Send + Sync {
    /// Returns every post that was put and has not been removed.
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>>;
    /// Stores `post`. Nothing of it is sent unless this succeeds.
    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>>;
    /// Deletes a post.
    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>>;
}

/// The database must be a chain index.
impl Shelf for Database {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        Box::pin(post_store::load(self))
    }

    fn put(&self, id: PostId, _: Height, post: String) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(post_store::put(self, id, post))
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(post_store::remove(self, id))
    }
}

struct ShelfStore(Arc<dyn Shelf>);

impl PostStore for ShelfStore {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        self.0.load()
    }

    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        self.0.put(id, deadline, post)
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        self.0.remove(id)
    }
}

impl Poster {
    /// Goes on with the posts on `shelf` and no others, and stores further posts there.
    #[doc(hidden)]
    #[deprecated(note = "use `Poster::resume_from`")]
    pub async fn take_over(&mut self, shelf: Arc<dyn Shelf>) -> Result<(), ChainError> {
        self.resume_from(Arc::new(ShelfStore(shelf))).await
    }
}
