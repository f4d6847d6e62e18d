//! The blocks that have been read, so that none is read twice.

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

pub(crate) type Costs = BTreeMap<Txid, Amount>;

#[derive(Debug)]
pub(crate) struct Index(pub(crate) Database);

type Row = (u32, String, u32, i64, i64, Vec<u8>, String);

fn parse(
    (height, hash, time, fees_sat, vbytes, transactions, costs): Row,
) -> Option<(BlockDigest, Costs)> {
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
    Some((digest, serde_json::from_str(&costs).ok()?))
}

impl Index {
    /// Opens or makes the index, in memory without a path, and empties it if it was made for another scope.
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
            let reset =
                sqlx::query("DELETE FROM blocks; DELETE FROM scope; INSERT INTO scope VALUES (?)");
            reset.bind(scope).execute(&mut *tx).await?;
        }
        tx.commit().await?;
        Ok(Self(database))
    }

    /// The next few blocks from `from` up to but not including `end`.
    pub(crate) async fn page(
        &self,
        from: Height,
        end: Height,
    ) -> Result<Vec<(BlockDigest, Costs)>, StoreError> {
        let rows = sqlx::query_as(
            "SELECT height, hash, time, fees_sat, vbytes, transactions, costs FROM blocks
             WHERE height >= ? AND height < ? ORDER BY height LIMIT 256",
        );
        let rows: Vec<Row> = rows
            .bind(from.0)
            .bind(end.0)
            .fetch_all(self.0.pool())
            .await?;
        let parsed = (from.0..)
            .zip(rows)
            .map(|(height, row)| parse(row).filter(|(digest, _)| digest.block.height.0 == height));
        parsed
            .collect::<Option<_>>()
            .ok_or(StoreError::Damaged("block"))
    }

    pub(crate) async fn hash(&self, height: Height) -> Result<Option<BlockHash>, StoreError> {
        let query = sqlx::query_scalar("SELECT hash FROM blocks WHERE height = ?").bind(height.0);
        let hash: Option<String> = query.fetch_optional(self.0.pool()).await?;
        hash.map(|hash| hash.parse().map_err(|_| StoreError::Damaged("block")))
            .transpose()
    }

    pub(crate) async fn push(&self, digest: &BlockDigest, costs: &Costs) -> Result<(), StoreError> {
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

    /// Forgets the blocks from `height` on.
    pub(crate) async fn truncate(&self, height: Height) -> Result<(), StoreError> {
        sqlx::query("DELETE FROM blocks WHERE height >= ?")
            .bind(height.0)
            .execute(self.0.pool())
            .await?;
        Ok(())
    }
}
