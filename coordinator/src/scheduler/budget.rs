//! What challenges have cost, and what the fee wallet should hold for the next.

use bitcoin::Amount;
use covenant_protocol::fallback::Ledger;

/// How long a challenge counts against the budget, from the last time that its cost rose.
pub const BUDGET_PERIOD_SECS: i64 = 24 * 60 * 60;

/// What one challenge can cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Spending {
    /// When its cost last rose, in seconds since 1970. The budget outlives the process, so it goes
    /// by wall time.
    pub at_unix_secs: i64,
    /// Its stipends, and the dearest fees that were signed for it.
    pub amount: Amount,
}

/// The sum that counts against the budget at `now_unix_secs`.
pub fn spent_in_period(spending: &[Spending], now_unix_secs: i64) -> Amount {
    let start = now_unix_secs.saturating_sub(BUDGET_PERIOD_SECS);
    let recent = spending.iter().filter(|entry| entry.at_unix_secs > start);
    let amounts_sat = recent.map(|entry| entry.amount.to_sat());
    Amount::from_sat(amounts_sat.fold(0, u64::saturating_add))
}

/// What a challenge to `roster_size` members can cost: their stipends, and as much again for fees.
pub fn fee_reserve_needed(ledger: &Ledger, roster_size: usize) -> Amount {
    let stipend = ledger.stipend(ledger.height()).unwrap_or_default();
    Amount::from_sat(stipend.to_sat().saturating_mul(2 * roster_size as u64))
}
