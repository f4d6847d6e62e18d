//! The database of the blocks that have been read, so that none is fetched twice.

use std::collections::BTreeMap;
use std::path::Path;

use bitcoin::{Amount, BlockHash, Txid, consensus};
use covenant_protocol::fallback::BlockDigest;
use covenant_protocol::{BlockRef, Height};
use covenant_store::{Database, Schema, StoreError};

const SCHEMA: Schema = Schema {
    role: "chain index",
    migrations: &[include_str!("../migrations/1_index.sql")],
};

/// The fee of each kept transaction of a block.
pub(crate) type Costs = BTreeMap<Txid, Amount>;

/// What was kept of one block.
pub(crate) struct StoredBlock {
    pub(crate) digest: BlockDigest,
    /// This is empty unless costs are in the follower's scope.
    pub(crate) costs: Costs,
}

/// The columns of the table `blocks`, in order.
type Row = (u32, String, u32, i64, i64, Vec<u8>, String);

impl StoredBlock {
    fn parse(row: Row) -> Option<Self> {
        let (height, hash, time, fees_sat, vbytes, transactions, costs) = row;
        let digest = BlockDigest {
            block: BlockRef {
                height: Height(height),
                hash: hash.parse().ok()?,
            },
            time,
            fees: Amount::from_sat(fees_sat.cast_unsigned()),
            vbytes: vbytes.cast_unsigned(),
            transactions: consensus::deserialize(&transactions).ok()?,
        };
        let costs = serde_json::from_str(&costs).ok()?;
        Some(Self { digest, costs })
    }
}

#[derive(Debug)]
pub(crate) struct Index(Database);

impl Index {
    /// Opens or makes the index, which is in memory if it has no path. Blocks read for another
    /// `scope` are deleted.
    pub(crate) async fn open(
        path: Option<&Path>,
        owner: String,
        scope: &str,
    ) -> Result<Self, StoreError> {
        let database = match path {
            Some(path) => {
                if !path.exists() {
                    Database::create(path, SCHEMA).await?;
                }
                Database::open(path, SCHEMA, owner).await?
            }
            None => Database::in_memory(SCHEMA).await?,
        };
        let mut tx = database.write().await?;
        let stored: Option<String> = sqlx::query_scalar("SELECT description FROM scope")
            .fetch_optional(&mut *tx)
            .await?;
        if stored.as_deref() != Some(scope) {
            sqlx::query("DELETE FROM blocks; DELETE FROM scope; INSERT INTO scope VALUES (?)")
                .bind(scope)
                .execute(&mut *tx)
                .await?;
        }
        tx.commit().await?;
        Ok(Self(database))
    }

    pub(crate) fn database(&self) -> &Database {
        &self.0
    }

    /// Returns the first few blocks from `from` up to but not including `end`.
    pub(crate) async fn page(
        &self,
        from: Height,
        end: Height,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        let rows: Vec<Row> = sqlx::query_as(
            "SELECT height, hash, time, fees_sat, vbytes, transactions, costs FROM blocks
             WHERE height >= ? AND height < ? ORDER BY height LIMIT 256",
        )
        .bind(from.0)
        .bind(end.0)
        .fetch_all(self.0.pool())
        .await?;
        let mut blocks = Vec::new();
        for (height, row) in (from.0..).zip(rows) {
            // A gap would silently change what the blocks fold to.
            let block = StoredBlock::parse(row)
                .filter(|block| block.digest.block.height == Height(height))
                .ok_or(StoreError::Damaged("block"))?;
            blocks.push(block);
        }
        Ok(blocks)
    }

    pub(crate) async fn hash(&self, height: Height) -> Result<Option<BlockHash>, StoreError> {
        let hash: Option<String> = sqlx::query_scalar("SELECT hash FROM blocks WHERE height = ?")
            .bind(height.0)
            .fetch_optional(self.0.pool())
            .await?;
        hash.map(|hash| hash.parse().map_err(|_| StoreError::Damaged("block")))
            .transpose()
    }

    pub(crate) async fn push(&self, block: &StoredBlock) -> Result<(), StoreError> {
        let StoredBlock { digest, costs } = block;
        sqlx::query("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?)")
            .bind(digest.block.height.0)
            .bind(digest.block.hash.to_string())
            .bind(digest.time)
            .bind(digest.fees.to_sat().cast_signed())
            .bind(digest.vbytes.cast_signed())
            .bind(consensus::serialize(&digest.transactions))
            .bind(serde_json::json!(costs).to_string())
            .execute(self.0.pool())
            .await?;
        Ok(())
    }

    /// Deletes the blocks from `height` on.
    pub(crate) async fn truncate(&self, height: Height) -> Result<(), StoreError> {
        sqlx::query("DELETE FROM blocks WHERE height >= ?")
            .bind(height.0)
            .execute(self.0.pool())
            .await?;
        Ok(())
    }

    pub(crate) async fn close(self) {
        self.0.close().await;
    }
}
