//! The metrics that a coordinator's tasks keep as they work.

use std::time::Instant;

use covenant_service::{ChainGauges, HistogramVec, IntCounterVec, counters, timings};
use tokio::sync::watch;

/// The counters and timings since the start, and the last figures from Bitcoin.
pub(crate) struct Meters {
    pub(crate) attempts: IntCounterVec,
    pub(crate) refusals: IntCounterVec,
    pub(crate) shortages: IntCounterVec,
    pub(crate) faults: IntCounterVec,
    pub(crate) posts: IntCounterVec,
    pub(crate) rounds: HistogramVec,
    pub(crate) chain: watch::Sender<ChainGauges>,
}

impl Default for Meters {
    fn default() -> Self {
        Self {
            attempts: counters(
                "attempts_total",
                "Off-chain attempts, by outcome.",
                "outcome",
            ),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            shortages: counters(
                "requests_busy_total",
                "Requests for a bond that found no room, by cause.",
                "cause",
            ),
            faults: counters(
                "faults_total",
                "Attempts that a member made fail.",
                "member",
            ),
            posts: counters(
                "posts_total",
                "Challenges and roll calls that this process has posted.",
                "kind",
            ),
            rounds: timings(
                "member_round_seconds",
                "From a round's query to a member's answer.",
                &["round", "member"],
            ),
            chain: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
        }
    }
}
