//! The database of the blocks that have been read, so that none is fetched twice, and of the posts.

mod file;
mod notes;
pub(crate) mod posts;
mod row;
mod salvage;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use covenant_protocol::Height;
use covenant_store::{Database, Schema, StoreError};

pub(crate) use self::notes::{Goal, Note, Rebuild};
pub(crate) use self::row::{Costs, Mark, StoredBlock};

const SCHEMA: Schema = Schema {
    role: "chain index",
    migrations: &[
        include_str!("../../migrations/1_index.sql"),
        include_str!("../../migrations/2_cuts.sql"),
    ],
};

/// A page has at most this many blocks, and at most this many bytes unless it is a single block.
const PAGE_BLOCKS: u32 = 256;
const PAGE_BYTES: u64 = 256 * 1024;

/// No block makes a larger row, with a txid and a fee for each of its transactions.
const MAX_ROW_BYTES: u64 = 16 * 1024 * 1024;

/// The file is compacted once this many pages, and a quarter of it, are unused.
const MIN_UNUSED_PAGES: u64 = 64;

/// The JSON of each post, by its id.
pub(crate) type Posts = BTreeMap<String, String>;

/// Why an open index cannot be used any more.
#[derive(Debug, Clone)]
pub(crate) enum Fault {
    /// What it holds is damaged, as this sentence says.
    Damaged(String),
    /// Its file was deleted or replaced.
    Moved,
}

impl Fault {
    /// Says what is damaged, if `error` reports damage.
    pub(crate) fn damage_in(error: &StoreError) -> Option<String> {
        match error {
            // The whole message tells how to restore a role's database.
            StoreError::Unsound(_, flaw) => Some(flaw.to_string()),
            StoreError::Damaged(what) => Some(format!("a stored {what} is damaged")),
            other => other.is_damage().then(|| other.to_string()),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Index {
    /// An index in memory has none.
    path: Option<PathBuf>,
    owner: String,
    /// What its blocks are read for, in words.
    scope: String,
    /// It is `None` until [`Self::connect`], and while the file is being replaced.
    database: Option<Database>,
    /// A copy of the stored posts, which outlives any damage to the file.
    posts: Mutex<Posts>,
    fault: Mutex<Option<Fault>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Index {
    /// An index that is not open yet.
    pub(crate) fn new(path: Option<&Path>, owner: String, scope: String) -> Self {
        Self {
            path: path.map(Path::to_owned),
            owner,
            scope,
            database: None,
            posts: Mutex::default(),
            fault: Mutex::default(),
        }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn posts(&self) -> MutexGuard<'_, Posts> {
        lock(&self.posts)
    }

    /// What any use of the index has found to be wrong with it for good.
    pub(crate) fn fault(&self) -> Option<Fault> {
        lock(&self.fault).clone()
    }

    pub(crate) fn set_fault(&self, fault: Option<Fault>) {
        *lock(&self.fault) = fault;
    }

    pub(crate) fn database(&self) -> Result<&Database, StoreError> {
        let closed = || StoreError::Unavailable("the chain index is being replaced".to_owned());
        self.database.as_ref().ok_or_else(closed)
    }

    /// Runs `queries`. Their error gets the file's name, and any damage is noted as the fault.
    pub(crate) async fn watch<T>(
        &self,
        queries: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let error = match queries.await {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        let error = match &self.database {
            Some(database) => database.explain(error),
            None => error,
        };
        if self.path.is_some()
            && let Some(damage) = Fault::damage_in(&error)
        {
            self.set_fault(Some(Fault::Damaged(damage)));
        }
        Err(error)
    }

    /// Returns the first few blocks from `from` up to but not including `end`.
    pub(crate) async fn page(
        &self,
        from: Height,
        end: Height,
    ) -> Result<Vec<StoredBlock>, StoreError> {
        self.watch(async {
            let pool = self.database()?.pool();
            let sizes: Vec<i64> = sqlx::query_scalar(
                "SELECT length(transactions) + length(costs) + length(cuts) FROM blocks
                 WHERE height >= ? AND height < ? ORDER BY height LIMIT ?",
            )
            .bind(from.0)
            .bind(end.0)
            .bind(PAGE_BLOCKS)
            .fetch_all(pool)
            .await?;
            let rows =
                sqlx::query("SELECT * FROM blocks WHERE height >= ? ORDER BY height LIMIT ?")
                    .bind(from.0)
                    .bind(rows_in_page(&sizes)?)
                    .fetch_all(pool)
                    .await?;
            let mut blocks = Vec::new();
            for (height, row) in (from.0..).zip(rows) {
                // A gap would silently change what the blocks fold to.
                let block = StoredBlock::read(&row)
                    .filter(|block| block.digest.block.height == Height(height))
                    .ok_or(StoreError::Damaged("block"))?;
                blocks.push(block);
            }
            Ok(blocks)
        })
        .await
    }

    pub(crate) async fn block(&self, height: Height) -> Result<Option<StoredBlock>, StoreError> {
        Ok(self.page(height, height.next()).await?.pop())
    }

    /// Stores `blocks`, each in place of any at its height.
    pub(crate) async fn put_blocks(&self, blocks: &[StoredBlock]) -> Result<(), StoreError> {
        self.watch(async {
            let mut tx = self.database()?.write().await?;
            for block in blocks {
                block.write(&mut *tx).await?;
            }
            Ok(tx.commit().await?)
        })
        .await
    }

    /// Deletes the blocks from `height` on.
    pub(crate) async fn truncate(&self, height: Height) -> Result<(), StoreError> {
        self.watch(async {
            let query = sqlx::query("DELETE FROM blocks WHERE height >= ?").bind(height.0);
            query.execute(self.database()?.pool()).await?;
            Ok(())
        })
        .await
    }

    /// Deletes the blocks from `height` on, which are still in the chain and must be read again.
    /// The last of them becomes the goal, unless there is one.
    pub(crate) async fn give_back(&self, height: Height) -> Result<(), StoreError> {
        let last = self.watch(async {
            let query = sqlx::query("SELECT * FROM blocks ORDER BY height DESC LIMIT 1");
            Ok(query.fetch_optional(self.database()?.pool()).await?)
        });
        let last = last.await?.as_ref().and_then(StoredBlock::read);
        if let Some(last) = last
            && self.note::<Goal>().await?.is_none()
        {
            self.set_note(Some(&Goal(last.mark()))).await?;
        }
        self.truncate(height).await
    }

    pub(crate) async fn note<N: Note>(&self) -> Result<Option<N>, StoreError> {
        self.watch(async { notes::read(self.database()?.pool()).await })
            .await
    }

    pub(crate) async fn set_note<N: Note>(&self, note: Option<&N>) -> Result<(), StoreError> {
        self.watch(async { notes::write(self.database()?.pool(), note).await })
            .await
    }

    /// Gives unused pages back to the disk, if there are many.
    pub(crate) async fn compact(&self) -> Result<(), StoreError> {
        let pool = self.database()?.pool();
        let (unused, all): (u64, u64) =
            sqlx::query_as("SELECT * FROM pragma_freelist_count, pragma_page_count")
                .fetch_one(pool)
                .await?;
        if unused >= MIN_UNUSED_PAGES.max(all / 4) {
            sqlx::query("VACUUM").execute(pool).await?;
            sqlx::query("PRAGMA wal_checkpoint(TRUNCATE)")
                .execute(pool)
                .await?;
        }
        Ok(())
    }
}

/// How many of the rows with these sizes make up a page.
fn rows_in_page(sizes: &[i64]) -> Result<u32, StoreError> {
    let mut rows = 0;
    let mut bytes = 0;
    for size in sizes.iter().map(|size| size.cast_unsigned()) {
        if size > MAX_ROW_BYTES {
            return Err(StoreError::Damaged("block"));
        }
        bytes += size;
        if rows > 0 && bytes > PAGE_BYTES {
            break;
        }
        rows += 1;
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_ends_at_its_bytes_and_holds_at_least_one_row() {
        assert_eq!(rows_in_page(&[]).unwrap(), 0);
        assert_eq!(rows_in_page(&[5; 256]).unwrap(), 256);
        assert_eq!(rows_in_page(&[100_000; 256]).unwrap(), 2);
        assert_eq!(rows_in_page(&[4_000_000, 5]).unwrap(), 1);
        assert_eq!(rows_in_page(&[5, 4_000_000]).unwrap(), 1);
    }

    #[test]
    fn a_row_that_no_block_could_make_is_damage_before_it_is_loaded() {
        assert!(rows_in_page(&[1_000_000_000]).unwrap_err().is_damage());
    }
}
