//! The final blocks in the database, and their proofs.

use covenant_finality::{BlockHash, ConsumerHeight, Header, Proof, SetId, ValidatorSet};
use covenant_store::{Database, StoreError};

use super::feed::Feed;
use crate::api::Final;
use crate::notes::{column, parse, text};

fn read((height, block_hash, set_id): (u64, Vec<u8>, Vec<u8>)) -> Result<Final, StoreError> {
    let hash = |bytes: Vec<u8>| {
        bytes
            .try_into()
            .map_err(|_| StoreError::Damaged("final block"))
    };
    Ok(Final {
        height: ConsumerHeight(height),
        block_hash: BlockHash(hash(block_hash)?),
        set_id: SetId(hash(set_id)?),
    })
}

pub(super) async fn latest(db: &Database) -> Result<Option<Final>, StoreError> {
    let query = sqlx::query_as(
        "SELECT height, block_hash, set_id FROM finals ORDER BY height DESC LIMIT 1",
    );
    query.fetch_optional(db.pool()).await?.map(read).transpose()
}

/// The final blocks above `height`, in order.
pub(super) async fn above(
    db: &Database,
    height: ConsumerHeight,
) -> Result<Vec<BlockHash>, StoreError> {
    let query = sqlx::query_as(
        "SELECT height, block_hash, set_id FROM finals WHERE height > ? ORDER BY height",
    );
    query
        .bind(column(height))
        .fetch_all(db.pool())
        .await?
        .into_iter()
        .map(|row| Ok(read(row)?.block_hash))
        .collect()
}

pub(super) async fn insert(
    tx: &mut sqlx::SqliteConnection,
    block: Final,
    header: &Header,
    set: &ValidatorSet,
) -> Result<(), StoreError> {
    sqlx::query("INSERT OR IGNORE INTO sets VALUES (?, ?)")
        .bind(&block.set_id.0[..])
        .bind(text(set))
        .execute(&mut *tx)
        .await?;
    let insert = sqlx::query("INSERT INTO finals VALUES (?, ?, ?, ?)").bind(column(block.height));
    insert
        .bind(&block.block_hash.0[..])
        .bind(&block.set_id.0[..])
        .bind(text(header))
        .execute(tx)
        .await?;
    Ok(())
}

pub(super) async fn get(
    db: &Database,
    height: ConsumerHeight,
) -> Result<Option<(Header, ValidatorSet)>, StoreError> {
    let query = sqlx::query_as(
        "SELECT header, validators FROM finals JOIN sets ON id = set_id WHERE height = ?",
    );
    let row: Option<(String, String)> =
        query.bind(column(height)).fetch_optional(db.pool()).await?;
    row.map(|(header, set)| Ok((parse(header, "header")?, parse(set, "validator set")?)))
        .transpose()
}

/// The final heights at which a vote after feed item `after` is for another block.
pub(super) async fn disputed(db: &Database, after: u64) -> Result<Vec<ConsumerHeight>, StoreError> {
    let query = sqlx::query_scalar(
        "SELECT DISTINCT feed.height FROM feed NOT INDEXED CROSS JOIN finals ON finals.height = feed.height
         WHERE number > ? AND substr(body, 1, 32) != block_hash",
    );
    Ok(query
        .bind(after.cast_signed())
        .fetch_all(db.pool())
        .await?
        .into_iter()
        .map(ConsumerHeight)
        .collect())
}

/// Whatever votes are left for a final block. They may be too few, once they are pruned.
pub(super) async fn proof(
    feed: &Feed,
    height: ConsumerHeight,
) -> Result<Option<Proof>, StoreError> {
    let Some((header, set)) = get(&feed.db, height).await? else {
        return Ok(None);
    };
    let mut votes = feed.votes_at(height).await?;
    let block_hash = header.hash();
    votes.retain(|vote| {
        vote.block_hash == block_hash
            && set
                .get(vote.validator)
                .is_some_and(|weight| weight.root == Some(vote.root()))
    });
    Ok(Some(Proof {
        format: 1,
        chain_id: feed.chain.clone(),
        height,
        block_hash,
        header,
        set_id: set.id(&feed.chain),
        set,
        votes,
    }))
}
