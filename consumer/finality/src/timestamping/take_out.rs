//! Takes a rule out of a client, so that a test can show that an attack then succeeds.
//!
//! This file is compiled only with the `take-out` feature, which only dev-dependencies turn on.

use super::Client;

/// A rule of the fork choice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Rule {
    /// Following timestamps at all, and with that the three other rules.
    Timestamps,
    /// Stopping at a timestamp for a block that is not available.
    SafeStop1,
    /// Stopping at two timestamps that conflict.
    SafeStop2,
    /// Stopping when a period's timestamp is overdue.
    BlockOutput,
}

impl Client {
    /// Makes the client ignore `rule` from here on. Its ledger is then not safe.
    #[doc(hidden)]
    pub fn take_out(&mut self, rule: Rule) {
        match rule {
            Rule::Timestamps => {
                self.rules.timestamps = false;
                self.rules.block_output = false;
            }
            Rule::SafeStop1 => self.rules.safe_stop_1 = false,
            Rule::SafeStop2 => self.rules.safe_stop_2 = false,
            Rule::BlockOutput => self.rules.block_output = false,
        }
    }
}
