//! The embedded chain's time, which `setmocktime` can move, and the expiry of its mempool.

use std::collections::HashMap;
use std::time::SystemTime;

use bitcoin::Txid;

use super::state::Chain;

/// Core's default `-mempoolexpiry`.
const MEMPOOL_EXPIRY_SECS: u64 = 14 * 24 * 3_600;

#[derive(Default)]
pub(super) struct Clock {
    /// Zero stands for the system's time, as in Core.
    pub(super) mock_time: u64,
    arrivals: HashMap<Txid, u64>,
}

impl Clock {
    /// The time in seconds since 1970.
    pub(super) fn now(&self) -> u64 {
        match self.mock_time {
            0 => SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_secs(),
            mock_time => mock_time,
        }
    }
}

impl Chain {
    /// Drops what has waited for too long. Core does this whenever it takes a transaction.
    pub(super) fn expire_mempool(&mut self) {
        let now = self.clock.now();
        let earlier = std::mem::take(&mut self.clock.arrivals);
        let waiting: Vec<_> = self.mempool.iter().map(|waiting| waiting.txid).collect();
        for txid in waiting {
            let arrival = earlier.get(&txid).copied().unwrap_or(now);
            if now.saturating_sub(arrival) > MEMPOOL_EXPIRY_SECS {
                self.mempool.evict(txid);
            } else if self.mempool.get(txid).is_some() {
                self.clock.arrivals.insert(txid, arrival);
            }
        }
    }
}
