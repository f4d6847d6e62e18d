//! The limits on every fee that a person pays: a highest rate, and a share of the amount.

use std::fmt;

use bitcoin::{Amount, FeeRate, Weight};
use covenant_chain::fees::{self, FeeRates, Paid};

use super::input::MAX_FEE_RATE;
use super::warning::Warning;

/// A fee above this share of the amount needs consent.
const MAX_SHARE_PERCENT: u64 = 5;

/// A fee is set before the signatures' sizes are known. One that was meant to pay the highest rate
/// may therefore exceed it by this much.
const RATE_TOLERANCE_PERCENT: u64 = 2;

/// How soon a transaction should confirm.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Urgency {
    /// In the next two blocks.
    NextBlocks,
    /// Within six blocks.
    WithinHour,
}

impl Urgency {
    /// The confirmation target of the fee estimate.
    pub(crate) fn target_blocks(self) -> u32 {
        match self {
            Self::NextBlocks => 2,
            Self::WithinHour => 6,
        }
    }
}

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

/// What decided a rate that nobody typed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RateSource {
    /// The node's fee estimate.
    Estimate,
    /// The least that the node's mempool accepts.
    MempoolMinimum,
    /// What the latest blocks paid.
    RecentBlocks,
    /// The rate that every node relays, for want of anything better.
    Floor,
}

impl fmt::Display for RateSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Estimate => "the node's fee estimate",
            Self::MempoolMinimum => "the least that the node's mempool accepts",
            Self::RecentBlocks => "what recent blocks paid",
            Self::Floor => "the usual minimum",
        })
    }
}

/// The rate that a node's view of the market gives, within the limit of typed rates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MarketRate {
    pub(crate) rate: FeeRate,
    pub(crate) warning: Option<NoEstimate>,
}

impl MarketRate {
    pub(crate) fn new(rates: &FeeRates) -> Result<Self, FeeError> {
        let rate = rates.market();
        let origin = if rates.estimate == Some(rate) {
            RateSource::Estimate
        } else if rates.recent == Some(rate) {
            RateSource::RecentBlocks
        } else if rates.mempool_minimum == rate {
            RateSource::MempoolMinimum
        } else {
            RateSource::Floor
        };
        if rate > MAX_FEE_RATE {
            return Err(FeeError::WildRate { rate, origin });
        }
        let is_missing = rates.estimate.is_none();
        let warning = is_missing.then_some(NoEstimate { rate, origin });
        Ok(Self { rate, warning })
    }
}

/// The node has no fee estimate, so another rate stands in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct NoEstimate {
    rate: FeeRate,
    origin: RateSource,
}

impl fmt::Display for NoEstimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "The node has no fee estimate, so this uses {}, which is {}. \
             That may be too little to confirm soon; choose a rate with --fee-rate.",
            ShownRate(self.rate),
            self.origin
        )
    }
}

impl Warning for NoEstimate {
    fn tag(&self) -> &'static str {
        "no-fee-estimate"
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

fn share_excess(fee: Amount, amount: Amount) -> Option<Excess> {
    let share = amount.min(Amount::MAX_MONEY) * MAX_SHARE_PERCENT / 100;
    (fee > share).then_some(Excess::Share(amount))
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

    fn rate(sat_per_vbyte: u32) -> FeeRate {
        FeeRate::from_sat_per_vb_u32(sat_per_vbyte)
    }

    /// A node without an estimate, whose mempool is empty and takes 0.1 sat/vB.
    fn quiet_node() -> FeeRates {
        FeeRates {
            estimate: None,
            mempool_minimum: FeeRate::from_sat_per_kwu(25),
            mempool_vbytes: 0,
            incremental: rate(1),
            recent: None,
        }
    }

    fn objection(max_fee: Option<u64>, fee: u64, vbytes: u64, amount: u64) -> Option<String> {
        let limit = FeeLimit::new(max_fee.map(Amount::from_sat));
        let weight = Weight::from_vb(vbytes);
        let high = limit.excess(Amount::from_sat(fee), weight, Amount::from_sat(amount))?;
        Some(FeeError::NoConsent(high).to_string())
    }

    #[test]
    fn a_rate_that_could_not_be_typed_is_refused_whatever_its_source() {
        let with_each_source = |rate| {
            let mut nodes = [quiet_node(); 3];
            nodes[0].estimate = Some(rate);
            nodes[1].mempool_minimum = rate;
            nodes[2].recent = Some(rate);
            nodes.map(|node| MarketRate::new(&node))
        };
        for market in with_each_source(rate(5_000)) {
            assert_eq!(market.unwrap().rate, rate(5_000));
        }
        let sources = ["fee estimate", "mempool accepts", "recent blocks paid"];
        for (market, source) in with_each_source(rate(5_001)).into_iter().zip(sources) {
            let refusal = market.unwrap_err().to_string();
            assert!(refusal.contains(&format!("{source} is 5001 sat/vB")));
            assert!(refusal.contains("--fee-rate"));
        }
    }

    #[test]
    fn only_a_missing_estimate_is_warned_of_and_the_warning_names_the_rate_used() {
        let warning = |node| Some(MarketRate::new(&node).unwrap().warning?.to_string());
        let mut node = quiet_node();
        assert!(warning(node).unwrap().contains("uses 1 sat/vB"));
        node.recent = Some(rate(12));
        assert!(warning(node).unwrap().contains("uses 12 sat/vB"));
        node.estimate = Some(rate(3));
        assert_eq!(warning(node), None);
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
    fn a_typed_rate_is_shown_as_it_was_typed() {
        for typed in ["0.1", "0.11", "1", "1.5", "10", "12.25", "100", "5000"] {
            let shown = ShownRate(input::fee_rate(typed).unwrap());
            assert_eq!(shown.to_string(), format!("{typed} sat/vB"));
        }
    }
}
