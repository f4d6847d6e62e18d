//! Carrying out searches together: with the node's indexes first, and then in one pass over blocks.

use bitcoin::ScriptBuf;
use covenant_chain::{ChainError, RpcFailure};
use covenant_protocol::{BlockRef, Height};

use super::History;
use super::indexes::{Indexes, ask_spender_index, ask_txindex, scan_filters};
use crate::rules::status::search::{BlockContents, Lack, Search};

/// How many block filters one call scans. On mainnet they take 100 MB, which a slow disk still
/// reads well within a call's minute.
const FILTERS_PER_CALL: u32 = 5_000;

/// How many blocks are read between two calls for filters. That finds a recent rival of the funding
/// which no filter matches, and fills the wait for another program's scan.
const BLOCKS_BETWEEN_SCANS: usize = 10;

/// The least number of blocks between two writes to the cache. An interrupted search loses no more.
const BLOCKS_BETWEEN_WRITES: usize = 32;

/// Each search has a file of its own, so many searches write less often.
const MORE_BLOCKS_PER_SEARCH: usize = 4;

impl History<'_> {
    /// Goes on until none of `searches` wants a block. What they have learned is remembered, also
    /// after a failure.
    pub(super) async fn run(
        &self,
        searches: &mut [Search<'_>],
        progress: impl FnMut(Height),
    ) -> Result<(), ChainError> {
        let mut pass = Pass {
            history: self,
            searches,
            progress,
            spent_scripts: Vec::new(),
            turn: 0,
            unwritten_blocks: 0,
        };
        let outcome = pass.search().await;
        pass.write().await;
        outcome
    }
}

struct Pass<'a, 'b, P> {
    history: &'a History<'a>,
    searches: &'a mut [Search<'b>],
    progress: P,
    /// The scripts of fundings' coins that are gone, where an index has told them.
    spent_scripts: Vec<ScriptBuf>,
    /// The search that is next to choose a block.
    turn: usize,
    unwritten_blocks: usize,
}

impl<P: FnMut(Height)> Pass<'_, '_, P> {
    async fn search(&mut self) -> Result<(), ChainError> {
        if self.searches.iter().all(Search::is_certain) {
            return Ok(());
        }
        let node = self.history.node;
        let indexes = Indexes::of(node).await;
        // An index only saves time. Whatever keeps it from answering, the blocks still can.
        for search in self.searches.iter_mut() {
            if indexes.has_spenders && !search.is_certain() {
                _ = ask_spender_index(node, search).await;
            }
            if indexes.has_transactions
                && !search.is_certain()
                && let Ok(scripts) = ask_txindex(node, search).await
            {
                self.spent_scripts.extend(scripts);
            }
        }
        if let Some(top) = indexes.filters_up_to {
            self.follow_filters(top).await?;
        }
        self.read_in_turns(usize::MAX).await
    }

    /// Reads the blocks whose filters match, from `top` downwards.
    ///
    /// A block that does not match is not ruled out. A rival of the funding may match no script,
    /// and Core passes over filters that it cannot read without a word.
    async fn follow_filters(&mut self, top: Height) -> Result<(), ChainError> {
        let mut top = Some(top);
        while let Some((first, last)) = top.and_then(|top| self.next_window(top)) {
            (self.progress)(last);
            match scan_filters(self.history.node, &self.scripts(), first, last).await {
                Ok(matches) => {
                    self.read_matches(matches).await?;
                    top = first.0.checked_sub(1).map(Height);
                }
                // The other scan is never aborted: it may be another program's.
                Err(error) if error.rpc_failure() == Some(RpcFailure::ScanInProgress) => {}
                Err(_) => break,
            }
            self.read_in_turns(BLOCKS_BETWEEN_SCANS).await?;
        }
        Ok(())
    }

    /// The highest blocks up to `top` that a search wants, as many as one call can scan.
    fn next_window(&self, top: Height) -> Option<(Height, Height)> {
        let wanted = self.searches.iter();
        let (lowest, highest) = wanted
            .filter_map(|search| search.wanted_up_to(top))
            .reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))?;
        Some((lowest.max(highest.minus(FILTERS_PER_CALL - 1)), highest))
    }

    fn scripts(&self) -> Vec<ScriptBuf> {
        let open = self.searches.iter().filter(|search| !search.is_settled());
        let mut scripts: Vec<_> = open.flat_map(Search::scripts).collect();
        scripts.extend_from_slice(&self.spent_scripts);
        scripts
    }

    /// Reads those of the ascending `matches` that are wanted. The newest comes first, since a
    /// bond's end is the last use of its scripts.
    async fn read_matches(&mut self, mut matches: Vec<Height>) -> Result<(), ChainError> {
        while let Some(height) = matches.pop() {
            let wanting = self.searches.iter().position(|search| search.wants(height));
            if let Some(asker) = wanting {
                self.read(height, asker).await?;
            }
        }
        Ok(())
    }

    /// Reads up to `count` blocks, which the searches choose in turn.
    async fn read_in_turns(&mut self, count: usize) -> Result<(), ChainError> {
        for _ in 0..count {
            let Some((height, asker)) = self.next_block() else {
                break;
            };
            self.read(height, asker).await?;
        }
        Ok(())
    }

    /// A block to read, and the search that wants it.
    fn next_block(&mut self) -> Option<(Height, usize)> {
        for _ in 0..self.searches.len() {
            let asker = self.turn;
            self.turn = (asker + 1) % self.searches.len();
            if let Some(height) = self.searches[asker].next_block() {
                return Some((height, asker));
            }
        }
        None
    }

    /// Reads a block, and shows it to every search.
    async fn read(&mut self, height: Height, asker: usize) -> Result<(), ChainError> {
        (self.progress)(height);
        let block = match self.history.node.block(height).await {
            Ok(block) => block,
            Err(error) => {
                let lack = match error {
                    ChainError::Pruned(height) => Lack::Pruned(height),
                    ChainError::NotDownloaded(height) => Lack::NotDownloaded(height),
                    other => return Err(other),
                };
                self.searches[asker].see_lack(lack);
                return Ok(());
            }
        };
        let hash = block.block_hash();
        let contents = BlockContents::new(BlockRef { height, hash }, &block.txdata);
        let mut open = 0;
        for search in self.searches.iter_mut() {
            if !search.is_settled() {
                search.see_block(&contents);
                open += 1;
            }
        }
        self.unwritten_blocks += 1;
        if self.unwritten_blocks >= BLOCKS_BETWEEN_WRITES.max(open * MORE_BLOCKS_PER_SEARCH) {
            self.write().await;
        }
        Ok(())
    }

    async fn write(&mut self) {
        self.unwritten_blocks = 0;
        for search in self.searches.iter() {
            let Some(memory) = search.memory() else {
                continue;
            };
            let written = self.history.remember(&memory, search.tip()).await;
            // A node that is down would keep each of the others waiting as well.
            if written.is_err() {
                break;
            }
        }
    }
}
