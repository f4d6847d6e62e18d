//! What the challenges and roll calls of all coordinators on this database can cost.

use bitcoin::Amount;
use covenant_chain::PostId;
use covenant_store::{StoreError, unix_time};

use super::backend::either;
use super::bonds::Store;
use crate::scheduler::{BUDGET_PERIOD_SECS, Spending};

impl Store {
    /// Stores what a post can cost, with the present time, if that is more than before.
    pub(crate) async fn record_spending(
        &self,
        post: PostId,
        amount: Amount,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO spending VALUES ($1, $2, $3) ON CONFLICT (post) DO UPDATE
             SET spent_at = excluded.spent_at, amount_sat = excluded.amount_sat
             WHERE spending.amount_sat < excluded.amount_sat";
        let amount_sat = amount.to_sat().cast_signed();
        either!(&*self.backend, pool => {
            let query = sqlx::query(sql).bind(post.to_string()).bind(unix_time()).bind(amount_sat);
            self.backend.in_time(query.execute(pool)).await.map(drop)
        })
    }

    /// The posts whose cost rose within the budget's period.
    pub(crate) async fn recent_spending(&self) -> Result<Vec<Spending>, StoreError> {
        let sql = "SELECT spent_at, amount_sat FROM spending WHERE spent_at > $1";
        let since = unix_time() - BUDGET_PERIOD_SECS;
        let rows: Vec<(i64, i64)> = either!(&*self.backend, pool => {
            self.backend.in_time(sqlx::query_as(sql).bind(since).fetch_all(pool)).await?
        });
        let spending = rows.into_iter().map(|(at_unix_secs, amount_sat)| Spending {
            at_unix_secs,
            amount: Amount::from_sat(amount_sat.cast_unsigned()),
        });
        Ok(spending.collect())
    }
}
