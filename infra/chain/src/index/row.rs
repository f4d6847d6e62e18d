//! One block as a row of the table `blocks`.

use std::collections::BTreeMap;

use bitcoin::hashes::{Hash, HashEngine, sha256};
use bitcoin::{Amount, Txid, Work, consensus};
use covenant_protocol::fallback::{BlockDigest, Cuts, Omitted};
use covenant_protocol::{BlockRef, Height};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqliteRow;
use sqlx::{Row as _, SqliteExecutor};

/// The fee of each kept transaction of a block.
pub(crate) type Costs = BTreeMap<Txid, Amount>;

/// A block, and the work of the chain that ends with it if the node gave that.
// An index stores this as JSON, so the fields' names must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) block: BlockRef,
    pub(crate) work: Option<Work>,
}

/// What was kept of one block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StoredBlock {
    pub(crate) digest: BlockDigest,
    pub(crate) cuts: Cuts,
    pub(crate) omitted: Omitted,
    /// This is empty unless costs are in the follower's scope.
    pub(crate) costs: Costs,
    pub(crate) work: Option<Work>,
    /// Whether the first release wrote the row, which then has no checksum.
    pub(crate) is_unchecked: bool,
}

impl StoredBlock {
    pub(crate) fn mark(&self) -> Mark {
        Mark {
            block: self.digest.block,
            work: self.work,
        }
    }

    /// Reads a row, unless it is damaged.
    pub(super) fn read(row: &SqliteRow) -> Option<Self> {
        Row::read(row).ok()?.parse()
    }

    /// Stores the block, in place of any at its height.
    pub(super) async fn write(&self, to: impl SqliteExecutor<'_>) -> Result<(), sqlx::Error> {
        let row = Row::of(self);
        sqlx::query("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
            .bind(row.height)
            .bind(row.hash)
            .bind(row.time)
            .bind(row.fees_sat)
            .bind(row.vbytes)
            .bind(row.transactions)
            .bind(row.costs)
            .bind(row.cuts)
            .bind(row.omitted)
            .bind(row.work)
            .bind(row.checksum)
            .execute(to)
            .await?;
        Ok(())
    }
}

/// The hash that a row stores of its other columns.
pub(super) fn checksum(columns: &[&[u8]]) -> Vec<u8> {
    let mut engine = sha256::Hash::engine();
    for column in columns {
        engine.input(&(column.len() as u64).to_be_bytes());
        engine.input(column);
    }
    sha256::Hash::from_engine(engine)[..8].to_vec()
}

/// The columns, in order.
struct Row {
    height: u32,
    hash: String,
    time: u32,
    fees_sat: i64,
    vbytes: i64,
    transactions: Vec<u8>,
    costs: String,
    cuts: String,
    omitted: u8,
    work: Option<String>,
    checksum: Option<Vec<u8>>,
}

impl Row {
    fn of(block: &StoredBlock) -> Self {
        let digest = &block.digest;
        let mut row = Self {
            height: digest.block.height.0,
            hash: digest.block.hash.to_string(),
            time: digest.time,
            fees_sat: digest.fees.to_sat().cast_signed(),
            vbytes: digest.vbytes.cast_signed(),
            transactions: consensus::serialize(&digest.transactions),
            costs: serde_json::json!(block.costs).to_string(),
            cuts: serde_json::json!(block.cuts).to_string(),
            omitted: block.omitted as u8,
            work: block.work.map(|work| format!("{work:x}")),
            checksum: None,
        };
        row.checksum = Some(row.compute_checksum());
        row
    }

    fn read(row: &SqliteRow) -> Result<Self, sqlx::Error> {
        // A file that is being salvaged may have only the columns of the first release.
        let is_migrated = row.try_column("checksum").is_ok();
        let mut read = Self {
            height: row.try_get("height")?,
            hash: row.try_get("hash")?,
            time: row.try_get("time")?,
            fees_sat: row.try_get("fees_sat")?,
            vbytes: row.try_get("vbytes")?,
            transactions: row.try_get("transactions")?,
            costs: row.try_get("costs")?,
            cuts: "{}".to_owned(),
            omitted: 0,
            work: None,
            checksum: None,
        };
        if is_migrated {
            read.cuts = row.try_get("cuts")?;
            read.omitted = row.try_get("omitted")?;
            read.work = row.try_get("work")?;
            read.checksum = row.try_get("checksum")?;
        }
        Ok(read)
    }

    /// SQLite does not notice a changed byte within a value, which could change a verdict.
    fn compute_checksum(&self) -> Vec<u8> {
        let columns: [&[u8]; 10] = [
            &self.height.to_be_bytes(),
            self.hash.as_bytes(),
            &self.time.to_be_bytes(),
            &self.fees_sat.to_be_bytes(),
            &self.vbytes.to_be_bytes(),
            &self.transactions,
            self.costs.as_bytes(),
            self.cuts.as_bytes(),
            &[self.omitted],
            self.work.as_deref().unwrap_or_default().as_bytes(),
        ];
        checksum(&columns)
    }

    fn parse(self) -> Option<StoredBlock> {
        let is_sound = match &self.checksum {
            Some(checksum) => *checksum == self.compute_checksum(),
            None => self.omitted == 0 && self.cuts == "{}" && self.work.is_none(),
        };
        if !is_sound {
            return None;
        }
        let digest = BlockDigest {
            block: BlockRef {
                height: Height(self.height),
                hash: self.hash.parse().ok()?,
            },
            time: self.time,
            fees: Amount::from_sat(self.fees_sat.cast_unsigned()),
            vbytes: self.vbytes.cast_unsigned(),
            transactions: consensus::deserialize(&self.transactions).ok()?,
        };
        let levels = [Omitted::Nothing, Omitted::Junk, Omitted::Void];
        let work = self.work.as_deref().map(Work::from_unprefixed_hex);
        Some(StoredBlock {
            digest,
            cuts: serde_json::from_str(&self.cuts).ok()?,
            omitted: *levels.get(usize::from(self.omitted))?,
            costs: serde_json::from_str(&self.costs).ok()?,
            work: work.transpose().ok()?,
            is_unchecked: self.checksum.is_none(),
        })
    }
}
