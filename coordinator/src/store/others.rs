//! What coordinators with other fee wallets have signed, so that nothing is paid for twice.

use covenant_chain::Post;
use covenant_protocol::{Height, PublicKey};
use covenant_store::StoreError;
use serde::Deserialize;

use super::backend::either;
use super::bonds::Store;

/// The part of a stored job that says what it posts.
#[derive(Deserialize)]
struct StoredJob {
    post: Post,
}

impl Store {
    /// The posts of other wallets than `ours` that count in a block above `tip`. Each comes with its
    /// deadline, and is `None` if it cannot be read.
    pub(crate) async fn others_posts(
        &self,
        ours: PublicKey,
        tip: Height,
    ) -> Result<Vec<(Height, Option<Post>)>, StoreError> {
        let sql = "SELECT deadline, post FROM posts WHERE wallet != $1 AND deadline > $2";
        let rows: Vec<(i64, String)> = either!(&*self.backend, pool => {
            let query = sqlx::query_as(sql).bind(ours.to_string()).bind(i64::from(tip.0));
            self.backend.in_time(query.fetch_all(pool)).await?
        });
        let posts = rows.into_iter().map(|(deadline, json)| {
            let deadline = Height(deadline.try_into().unwrap_or(u32::MAX));
            let job = serde_json::from_str::<StoredJob>(&json).ok();
            (deadline, job.map(|job| job.post))
        });
        Ok(posts.collect())
    }
}
