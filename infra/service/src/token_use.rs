//! Which addresses have shown wrong tokens lately, and which a valid one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::Client;

/// A second's worth of wrong tokens may come at once.
const BURST: Duration = Duration::from_secs(1);

/// How many addresses of tokens' holders are remembered, and for how long after their last call.
const MAX_HOLDERS: usize = 1_024;
const REMEMBER_HOLDERS_FOR: Duration = Duration::from_secs(86_400);

/// One server's record. Its keys are clients without a token, which is to say addresses.
pub(crate) struct TokenUse {
    guess_cost: Duration,
    /// When each address's wrong tokens are paid off, which is within a second. So the table follows
    /// the number of addresses that guess in one second.
    guesses: HashMap<Client, Instant>,
    /// The length at which the entries that are paid off are next removed.
    sweep_at: usize,
    holders: HashMap<Client, Instant>,
}

impl TokenUse {
    pub(crate) fn new(guesses_per_second: u32) -> Self {
        Self {
            guess_cost: BURST / guesses_per_second.max(1),
            guesses: HashMap::new(),
            sweep_at: 0,
            holders: HashMap::new(),
        }
    }

    /// Whether a token from `address` may be compared. If it were past the limit, the answer would
    /// still tell a right guess from a wrong one.
    pub(crate) fn may_guess(&self, address: Client, now: Instant) -> bool {
        let paid_off_at = self.guesses.get(&address);
        paid_off_at.is_none_or(|&at| at + self.guess_cost <= now + BURST)
    }

    pub(crate) fn note_wrong(&mut self, address: Client, now: Instant) {
        if self.guesses.len() >= self.sweep_at {
            self.guesses.retain(|_, paid_off_at| *paid_off_at > now);
            self.sweep_at = 2 * self.guesses.len() + 1_024;
        }
        let paid_off_at = self.guesses.entry(address).or_insert(now);
        *paid_off_at = now.max(*paid_off_at) + self.guess_cost;
    }

    pub(crate) fn note_valid(&mut self, address: Client, now: Instant) {
        self.holders.insert(address, now);
        if self.holders.len() > MAX_HOLDERS
            && let Some((&oldest, _)) = self.holders.iter().min_by_key(|&(_, &at)| at)
        {
            self.holders.remove(&oldest);
        }
    }

    /// Whether `address` has shown a valid token lately.
    pub(crate) fn is_holder(&self, address: Client, now: Instant) -> bool {
        let shown_at = self.holders.get(&address);
        shown_at.is_some_and(|&at| now < at + REMEMBER_HOLDERS_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_holders_are_remembered_and_only_for_a_day() {
        let address = |number: u32| Client::of(number.to_be_bytes().into());
        let start = Instant::now();
        let mut record = TokenUse::new(1);
        for number in 0..=1_024 {
            record.note_valid(
                address(number),
                start + Duration::from_millis(number.into()),
            );
        }
        assert!(!record.is_holder(address(0), start));
        assert!(record.is_holder(address(1), start));
        assert!(!record.is_holder(address(1), start + REMEMBER_HOLDERS_FOR + BURST));
    }
}
