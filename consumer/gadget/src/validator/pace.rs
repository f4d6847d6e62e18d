//! When to ask for the next block: seldom while none is due, and often when one is.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

const QUICK: Duration = Duration::from_millis(20);
const SLOW: Duration = Duration::from_millis(250);
const REMEMBERED: usize = 8;

#[derive(Default)]
pub(super) struct Pace {
    last: Option<Instant>,
    intervals: VecDeque<Duration>,
}

impl Pace {
    pub(super) fn saw_block(&mut self, now: Instant) {
        self.intervals
            .extend(self.last.replace(now).map(|last| now - last));
        self.intervals
            .drain(..self.intervals.len().saturating_sub(REMEMBERED));
    }

    pub(super) fn pause(&self, now: Instant) -> Duration {
        let mut intervals = Vec::from(self.intervals.clone());
        intervals.sort_unstable();
        let Some((last, &usual)) = self.last.zip(intervals.get(intervals.len() / 2)) else {
            return SLOW / 2;
        };
        // The further from the expected moment, on either side, the longer the pause.
        let waited = now - last;
        let margin = usual / 20;
        (waited.abs_diff(usual).saturating_sub(margin) / 4).clamp(QUICK, SLOW)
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
        for _ in 0..3 {
            now += interval;
            pace.saw_block(now);
        }
        let due = now + interval;
        let mut calls = 0;
        while now < due {
            (now, calls) = (now + pace.pause(now), calls + 1);
        }
        assert!(now - due <= QUICK && calls < 50, "{calls} calls");
        assert_eq!(pace.pause(now + interval), SLOW);
    }
}
