//! Copying one store into an empty one of either kind, whole or not at all.

use covenant_store::StoreError;

use super::backend::{Backend, either};

/// The columns that [`NEXT_BONDS`] reads.
type BondRow = (
    i64,
    String,
    String,
    i64,
    i64,
    String,
    Option<String>,
    Option<String>,
    Option<Vec<u8>>,
);
/// A row of `waiting`: `id`, `client`, `has_token` and `packed_request`.
type WaitingRow = (String, Vec<u8>, bool, Option<Vec<u8>>);
/// A row of `daily_bytes`: `day`, `client` and `bytes`.
type DailyRow = (i64, Vec<u8>, i64);
/// A row of `spending`: `post`, `spent_at` and `amount_sat`.
type SpendingRow = (String, i64, i64);
/// A row of `posts`: `id`, `wallet`, `deadline` and `post`.
type PostRow = (String, String, i64, String);

// Rows are read a few at a time, so that a large store need not fit in memory.
const NEXT_BONDS: &str =
    "SELECT number, id, validator, accepted_at, attempts, request, package, refusal, packed_package
     FROM bonds WHERE number > $1 ORDER BY number LIMIT 200";
const NEXT_WAITING: &str = "SELECT * FROM waiting WHERE id > $1 ORDER BY id LIMIT 200";
const NEXT_DAILY: &str =
    "SELECT * FROM daily_bytes WHERE (day, client) > ($1, $2) ORDER BY day, client LIMIT 200";

const NOT_EMPTY: &str = "the target holds requests already; give an empty database";

// The macros take open transactions. A function could not, since there are four pairs of kinds.

/// Copies the bonds with their numbers, which clients hold as cursors. Gives their count and the
/// last number.
macro_rules! copy_bonds {
    ($source:ident, $target:ident) => {{
        let mut count = 0;
        let mut last_number = 0;
        loop {
            let next = sqlx::query_as(NEXT_BONDS).bind(last_number);
            let bonds: Vec<BondRow> = next.fetch_all(&mut *$source).await?;
            let Some((number, ..)) = bonds.last() else {
                break (count, last_number);
            };
            last_number = *number;
            count += bonds.len() as u64;
            let mut insert = sqlx::QueryBuilder::new("INSERT INTO bonds ");
            insert.push_values(bonds, |mut row, bond| {
                let (number, id, validator, accepted_at, attempts, ..) = bond;
                let (.., request, package, refusal, packed_package) = bond;
                row.push_bind(number)
                    .push_bind(id)
                    .push_bind(validator)
                    .push_bind(accepted_at)
                    .push_bind(attempts)
                    .push_bind(request)
                    .push_bind(package)
                    .push_bind(refusal)
                    .push_bind(packed_package);
            });
            insert.build().execute(&mut *$target).await?;
        }
    }};
}

/// Copies the pending requests' drafts and callers.
macro_rules! copy_waiting {
    ($source:ident, $target:ident) => {{
        let mut last_id = String::new();
        loop {
            let next = sqlx::query_as(NEXT_WAITING).bind(last_id);
            let rows: Vec<WaitingRow> = next.fetch_all(&mut *$source).await?;
            let Some((id, ..)) = rows.last() else {
                break;
            };
            last_id = id.clone();
            let mut insert = sqlx::QueryBuilder::new("INSERT INTO waiting ");
            insert.push_values(rows, |mut row, (id, client, has_token, packed_request)| {
                row.push_bind(id)
                    .push_bind(client)
                    .push_bind(has_token)
                    .push_bind(packed_request);
            });
            insert.build().execute(&mut *$target).await?;
        }
    }};
}

/// Copies what counts against the clients' daily quotas.
macro_rules! copy_daily_bytes {
    ($source:ident, $target:ident) => {{
        let mut last = (i64::MIN, Vec::new());
        loop {
            let next = sqlx::query_as(NEXT_DAILY).bind(last.0).bind(last.1);
            let rows: Vec<DailyRow> = next.fetch_all(&mut *$source).await?;
            let Some((day, client, _)) = rows.last() else {
                break;
            };
            last = (*day, client.clone());
            let mut insert = sqlx::QueryBuilder::new("INSERT INTO daily_bytes ");
            insert.push_values(rows, |mut row, (day, client, bytes)| {
                row.push_bind(day).push_bind(client).push_bind(bytes);
            });
            insert.push(" ON CONFLICT DO NOTHING");
            insert.build().execute(&mut *$target).await?;
        }
    }};
}

/// Copies the challenges that are being posted, and what challenges have cost.
macro_rules! copy_challenges {
    ($source:ident, $target:ident) => {{
        let all = sqlx::query_as("SELECT * FROM spending");
        let spending: Vec<SpendingRow> = all.fetch_all(&mut *$source).await?;
        for (post, spent_at, amount_sat) in spending {
            sqlx::query("INSERT INTO spending VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
                .bind(post)
                .bind(spent_at)
                .bind(amount_sat)
                .execute(&mut *$target)
                .await?;
        }
        let all = sqlx::query_as("SELECT * FROM posts");
        let posts: Vec<PostRow> = all.fetch_all(&mut *$source).await?;
        for (id, wallet, deadline, post) in posts {
            sqlx::query("INSERT INTO posts VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
                .bind(id)
                .bind(wallet)
                .bind(deadline)
                .bind(post)
                .execute(&mut *$target)
                .await?;
        }
    }};
}

/// Returns the number of requests. `from` may be in use: it is read as it is at one moment.
pub(crate) async fn copy(from: &Backend, to: &Backend) -> Result<u64, StoreError> {
    let begin_snapshot = match from {
        Backend::Sqlite(_) => "BEGIN",
        Backend::Postgres(_) => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    };
    let into_postgres = matches!(to, Backend::Postgres(_));
    either!(from, source_pool => either!(to, target_pool => {
        let mut source = source_pool.begin_with(begin_snapshot).await?;
        let mut target = target_pool.begin_with(to.begin()).await?;
        if into_postgres {
            // A coordinator that runs on the target could add a request after the check below.
            let lock = sqlx::query("LOCK TABLE bonds, posts IN EXCLUSIVE MODE");
            lock.execute(&mut *target).await?;
        }
        let any_bond = sqlx::query("SELECT 1 FROM bonds LIMIT 1");
        if any_bond.fetch_optional(&mut *target).await?.is_some() {
            return Err(StoreError::Unavailable(NOT_EMPTY.into()));
        }

        let (count, last_number) = copy_bonds!(source, target);
        copy_waiting!(source, target);
        copy_daily_bytes!(source, target);
        copy_challenges!(source, target);
        source.commit().await?;

        if into_postgres {
            // Rows that bring their own numbers do not move the sequence.
            sqlx::query("SELECT setval(pg_get_serial_sequence('bonds', 'number'), $1, false)")
                .bind(last_number + 1)
                .execute(&mut *target)
                .await?;
        }
        target.commit().await?;
        Ok(count)
    }))
}
