//! Growing pauses between retries.

use std::time::Duration;

/// An exponential back-off with jitter.
///
/// The limit doubles with each pause, from `first` up to `longest`. Each pause is a random time
/// between half of the limit and all of it, so that daemons that lost the same peer do not all
/// return at once.
#[derive(Debug, Clone)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    limit: Duration,
}

impl Backoff {
    /// Makes a back-off whose first pause is at most `first`, and whose pauses never exceed
    /// `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        let first = first.min(longest);
        Self {
            first,
            longest,
            limit: first,
        }
    }

    /// The most that the next pause can be.
    pub fn limit(&self) -> Duration {
        self.limit
    }

    /// Whether failures have gone on for so long that the pauses have stopped growing.
    pub fn is_at_longest(&self) -> bool {
        self.limit == self.longest
    }

    /// Returns the next pause, and doubles the limit for the pause after it.
    pub fn next_pause(&mut self) -> Duration {
        self.next_pause_with(fastrand::u32(..))
    }

    /// Like [`next_pause`](Self::next_pause), for a state machine, which is given its `random`
    /// numbers.
    pub fn next_pause_with(&mut self, random: u32) -> Duration {
        let jitter = f64::from(random) / f64::from(u32::MAX);
        let pause = self.limit.mul_f64(0.5 + jitter / 2.0);
        self.limit = self.limit.saturating_mul(2).min(self.longest);
        pause
    }

    /// Sleeps for the next pause.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Goes back to the first pause. Call it after a success.
    pub fn reset(&mut self) {
        self.limit = self.first;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn backoff() -> Backoff {
        Backoff::new(Duration::from_millis(100), Duration::from_millis(500))
    }

    #[test]
    fn pauses_double_up_to_the_longest_and_are_at_least_half_of_their_limit() {
        let mut backoff = backoff();
        for limit_ms in [100, 200, 400, 500, 500] {
            assert_eq!(backoff.is_at_longest(), limit_ms == 500);
            let pause_ms = backoff.next_pause().as_millis();
            assert!((limit_ms / 2..=limit_ms).contains(&pause_ms), "{pause_ms}");
        }
    }

    #[test]
    fn the_random_number_spans_half_of_the_limit_to_all_of_it() {
        assert_eq!(backoff().next_pause_with(0).as_millis(), 50);
        assert_eq!(backoff().next_pause_with(u32::MAX).as_millis(), 100);
    }

    #[test]
    fn a_reset_goes_back_to_the_first_pause() {
        let mut backoff = backoff();
        backoff.next_pause();
        backoff.next_pause();
        backoff.reset();
        assert!(backoff.next_pause() <= Duration::from_millis(100));
    }

    #[test]
    fn daemons_that_fail_together_pause_for_different_times() {
        let pauses: BTreeSet<_> = (0..20).map(|_| backoff().next_pause()).collect();
        assert!(pauses.len() > 10);
    }
}
