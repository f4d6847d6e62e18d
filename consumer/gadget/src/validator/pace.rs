//! When to ask for the next block: seldom while none is due, and often when one is.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use covenant_finality::ConsumerHeight;

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
const REMEMBERED_INTERVALS: usize = 8;

/// Learns a chain's usual time between blocks, and sets the pauses between polls by it.
#[derive(Default)]
pub(super) struct Pace {
    latest: Option<ConsumerHeight>,
    /// When the latest height last grew.
    grew_at: Option<Instant>,
    intervals: VecDeque<Duration>,
}

impl Pace {
    /// Takes the latest height that a poll has found.
    pub(super) fn handle_latest(&mut self, latest: ConsumerHeight, now: Instant) {
        let before = self.latest.replace(latest);
        if before.is_none_or(|before| latest <= before) {
            return;
        }
        if let Some(grew_at) = self.grew_at.replace(now) {
            self.intervals.push_back(now - grew_at);
        }
        if self.intervals.len() > REMEMBERED_INTERVALS {
            self.intervals.pop_front();
        }
    }

    /// Returns how long to wait before the next poll.
    pub(super) fn pause(&self, now: Instant) -> Duration {
        let Some((grew_at, usual)) = self.grew_at.zip(self.median_interval()) else {
            return LONGEST_PAUSE / 2;
        };
        // The further from the expected moment, on either side, the longer the pause.
        let margin = usual / 20;
        let distance = (now - grew_at).abs_diff(usual).saturating_sub(margin);
        (distance / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    fn median_interval(&self) -> Option<Duration> {
        let mut intervals = Vec::from(self.intervals.clone());
        intervals.sort_unstable();
        intervals.get(intervals.len() / 2).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_regular_block_is_seen_at_once_with_few_calls_and_a_halted_chain_is_left_in_peace() {
        let mut pace = Pace::default();
        let mut now = Instant::now();
        let interval = Duration::from_secs(5);
        for height in 1..=4 {
            now += interval;
            pace.handle_latest(ConsumerHeight(height), now);
        }
        let due = now + interval;
        let mut calls = 0;
        while now < due {
            now += pace.pause(now);
            pace.handle_latest(ConsumerHeight(4), now);
            calls += 1;
        }
        assert!(now - due <= SHORTEST_PAUSE);
        assert!(calls < 50, "{calls} calls");
        assert_eq!(pace.pause(now + interval), LONGEST_PAUSE);
    }
}
