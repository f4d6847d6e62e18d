//! Requests, packages and what challenges have cost.

use bitcoin::Amount;
use covenant_chain::PostId;
use covenant_protocol::api::{BondPage, BondState, BondStatus};
use covenant_protocol::{Package, PublicKey, Refusal, Request, RequestId};
use covenant_store::{Database, Schema, StoreError, unix_time};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) const SCHEMA: Schema =
    Schema { role: "coordinator", migrations: &[include_str!("../migrations/1_bonds.sql")] };

const DAY_SECS: i64 = 24 * 60 * 60;

/// How many requests the database holds.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Counts {
    /// With a package.
    pub signed: u64,
    /// Still to be signed.
    pub pending: u64,
    /// Never to be signed.
    pub refused: u64,
}

pub(crate) struct Store(pub(crate) Database);

type Row = (i64, String, u32, Option<String>, Option<String>);

fn parse<T: DeserializeOwned>(json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|_| StoreError::Damaged("bond"))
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
        attempts: *attempts,
        reason: refusal.as_deref().map(parse).transpose()?,
        package: package.as_deref().map(parse).transpose()?,
        ..BondStatus::new(id.parse().map_err(|_| StoreError::Damaged("bond"))?, state)
    })
}

impl Store {
    /// False if the request was there already.
    pub(crate) async fn insert(&self, id: RequestId, request: &Request) -> Result<bool, StoreError> {
        let insert = sqlx::query(
            "INSERT OR IGNORE INTO bonds (id, validator, accepted_at, request) VALUES (?, ?, ?, ?)",
        );
        let insert = insert
            .bind(id.to_string())
            .bind(request.validator.to_string())
            .bind(unix_time())
            .bind(text(request));
        Ok(insert.execute(self.0.pool()).await?.rows_affected() == 1)
    }

    pub(crate) async fn count_attempt(&self, id: RequestId) -> Result<(), StoreError> {
        sqlx::query("UPDATE bonds SET attempts = attempts + 1 WHERE id = ?")
            .bind(id.to_string())
            .execute(self.0.pool())
            .await?;
        Ok(())
    }

    /// The first end of a request is its only one, so that it always gives the same bond.
    pub(crate) async fn finish(
        &self,
        id: RequestId,
        end: Result<&Package, &Refusal>,
    ) -> Result<(), StoreError> {
        sqlx::query(
            "UPDATE bonds SET package = ?, refusal = ? WHERE id = ? AND package IS NULL AND refusal IS NULL",
        )
        .bind(end.ok().map(text))
        .bind(end.err().map(text))
        .bind(id.to_string())
        .execute(self.0.pool())
        .await?;
        Ok(())
    }

    pub(crate) async fn get(&self, id: RequestId) -> Result<Option<BondStatus>, StoreError> {
        let query = sqlx::query_as("SELECT number, id, attempts, package, refusal FROM bonds WHERE id = ?");
        let row: Option<Row> = query.bind(id.to_string()).fetch_optional(self.0.pool()).await?;
        row.as_ref().map(status).transpose()
    }

    pub(crate) async fn page(
        &self,
        validator: PublicKey,
        after: u64,
        limit: u8,
    ) -> Result<BondPage, StoreError> {
        let query = sqlx::query_as(
            "SELECT number, id, attempts, package, refusal FROM bonds
             WHERE validator = ? AND number > ? AND package IS NOT NULL ORDER BY number LIMIT ? + 1",
        );
        let query =
            query.bind(validator.to_string()).bind(i64::try_from(after).unwrap_or(i64::MAX)).bind(limit);
        let mut rows: Vec<Row> = query.fetch_all(self.0.pool()).await?;
        let more = rows.len() > limit.into();
        rows.truncate(limit.into());
        let next = rows.last().filter(|_| more).map(|row| row.0.cast_unsigned());
        Ok(BondPage { bonds: rows.iter().map(status).collect::<Result<_, _>>()?, next })
    }

    pub(crate) async fn pending(&self) -> Result<Vec<Request>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT request FROM bonds WHERE package IS NULL AND refusal IS NULL ORDER BY number",
        );
        let rows: Vec<String> = query.fetch_all(self.0.pool()).await?;
        rows.iter().map(|row| parse(row)).collect()
    }

    pub(crate) async fn counts(&self) -> Result<Counts, StoreError> {
        let query = sqlx::query_as(
            "SELECT count(package), count(*) - count(package) - count(refusal), count(refusal) FROM bonds",
        );
        let (signed, pending, refused) = query.fetch_one(self.0.pool()).await?;
        Ok(Counts { signed, pending, refused })
    }

    /// A challenge counts for a day from the last time that its cost rose.
    pub(crate) async fn record_spending(&self, post: PostId, amount: Amount) -> Result<(), StoreError> {
        sqlx::query(
            "INSERT INTO spending VALUES (?, ?, ?) ON CONFLICT (post) DO UPDATE
             SET spent_at = excluded.spent_at, amount_sat = excluded.amount_sat WHERE amount_sat < excluded.amount_sat",
        )
        .bind(post.to_string())
        .bind(unix_time())
        .bind(amount.to_sat().cast_signed())
        .execute(self.0.pool())
        .await?;
        Ok(())
    }

    pub(crate) async fn spent_today(&self) -> Result<Amount, StoreError> {
        let query =
            sqlx::query_scalar("SELECT coalesce(sum(amount_sat), 0) FROM spending WHERE spent_at > ?");
        Ok(Amount::from_sat(query.bind(unix_time() - DAY_SECS).fetch_one(self.0.pool()).await?))
    }
}
