//! Remembers across restarts how far Bitcoin had been read.
//!
//! A new chain index cannot tell that the Bitcoin node lags. Stake would then be counted without
//! the later bonds, and a quorum would be too easy to reach.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::Height;
use covenant_store::Database;
use tokio_util::sync::CancellationToken;

use super::Collector;
use crate::notes;

const NOTE: &str = "bitcoin height";
const SAVE_EVERY: Duration = Duration::from_secs(10);

/// Returns the last block that an earlier process acted on, if that is known.
pub(super) async fn read(db: &Database) -> Option<Height> {
    notes::read(db, NOTE).await.unwrap_or(None)
}

/// Whether a node at `tip` lacks a block that was confirmed when `earlier` was the tip.
pub(super) fn lacks_confirmed_block(tip: Height, earlier: Height, confirmations: u32) -> bool {
    earlier.since(tip) >= confirmations.max(1)
}

/// Stores the last block that was read, from time to time and when the node stops.
pub(super) async fn keep(collector: Arc<Collector>, stop: CancellationToken) {
    let mut saved = None;
    while !stop.is_cancelled() {
        stop.run_until_cancelled(tokio::time::sleep(SAVE_EVERY))
            .await;
        let tip = collector.state.borrow().tips().bitcoin;
        // A failure is the database's problem, and leaves an earlier height.
        if tip != saved
            && notes::write(collector.feed.db.pool(), NOTE, &tip)
                .await
                .is_ok()
        {
            saved = tip;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_may_lack_the_blocks_that_were_not_confirmed_and_no_other() {
        // With 6 confirmations, block 95 is the last that is confirmed at tip 100.
        let lags = |tip| lacks_confirmed_block(Height(tip), Height(100), 6);
        assert!(lags(94));
        assert!(!lags(95));
        assert!(!lags(101));
    }
}
