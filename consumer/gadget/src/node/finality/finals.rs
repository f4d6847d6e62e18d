//! The final blocks in the database.

use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Header, SetId, ValidatorSet};
use covenant_store::{Database, StoreError};
use sqlx::SqliteConnection;

use crate::api::Final;
use crate::notes::{column, parse, text};

fn hash(bytes: Vec<u8>) -> Result<[u8; 32], StoreError> {
    bytes
        .try_into()
        .map_err(|_| StoreError::Damaged("final block"))
}

pub(crate) async fn latest(db: &Database) -> Result<Option<Final>, StoreError> {
    let query = sqlx::query_as(
        "SELECT height, block_hash, set_id FROM finals ORDER BY height DESC LIMIT 1",
    );
    let Some((height, block_hash, set_id)) = query.fetch_optional(db.pool()).await? else {
        return Ok(None);
    };
    Ok(Some(Final {
        height: ConsumerHeight(height),
        block_hash: BlockHash(hash(block_hash)?),
        set_id: SetId(hash(set_id)?),
    }))
}

/// The hashes of the final blocks above `height`, in order.
pub(super) async fn above(
    db: &Database,
    height: ConsumerHeight,
) -> Result<Vec<BlockHash>, StoreError> {
    let hashes: Vec<Vec<u8>> =
        sqlx::query_scalar("SELECT block_hash FROM finals WHERE height > ? ORDER BY height")
            .bind(column(height))
            .fetch_all(db.pool())
            .await?;
    hashes
        .into_iter()
        .map(|bytes| hash(bytes).map(BlockHash))
        .collect()
}

/// Stores the block of `header` as final, with the validator set that made it so.
pub(super) async fn insert(
    tx: &mut SqliteConnection,
    chain: &ChainId,
    header: &Header,
    set: &ValidatorSet,
) -> Result<Final, StoreError> {
    let block = Final {
        height: header.height(),
        block_hash: header.hash(),
        set_id: set.id(chain),
    };
    // Many blocks share one set.
    sqlx::query("INSERT OR IGNORE INTO sets VALUES (?, ?)")
        .bind(&block.set_id.0[..])
        .bind(text(set))
        .execute(&mut *tx)
        .await?;
    sqlx::query("INSERT INTO finals VALUES (?, ?, ?, ?)")
        .bind(column(block.height))
        .bind(&block.block_hash.0[..])
        .bind(&block.set_id.0[..])
        .bind(text(header))
        .execute(tx)
        .await?;
    Ok(block)
}

/// The header of the final block at `height`, and the validator set that made it final.
pub(super) async fn get(
    db: &Database,
    height: ConsumerHeight,
) -> Result<Option<(Header, ValidatorSet)>, StoreError> {
    let query = sqlx::query_as(
        "SELECT header, validators FROM finals JOIN sets ON id = set_id WHERE height = ?",
    );
    let row: Option<(String, String)> =
        query.bind(column(height)).fetch_optional(db.pool()).await?;
    let Some((header, set)) = row else {
        return Ok(None);
    };
    let header = parse(header, "header")?;
    let set = parse(set, "validator set")?;
    Ok(Some((header, set)))
}

/// The final heights at which a vote after feed item `after` is for another block.
pub(super) async fn disputed(db: &Database, after: u64) -> Result<Vec<ConsumerHeight>, StoreError> {
    // A packed vote begins with its block's hash. The hints make SQLite walk only the feed's end.
    let query = sqlx::query_scalar(
        "SELECT DISTINCT feed.height FROM feed NOT INDEXED CROSS JOIN finals ON finals.height = feed.height
         WHERE number > ? AND substr(body, 1, 32) != block_hash",
    );
    let heights: Vec<u64> = query.bind(after.cast_signed()).fetch_all(db.pool()).await?;
    Ok(heights.into_iter().map(ConsumerHeight).collect())
}
