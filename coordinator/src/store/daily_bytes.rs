//! What each client has stored today. The writer adds to it, in the transaction of each request.

use covenant_store::StoreError;

use super::backend::either;
use super::bonds::Store;
use crate::client_key::ClientKey;
use crate::scheduler::Day;

impl Store {
    /// What `client` has stored on `day`, through any coordinator.
    pub(crate) async fn daily_bytes(&self, client: ClientKey, day: Day) -> Result<u64, StoreError> {
        let sql = "SELECT bytes FROM daily_bytes WHERE day = $1 AND client = $2";
        let bytes: Option<i64> = either!(&*self.backend, pool => {
            let query = sqlx::query_scalar(sql).bind(day.0).bind(&client.0[..]);
            self.backend.in_time(query.fetch_optional(pool)).await?
        });
        Ok(bytes.unwrap_or(0).cast_unsigned())
    }

    /// Forgets the clients of earlier days. So the table has no more rows than requests were
    /// accepted today.
    pub(crate) async fn forget_days_before(&self, today: Day) -> Result<(), StoreError> {
        let sql = "DELETE FROM daily_bytes WHERE day < $1";
        either!(&*self.backend, pool => {
            let query = sqlx::query(sql).bind(today.0);
            self.backend.in_time(query.execute(pool)).await.map(drop)
        })
    }
}
