//! The signer's database: what it committed to and signed, and when it erased. It never holds a
//! secret.

use bitcoin::Txid;
use covenant_config::SignerConfig;
use covenant_protocol::rounds::{Entry, EntryState, Erasure};
use covenant_protocol::{Attempt, AttemptId};
use covenant_store::{Database, Schema, StoreError, unix_time};
use serde::Serialize;
use serde_json::json;
use sqlx::SqliteExecutor;

pub(crate) const SCHEMA: Schema = Schema {
    role: "signer",
    migrations: &[include_str!("../migrations/1_log.sql")],
};

/// Names an attempt's row. The two kinds differ in length, so no message can name an on-chain
/// attempt.
#[derive(Clone, Copy)]
pub(crate) enum RowId {
    OffChain(AttemptId),
    OnChain(Txid),
}

impl RowId {
    fn of(attempt: Attempt) -> Self {
        match attempt {
            Attempt::OffChain { id, .. } => Self::OffChain(id),
            Attempt::OnChain { challenge } => Self::OnChain(challenge),
        }
    }

    fn text(self) -> String {
        match self {
            Self::OffChain(id) => id.to_string(),
            Self::OnChain(txid) => txid.to_string(),
        }
    }
}

/// How many attempts the log holds.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Counts {
    /// Attempts that signed, and were then erased.
    pub signed: u64,
    /// Attempts that were erased without signing.
    pub erased_unsigned: u64,
    /// Attempts whose secrets still exist.
    pub open: u64,
}

/// Reads an attempt's entry.
pub(crate) async fn read(
    db: impl SqliteExecutor<'_>,
    id: RowId,
) -> Result<Option<Entry>, StoreError> {
    let query =
        sqlx::query_as("SELECT request, attempt, commitment, state FROM attempts WHERE id = ?");
    let row: Option<(String, String, String, String)> =
        query.bind(id.text()).fetch_optional(db).await?;
    let Some((request, attempt, commitment, state)) = row else {
        return Ok(None);
    };
    let parse = || {
        Some(Entry {
            request: request.parse().ok()?,
            attempt: serde_json::from_str(&attempt).ok()?,
            commitment: serde_json::from_str(&commitment).ok()?,
            state: serde_json::from_str(&state).ok()?,
        })
    };
    parse().map(Some).ok_or(StoreError::Damaged("attempt"))
}

/// Writes an attempt's entry. A row that records a signature is never changed: writing over one is
/// an error.
pub(crate) async fn write(db: impl SqliteExecutor<'_>, entry: &Entry) -> Result<(), StoreError> {
    let upsert = sqlx::query(
        "INSERT INTO attempts VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
         SET commitment = excluded.commitment, state = excluded.state, erased_at = excluded.erased_at
         WHERE state ->> 'state' != 'signed'",
    )
    .bind(RowId::of(entry.attempt).text())
    .bind(entry.request.to_string())
    .bind(json!(entry.attempt).to_string())
    .bind(json!(entry.commitment).to_string())
    .bind(json!(entry.state).to_string())
    .bind(unix_time())
    .bind((entry.state != EntryState::Committed).then(unix_time));
    if upsert.execute(db).await?.rows_affected() == 1 {
        Ok(())
    } else {
        Err(StoreError::Damaged("signed attempt"))
    }
}

/// Writes all of the entries, or none. A single entry needs no transaction around it.
pub(crate) async fn write_all<'a>(
    db: &Database,
    mut entries: impl ExactSizeIterator<Item = &'a Entry>,
) -> Result<(), StoreError> {
    if entries.len() > 1 {
        let mut tx = db.write().await?;
        for entry in entries {
            write(&mut *tx, entry).await?;
        }
        tx.commit().await?;
    } else if let Some(entry) = entries.next() {
        write(db.pool(), entry).await?;
    }
    Ok(())
}

/// Records that an attempt's secrets are gone unsigned, if the log has it as open.
pub(crate) async fn close(
    db: impl SqliteExecutor<'_>,
    id: RowId,
    reason: Erasure,
) -> Result<(), StoreError> {
    let close = sqlx::query(
        "UPDATE attempts SET state = ?, erased_at = ? WHERE id = ? AND erased_at IS NULL",
    );
    close
        .bind(json!(EntryState::Erased { reason }).to_string())
        .bind(unix_time())
        .bind(id.text())
        .execute(db)
        .await?;
    Ok(())
}

/// Records several erasures of off-chain attempts in one transaction.
pub(crate) async fn close_all(
    db: &Database,
    attempts: &[(AttemptId, Erasure)],
) -> Result<(), StoreError> {
    let mut tx = db.write().await?;
    for &(id, reason) in attempts {
        close(&mut *tx, RowId::OffChain(id), reason).await?;
    }
    Ok(tx.commit().await?)
}

/// Closes every open off-chain attempt, since its secrets ended with the process that held them.
/// Returns how many.
pub(crate) async fn close_crashed(db: &Database) -> Result<u64, StoreError> {
    let close = sqlx::query(
        "UPDATE attempts SET state = ?, erased_at = ? WHERE erased_at IS NULL AND attempt ->> 'kind' = 'off_chain'",
    );
    let state = EntryState::Erased {
        reason: Erasure::Crash,
    };
    let close = close.bind(json!(state).to_string()).bind(unix_time());
    Ok(close.execute(db.pool()).await?.rows_affected())
}

/// The challenges whose secrets the log does not show as erased.
pub(crate) async fn open_challenges(db: &Database) -> Result<Vec<Txid>, StoreError> {
    let query = sqlx::query_scalar(
        "SELECT id FROM attempts WHERE erased_at IS NULL AND attempt ->> 'kind' = 'on_chain'",
    );
    let ids: Vec<String> = query.fetch_all(db.pool()).await?;
    ids.iter()
        .map(|id| id.parse().map_err(|_| StoreError::Damaged("attempt")))
        .collect()
}

pub(crate) async fn counts(db: &Database) -> Result<Counts, StoreError> {
    let query = sqlx::query_as(
        "SELECT count(*) FILTER (WHERE state ->> 'state' = 'signed'),
                count(*) FILTER (WHERE state ->> 'state' = 'erased'),
                count(*) FILTER (WHERE erased_at IS NULL) FROM attempts",
    );
    let (signed, erased_unsigned, open) = query.fetch_one(db.pool()).await?;
    Ok(Counts {
        signed,
        erased_unsigned,
        open,
    })
}

/// Deletes the row in which the first release described itself. Its `status` would take that row
/// for the present state.
pub(crate) async fn forget_health(db: &Database) -> Result<(), StoreError> {
    sqlx::query("DELETE FROM health").execute(db.pool()).await?;
    Ok(())
}

/// The log's disk has less room than `min_free_disk_mb`.
#[derive(Debug, thiserror::Error)]
#[error("its disk is nearly full, so it refuses new attempts; make room")]
pub(crate) struct DiskNearlyFull;

/// A coordinator can make the log grow at will. With the disk full, a challenge could not be
/// answered.
pub(crate) fn check_room(config: &SignerConfig) -> Result<(), DiskNearlyFull> {
    let Ok(disk) = rustix::fs::statvfs(&config.database) else {
        return Ok(());
    };
    let free_mb = disk.f_bavail.saturating_mul(disk.f_frsize) >> 20;
    if free_mb < config.min_free_disk_mb {
        return Err(DiskNearlyFull);
    }
    Ok(())
}

/// Records that the member is to rejoin after the challenge `offence`.
pub(crate) async fn order_rejoin(db: &Database, offence: Txid) -> Result<(), StoreError> {
    sqlx::query("INSERT OR REPLACE INTO rejoin_orders VALUES (?)")
        .bind(offence.to_string())
        .execute(db.pool())
        .await?;
    Ok(())
}

pub(crate) async fn is_rejoin_ordered(db: &Database, offence: Txid) -> Result<bool, StoreError> {
    let query = sqlx::query_scalar("SELECT EXISTS (SELECT 1 FROM rejoin_orders WHERE offence = ?)");
    Ok(query.bind(offence.to_string()).fetch_one(db.pool()).await?)
}
