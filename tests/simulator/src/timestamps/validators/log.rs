//! A validator's database, in memory.

use std::collections::BTreeMap;

use covenant_finality::voting::LogState;
use covenant_finality::{BlockHash, ConsumerHeight};

/// One row. A signature is deterministic, so the block stands for the vote.
#[derive(Debug, Clone, Copy)]
pub(super) struct Row {
    pub(super) block: BlockHash,
    pub(super) imported: bool,
}

/// The rows and the note that the product keeps in SQLite. Unlike that table, this one lets a row
/// be overwritten, so that only the voter's rules stand in the way of a second vote.
#[derive(Debug, Clone, Default)]
pub(super) struct Log {
    pub(super) rows: BTreeMap<ConsumerHeight, Row>,
    pub(super) restored: bool,
}

impl Log {
    /// What `validator init --keep-key` makes.
    pub(super) fn lost() -> Self {
        Self {
            rows: BTreeMap::new(),
            restored: true,
        }
    }

    pub(super) fn state(&self) -> LogState {
        let last_own = self.rows.iter().rfind(|(_, row)| !row.imported);
        LogState {
            last_height: last_own.map(|(&height, _)| height),
            restored: self.restored,
        }
    }

    pub(super) fn block_at(&self, height: ConsumerHeight) -> Option<BlockHash> {
        self.rows.get(&height).map(|row| row.block)
    }
}
