//! What challenges and roll calls have cost, and what the fee wallet should hold for the next.

use bitcoin::{Amount, TxOut};
use covenant_protocol::fallback::Ledger;

/// How long a post counts against the budget, from the last time that its cost rose.
pub const BUDGET_PERIOD_SECS: i64 = 24 * 60 * 60;

/// One roll call's fees may come to the daily budget divided by this. Without a limit of its own, a
/// roll call that is never mined would leave nothing for a challenge.
const ROLL_CALL_FEES_DIVISOR: u64 = 4;

/// What one challenge or roll call can cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Spending {
    /// When its cost last rose, in seconds since 1970. The budget outlives the process, so it goes
    /// by wall time.
    pub at_unix_secs: i64,
    /// What it pays to members, and the dearest fees that were signed for it.
    pub amount: Amount,
}

/// The sum that counts against the budget at `now_unix_secs`.
pub fn spent_in_period(spending: &[Spending], now_unix_secs: i64) -> Amount {
    let start = now_unix_secs.saturating_sub(BUDGET_PERIOD_SECS);
    let recent = spending.iter().filter(|entry| entry.at_unix_secs > start);
    let amounts_sat = recent.map(|entry| entry.amount.to_sat());
    Amount::from_sat(amounts_sat.fold(0, u64::saturating_add))
}

/// What a new post may cost. Each of `unmined_calls` may still raise its fee, so room for that is
/// held back.
pub(super) fn budget_left(
    daily: Amount,
    spending: &[Spending],
    now_unix_secs: i64,
    unmined_calls: usize,
) -> Amount {
    let spent_sat = spent_in_period(spending, now_unix_secs).to_sat();
    let held_sat = roll_call_fees_sat(daily).saturating_mul(unmined_calls as u64);
    Amount::from_sat(
        daily
            .to_sat()
            .saturating_sub(spent_sat)
            .saturating_sub(held_sat),
    )
}

/// The most that a roll call with these `payments` may cost, if the budget has `left`.
pub(super) fn roll_call_budget(daily: Amount, left: Amount, payments: &[TxOut]) -> Amount {
    let payments_sat = payments.iter().map(|payment| payment.value.to_sat());
    let most_sat = payments_sat.fold(roll_call_fees_sat(daily), u64::saturating_add);
    Amount::from_sat(most_sat).min(left)
}

fn roll_call_fees_sat(daily: Amount) -> u64 {
    daily.to_sat() / ROLL_CALL_FEES_DIVISOR
}

/// What a challenge to `roster_size` members can cost: their stipends, and as much again for fees.
pub fn fee_reserve_needed(ledger: &Ledger, roster_size: usize) -> Amount {
    let stipend = ledger.stipend(ledger.height()).unwrap_or_default();
    Amount::from_sat(stipend.to_sat().saturating_mul(2 * roster_size as u64))
}

/// What a roll call can cost: the pay of as many members as a roster of `roster_size` can spare,
/// and as much again for fees. It is nothing on a format 1 committee.
pub fn roll_call_reserve_needed(ledger: &Ledger, roster_size: usize) -> Amount {
    let min_members = ledger.committee().terms().fallback.min_members;
    let called = roster_size.saturating_sub(min_members.into()).max(1);
    let pay = ledger.roll_call_pay(ledger.height()).unwrap_or_default();
    Amount::from_sat(pay.to_sat().saturating_mul(2 * called as u64))
}
