//! Copying one store into an empty one of either kind, whole or not at all.

use covenant_store::StoreError;

use super::backend::{Backend, either};

type Bond = (
    i64,
    String,
    String,
    i64,
    i64,
    String,
    Option<String>,
    Option<String>,
);

const BONDS: &str =
    "SELECT number, id, validator, accepted_at, attempts, request, package, refusal FROM bonds
     WHERE number > $1 ORDER BY number LIMIT 200";

/// Returns the number of requests. `from` may be in use: it is read as it is at one moment.
pub(crate) async fn copy(from: &Backend, to: &Backend) -> Result<u64, StoreError> {
    let snapshot = match from {
        Backend::Sqlite(_) => "BEGIN",
        Backend::Postgres(_) => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    };
    either!(from, source => either!(to, target => {
        let mut source = source.begin_with(snapshot).await?;
        let mut tx = target.begin_with(to.begin()).await?;
        if matches!(to, Backend::Postgres(_)) {
            sqlx::query("LOCK TABLE bonds, posts IN EXCLUSIVE MODE").execute(&mut *tx).await?;
        }
        if sqlx::query("SELECT 1 FROM bonds LIMIT 1").fetch_optional(&mut *tx).await?.is_some() {
            return Err(StoreError::Unavailable("the target holds requests already; give an empty database".into()));
        }
        let mut last = 0;
        let mut count = 0;
        loop {
            let bonds: Vec<Bond> = sqlx::query_as(BONDS).bind(last).fetch_all(&mut *source).await?;
            let Some(newest) = bonds.last() else { break };
            (last, count) = (newest.0, count + bonds.len() as u64);
            let mut insert = sqlx::QueryBuilder::new("INSERT INTO bonds ");
            insert.push_values(bonds, |mut row, (number, id, validator, at, attempts, request, package, refusal)| {
                row.push_bind(number).push_bind(id).push_bind(validator).push_bind(at).push_bind(attempts);
                row.push_bind(request).push_bind(package).push_bind(refusal);
            });
            insert.build().execute(&mut *tx).await?;
        }
        let spending: Vec<(String, i64, i64)> = sqlx::query_as("SELECT * FROM spending").fetch_all(&mut *source).await?;
        let posts: Vec<(String, String, i64, String)> = sqlx::query_as("SELECT * FROM posts").fetch_all(&mut *source).await?;
        source.commit().await?;
        for (post, spent_at, amount_sat) in spending {
            let insert = sqlx::query("INSERT INTO spending VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
            insert.bind(post).bind(spent_at).bind(amount_sat).execute(&mut *tx).await?;
        }
        for (id, wallet, deadline, post) in posts {
            let insert = sqlx::query("INSERT INTO posts VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
            insert.bind(id).bind(wallet).bind(deadline).bind(post).execute(&mut *tx).await?;
        }
        if matches!(to, Backend::Postgres(_)) {
            let next = sqlx::query("SELECT setval(pg_get_serial_sequence('bonds', 'number'), $1, false)");
            next.bind(last + 1).execute(&mut *tx).await?;
        }
        tx.commit().await?;
        Ok(count)
    }))
}
