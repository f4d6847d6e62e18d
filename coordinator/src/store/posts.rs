//! The challenges that are being posted. They are in the shared database, so that the next leader
//! can go on with them.

use std::sync::Arc;

use covenant_chain::{PostId, PostStore};
use covenant_protocol::{Height, PublicKey};
use covenant_store::StoreError;
use futures_util::future::BoxFuture;

use super::backend::{Backend, either};
use super::lead::Lead;
use crate::scheduler::Term;

const LOAD: &str = "SELECT post FROM posts WHERE wallet = $1";
const PUT: &str = "INSERT INTO posts VALUES ($1, $2, $3, $4)
     ON CONFLICT (id, wallet) DO UPDATE SET deadline = excluded.deadline, post = excluded.post";
const REMOVE: &str = "DELETE FROM posts WHERE id = $1 AND wallet = $2";

/// The posts of one fee wallet, which can be changed for as long as one term lasts.
pub(crate) struct LeaderPosts {
    lead: Arc<Lead>,
    term: Term,
    wallet: String,
}

impl LeaderPosts {
    pub(crate) fn new(lead: &Arc<Lead>, term: Term, wallet: PublicKey) -> Self {
        Self {
            lead: Arc::clone(lead),
            term,
            wallet: wallet.to_string(),
        }
    }
}

/// Runs `$statement` on SQLite, or on PostgreSQL in the leader's session. The statement's type
/// differs between them.
macro_rules! execute_as_leader {
    ($posts:expr, $statement:expr) => {
        match &*$posts.lead.backend {
            Backend::Sqlite(database) => {
                let executing = $statement.execute(database.pool());
                $posts.lead.backend.in_time(executing).await.map(drop)
            }
            Backend::Postgres(_) => $posts.lead.execute_in($posts.term, $statement).await,
        }
    };
}

impl PostStore for LeaderPosts {
    fn load(&self) -> BoxFuture<'_, Result<Vec<String>, StoreError>> {
        Box::pin(async move {
            either!(&*self.lead.backend, pool => {
                let query = sqlx::query_scalar(LOAD).bind(&self.wallet);
                self.lead.backend.in_time(query.fetch_all(pool)).await
            })
        })
    }

    fn put(
        &self,
        id: PostId,
        deadline: Height,
        post: String,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            execute_as_leader!(
                self,
                sqlx::query(PUT)
                    .bind(id.to_string())
                    .bind(&self.wallet)
                    .bind(i64::from(deadline.0))
                    .bind(post)
            )
        })
    }

    fn remove(&self, id: PostId) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            execute_as_leader!(
                self,
                sqlx::query(REMOVE).bind(id.to_string()).bind(&self.wallet)
            )
        })
    }
}
