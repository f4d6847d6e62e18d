//! The limits on every fee that a person pays: a highest rate, and a share of the amount.

use std::fmt;

use bitcoin::{Amount, FeeRate, Weight};
use covenant_chain::fees::{self, Paid};

use super::fee_rate::RateSource;
use super::input::MAX_FEE_RATE;

/// A fee above this share of the amount needs consent.
const MAX_SHARE_PERCENT: u64 = 5;

/// A fee is set before the signatures' sizes are known. One that was meant to pay the highest rate
/// may therefore exceed it by this much.
const RATE_TOLERANCE_PERCENT: u64 = 2;

/// However large the stake, a challenge spends no more than this without `--budget`.
const MAX_DEFAULT_BUDGET: Amount = Amount::from_sat(1_000_000);

/// Displays a fee rate in sat/vB, with the two decimals that `--fee-rate` takes, if it has any.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ShownRate(pub FeeRate);

impl fmt::Display for ShownRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // 1,000 weight units are 2.5 times 100 vB.
        let hundredths = self.0.to_sat_per_kwu().saturating_mul(2) / 5;
        let number = format!("{}.{:02}", hundredths / 100, hundredths % 100);
        let number = number.trim_end_matches('0').trim_end_matches('.');
        write!(f, "{number} sat/vB")
    }
}

/// The most that a person pays in one fee without being asked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FeeLimit {
    max_fee: Option<Amount>,
}

impl FeeLimit {
    /// The limit that `--max-fee` states. Without one, it is 5% of the amount and 5,000 sat/vB.
    pub fn new(max_fee: Option<Amount>) -> Self {
        Self { max_fee }
    }

    /// The most to spend on the challenges for a bond of `stake`. A budget that was `given` is
    /// consent to that much.
    pub fn challenge_budget(&self, given: Option<Amount>, stake: Amount) -> Amount {
        let limit = self.max_fee.unwrap_or(share_of(stake));
        given.unwrap_or(limit.min(MAX_DEFAULT_BUDGET))
    }

    /// How `fee` exceeds the limit, if it does. `amount` is what the transaction moves, and
    /// `weight` the size that the fee pays for, where that is known.
    pub(crate) fn excess(
        &self,
        fee: Amount,
        weight: Option<Weight>,
        amount: Amount,
    ) -> Option<HighFee> {
        let excess = match self.max_fee {
            Some(max_fee) => (fee > max_fee).then_some(Excess::MaxFee(max_fee)),
            None => rate_excess(fee, weight).or(share_excess(fee, amount)),
        };
        excess.map(|excess| HighFee {
            subject: "the fee",
            fee,
            excess,
        })
    }
}

fn rate_excess(fee: Amount, weight: Option<Weight>) -> Option<Excess> {
    let weight = weight?;
    let highest = fees::fee(MAX_FEE_RATE, weight);
    let tolerated = highest + highest * RATE_TOLERANCE_PERCENT / 100;
    (fee > tolerated).then(|| Excess::Rate(Paid { fee, weight }.rate()))
}

fn share_of(amount: Amount) -> Amount {
    amount.min(Amount::MAX_MONEY) * MAX_SHARE_PERCENT / 100
}

fn share_excess(fee: Amount, amount: Amount) -> Option<Excess> {
    (fee > share_of(amount)).then_some(Excess::Share(amount))
}

/// The limit that a fee is above.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Excess {
    /// This `--max-fee`.
    MaxFee(Amount),
    /// The highest rate. This is the rate that the fee comes to.
    Rate(FeeRate),
    /// The share of this amount.
    Share(Amount),
}

/// A fee that needs consent. It displays as a clause that says why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HighFee {
    subject: &'static str,
    fee: Amount,
    excess: Excess,
}

impl HighFee {
    /// Names the fee otherwise than as "the fee".
    pub(crate) fn called(self, subject: &'static str) -> Self {
        Self { subject, ..self }
    }
}

impl fmt::Display for HighFee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {} sat, ", self.subject, self.fee.to_sat())?;
        match self.excess {
            Excess::MaxFee(max_fee) => {
                write!(f, "above your --max-fee of {} sat", max_fee.to_sat())
            }
            Excess::Rate(rate) => write!(
                f,
                "which is {}, above the limit of {}",
                ShownRate(rate),
                ShownRate(MAX_FEE_RATE)
            ),
            Excess::Share(amount) => write!(
                f,
                "more than {MAX_SHARE_PERCENT}% of the amount, {} sat",
                amount.to_sat()
            ),
        }
    }
}

/// Why a fee is not paid.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FeeError {
    /// The node suggests a rate that nobody could have typed.
    #[error(
        "{origin} is {}, above the limit of {}; check the node, or choose a rate with --fee-rate",
        ShownRate(*.rate),
        ShownRate(MAX_FEE_RATE)
    )]
    WildRate {
        /// The rate.
        rate: FeeRate,
        /// Where it comes from.
        origin: RateSource,
    },
    /// The fee needs a consent that was not given.
    #[error(
        "{0}. Choose a lower fee, or to pay this one, run the command again with --max-fee {sat}sat",
        sat = .0.fee.to_sat()
    )]
    NoConsent(HighFee),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::input;

    fn objection(max_fee: Option<u64>, fee: u64, vbytes: u64, amount: u64) -> Option<String> {
        let limit = FeeLimit::new(max_fee.map(Amount::from_sat));
        let weight = Weight::from_vb(vbytes);
        let high = limit.excess(Amount::from_sat(fee), weight, Amount::from_sat(amount))?;
        Some(FeeError::NoConsent(high).to_string())
    }

    #[test]
    fn a_fee_above_a_twentieth_of_the_amount_needs_consent() {
        assert_eq!(objection(None, 5_000, 200, 100_000), None);
        let refusal = objection(None, 5_001, 200, 100_000).unwrap();
        assert!(refusal.contains("more than 5%"));
        assert!(refusal.ends_with("--max-fee 5001sat"));
    }

    #[test]
    fn a_fee_above_the_highest_rate_needs_consent_however_large_the_amount() {
        assert_eq!(objection(None, 1_005_000, 200, u64::MAX), None);
        let refusal = objection(None, 1_800_000, 200, u64::MAX).unwrap();
        assert!(refusal.contains("9000 sat/vB"));
    }

    #[test]
    fn a_stated_limit_takes_the_place_of_the_default_in_both_directions() {
        assert_eq!(objection(Some(1_800_000), 1_800_000, 200, 100_000), None);
        let refusal = objection(Some(999), 1_000, 200, 100_000_000).unwrap();
        assert!(refusal.contains("your --max-fee of 999 sat"));
    }

    #[test]
    fn a_challenge_spends_no_more_than_the_limit_unless_a_budget_is_given() {
        let budget = |max_fee: Option<u64>, given: Option<u64>, stake| {
            let limit = FeeLimit::new(max_fee.map(Amount::from_sat));
            let given = given.map(Amount::from_sat);
            limit
                .challenge_budget(given, Amount::from_sat(stake))
                .to_sat()
        };
        assert_eq!(budget(None, None, 1_000_000), 50_000);
        assert_eq!(budget(None, None, 100_000_000), 1_000_000);
        assert_eq!(budget(Some(80_000), None, 1_000_000), 80_000);
        assert_eq!(budget(None, Some(2_000_000), 1_000_000), 2_000_000);
    }

    #[test]
    fn a_typed_rate_is_shown_as_it_was_typed() {
        for typed in ["0.1", "0.11", "1", "1.5", "10", "12.25", "100", "5000"] {
            let shown = ShownRate(input::fee_rate(typed).unwrap());
            assert_eq!(shown.to_string(), format!("{typed} sat/vB"));
        }
    }
}
