//! The validator's votes. One leaves this module only once it is durable.

use std::path::Path;

use covenant_finality::{BlockHash, ChainId, Consumer, ConsumerHeight, Vote};
use covenant_protocol::PublicKey;
use covenant_store::{Database, Schema, StoreError};
use sqlx::SqliteExecutor;

use crate::notes::column;

pub(super) const SCHEMA: Schema = Schema {
    role: "validator",
    migrations: &[include_str!("../../migrations/1_validator.sql")],
};

pub(super) fn owner(consumer: &Consumer, key: PublicKey) -> String {
    format!("{key} on {}", consumer.chain_id)
}

/// What the log says to a block.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Recorded {
    New,
    Repeat,
    /// This other block has the vote.
    Refused(BlockHash),
}

pub(super) struct Log {
    pub(super) db: Database,
    pub(super) chain: ChainId,
}

impl Log {
    pub(super) async fn open(
        path: &Path,
        consumer: &Consumer,
        key: PublicKey,
    ) -> Result<Self, StoreError> {
        let db = Database::open(path, SCHEMA, owner(consumer, key)).await?;
        Ok(Self {
            db,
            chain: consumer.chain_id.clone(),
        })
    }

    async fn read(
        &self,
        db: impl SqliteExecutor<'_>,
        from: ConsumerHeight,
        limit: u8,
    ) -> Result<Vec<Vote>, StoreError> {
        let query = sqlx::query_as(
            "SELECT height, vote FROM votes WHERE height >= ? ORDER BY height LIMIT ?",
        );
        let rows: Vec<(u64, Vec<u8>)> = query.bind(column(from)).bind(limit).fetch_all(db).await?;
        let votes = rows
            .iter()
            .map(|(height, bytes)| Vote::unpack(&self.chain, ConsumerHeight(*height), bytes));
        votes
            .collect::<Option<_>>()
            .ok_or(StoreError::Damaged("vote"))
    }

    /// The first `limit` votes from height `from` on.
    pub(super) async fn votes(
        &self,
        from: ConsumerHeight,
        limit: u8,
    ) -> Result<Vec<Vote>, StoreError> {
        self.read(self.db.pool(), from, limit).await
    }

    /// Checks and records in one transaction. `sign` is called only if the height has no vote.
    pub(super) async fn record(
        &self,
        height: ConsumerHeight,
        block: BlockHash,
        sign: impl FnOnce() -> Option<Vote>,
    ) -> Result<Recorded, StoreError> {
        let mut tx = self.db.write().await?;
        let (vote, recorded) = match self
            .read(&mut *tx, height, 1)
            .await?
            .pop()
            .filter(|vote| vote.height == height)
        {
            Some(earlier) if earlier.block_hash != block => {
                return Ok(Recorded::Refused(earlier.block_hash));
            }
            Some(earlier) => (earlier, Recorded::Repeat),
            None => (
                sign().ok_or(StoreError::Damaged("signature"))?,
                Recorded::New,
            ),
        };
        sqlx::query("INSERT OR REPLACE INTO votes VALUES (?, ?, 0)")
            .bind(column(height))
            .bind(vote.pack())
            .execute(&mut *tx)
            .await?;
        tx.commit().await?;
        Ok(recorded)
    }

    /// Adds votes that were published, and returns how many were not here. Those here stay as they are.
    pub(super) async fn import(&self, votes: &[Vote]) -> Result<u64, StoreError> {
        let mut tx = self.db.write().await?;
        let mut added = 0;
        for vote in votes {
            let insert = sqlx::query("INSERT OR IGNORE INTO votes VALUES (?, ?, 1)")
                .bind(column(vote.height))
                .bind(vote.pack());
            added += insert.execute(&mut *tx).await?.rows_affected();
        }
        tx.commit().await?;
        Ok(added)
    }

    /// The highest height that the validator has come to itself.
    pub(super) async fn last(&self) -> Result<Option<ConsumerHeight>, StoreError> {
        let query = sqlx::query_scalar(
            "SELECT height FROM votes WHERE NOT imported ORDER BY height DESC LIMIT 1",
        );
        Ok(query
            .fetch_optional(self.db.pool())
            .await?
            .map(ConsumerHeight))
    }
}
