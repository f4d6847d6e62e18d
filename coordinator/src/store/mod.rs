//! Requests, packages and what challenges have cost.

mod backend;
mod copy;
mod lead;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use bitcoin::Amount;
use covenant_chain::PostId;
use covenant_protocol::api::{BondPage, BondState, BondStatus};
use covenant_protocol::{Height, Package, PublicKey, Refusal, Request, RequestId};
use covenant_store::{StoreError, unix_time};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::postgres::PgListener;

pub(crate) use self::backend::{Backend, SCHEMA};
use self::backend::{either, in_time};
pub(crate) use self::copy::copy;
pub(crate) use self::lead::{Fitness, Lead, Term};
use self::writer::{Change, Writer};

const DAY_SECS: i64 = 24 * 60 * 60;

/// How many requests the database holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    /// With a package.
    pub signed: u64,
    /// Still to be signed.
    pub pending: u64,
    /// Never to be signed.
    pub refused: u64,
}

pub(crate) struct Store {
    pub(crate) backend: Arc<Backend>,
    writer: Writer,
}

type Row = (i64, String, i64, Option<String>, Option<String>);

fn parse<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| StoreError::Damaged("bond"))
}

fn parse_id(id: &str) -> Result<RequestId, StoreError> {
    id.parse().map_err(|_| StoreError::Damaged("bond"))
}

fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types are JSON")
}

fn status((_, id, attempts, package, refusal): &Row) -> Result<BondStatus, StoreError> {
    let state = match (package, refusal) {
        (Some(_), _) => BondState::Signed,
        (_, Some(_)) => BondState::Refused,
        _ => BondState::Pending,
    };
    Ok(BondStatus {
        attempts: u32::try_from(*attempts).unwrap_or(u32::MAX),
        reason: refusal.as_deref().map(parse).transpose()?,
        package: package.as_deref().map(parse).transpose()?,
        ..BondStatus::new(parse_id(id)?, state)
    })
}

impl Store {
    pub(crate) fn new(backend: Backend) -> Self {
        let backend = Arc::new(backend);
        Self {
            writer: Writer::start(Arc::clone(&backend)),
            backend,
        }
    }

    /// False if the request was there already.
    pub(crate) async fn insert(
        &self,
        id: RequestId,
        request: &Request,
    ) -> Result<bool, StoreError> {
        self.writer
            .write(
                id,
                Change::Insert {
                    validator: request.validator,
                    request: text(request),
                },
            )
            .await
    }

    pub(crate) async fn count_attempt(&self, id: RequestId) -> Result<(), StoreError> {
        self.writer.write(id, Change::Attempt).await.map(drop)
    }

    /// The first end of a request is its only one, so that it always gives the same bond. False for a later one.
    pub(crate) async fn finish(
        &self,
        id: RequestId,
        end: Result<&Package, &Refusal>,
    ) -> Result<bool, StoreError> {
        self.writer
            .write(
                id,
                Change::Finish {
                    package: end.ok().map(text),
                    refusal: end.err().map(text),
                },
            )
            .await
    }

    pub(crate) async fn get(&self, id: RequestId) -> Result<Option<BondStatus>, StoreError> {
        let sql = "SELECT number, id, attempts, package, refusal FROM bonds WHERE id = $1";
        let row: Option<Row> = either!(&*self.backend, pool => in_time(sqlx::query_as(sql).bind(id.to_string()).fetch_optional(pool)).await?);
        row.as_ref().map(status).transpose()
    }

    pub(crate) async fn page(
        &self,
        validator: PublicKey,
        after: u64,
        limit: u8,
    ) -> Result<BondPage, StoreError> {
        let sql = "SELECT number, id, attempts, package, refusal FROM bonds
             WHERE validator = $1 AND number > $2 AND package IS NOT NULL ORDER BY number LIMIT $3";
        let after = i64::try_from(after).unwrap_or(i64::MAX);
        let one_more = i64::from(limit) + 1;
        let mut rows: Vec<Row> = either!(&*self.backend, pool => {
            in_time(sqlx::query_as(sql).bind(validator.to_string()).bind(after).bind(one_more).fetch_all(pool)).await?
        });
        let more = rows.len() > limit.into();
        rows.truncate(limit.into());
        let next = rows
            .last()
            .filter(|_| more)
            .map(|row| row.0.cast_unsigned());
        Ok(BondPage {
            bonds: rows.iter().map(status).collect::<Result<_, _>>()?,
            next,
        })
    }

    /// The pending requests, oldest first.
    pub(crate) async fn pending(&self) -> Result<Vec<RequestId>, StoreError> {
        let sql = "SELECT id FROM bonds WHERE package IS NULL AND refusal IS NULL ORDER BY number";
        let ids: Vec<String> = either!(&*self.backend, pool => in_time(sqlx::query_scalar(sql).fetch_all(pool)).await?);
        ids.iter().map(|id| parse_id(id)).collect()
    }

    /// The request, if it is pending.
    pub(crate) async fn pending_request(
        &self,
        id: RequestId,
    ) -> Result<Option<Request>, StoreError> {
        let sql = "SELECT request FROM bonds WHERE id = $1 AND package IS NULL AND refusal IS NULL";
        let row: Option<String> = either!(&*self.backend, pool => in_time(sqlx::query_scalar(sql).bind(id.to_string()).fetch_optional(pool)).await?);
        row.as_deref().map(parse).transpose()
    }

    /// The ids of requests as any coordinator begins or ends them. `None` if the database is ours alone.
    pub(crate) async fn news(&self) -> Result<Option<PgListener>, StoreError> {
        let Backend::Postgres(pool) = &*self.backend else {
            return Ok(None);
        };
        let mut listener = in_time(PgListener::connect_with(pool)).await?;
        in_time(listener.listen("covenant_bonds")).await?;
        Ok(Some(listener))
    }

    pub(crate) async fn counts(&self) -> Result<Counts, StoreError> {
        // Each of the three reads an index alone.
        let sql =
            "SELECT (SELECT count(*) FROM bonds), (SELECT count(*) FROM bonds WHERE package IS NOT NULL),
             (SELECT count(*) FROM bonds WHERE package IS NULL AND refusal IS NULL)";
        let counts: (i64, i64, i64) =
            either!(&*self.backend, pool => in_time(sqlx::query_as(sql).fetch_one(pool)).await?);
        let [all, signed, pending] = <[i64; 3]>::from(counts).map(i64::cast_unsigned);
        Ok(Counts {
            signed,
            pending,
            refused: all - signed - pending,
        })
    }

    /// A challenge counts for a day from the last time that its cost rose.
    pub(crate) async fn record_spending(
        &self,
        post: PostId,
        amount: Amount,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO spending VALUES ($1, $2, $3) ON CONFLICT (post) DO UPDATE
             SET spent_at = excluded.spent_at, amount_sat = excluded.amount_sat WHERE spending.amount_sat < excluded.amount_sat";
        let post = post.to_string();
        let amount_sat = amount.to_sat().cast_signed();
        either!(&*self.backend, pool => {
            in_time(sqlx::query(sql).bind(post).bind(unix_time()).bind(amount_sat).execute(pool)).await.map(drop)
        })
    }

    pub(crate) async fn spent_today(&self) -> Result<Amount, StoreError> {
        let sql =
            "SELECT CAST(coalesce(sum(amount_sat), 0) AS BIGINT) FROM spending WHERE spent_at > $1";
        let since = unix_time() - DAY_SECS;
        let sum: i64 = either!(&*self.backend, pool => in_time(sqlx::query_scalar(sql).bind(since).fetch_one(pool)).await?);
        Ok(Amount::from_sat(sum.cast_unsigned()))
    }

    /// The last block in which a challenge that another wallet than `ours` has signed could count.
    pub(crate) async fn others_deadline(
        &self,
        ours: PublicKey,
    ) -> Result<Option<Height>, StoreError> {
        let sql = "SELECT max(deadline) FROM posts WHERE wallet != $1";
        let last: Option<i64> = either!(&*self.backend, pool => in_time(sqlx::query_scalar(sql).bind(ours.to_string()).fetch_one(pool)).await?);
        Ok(last.map(|last| Height(last.try_into().unwrap_or(u32::MAX))))
    }
}
