//! The fee rate for a person who has typed none, from what a node says of the market.

use std::fmt;

use bitcoin::FeeRate;
use covenant_chain::fees::FeeRates;

use super::fee_limit::{FeeError, ShownRate};
use super::input::MAX_FEE_RATE;
use super::warning::Warning;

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
        let warning = is_missing.then_some(NoEstimate::Payment(rate, origin));
        Ok(Self { rate, warning })
    }
}

/// The node has no fee estimate, so another rate stands in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoEstimate {
    /// A transaction pays this rate.
    Payment(FeeRate, RateSource),
    /// A challenge begins with this rate.
    Challenge(FeeRate),
}

impl NoEstimate {
    /// The warning for a challenge, whose rate never exceeds `cap`.
    pub(crate) fn for_challenge(rates: &FeeRates, cap: FeeRate) -> Option<Self> {
        let is_missing = rates.estimate.is_none();
        is_missing.then_some(Self::Challenge(rates.market().min(cap)))
    }
}

impl fmt::Display for NoEstimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Payment(rate, origin) => write!(
                f,
                "The node has no fee estimate, so this uses {}, which is {origin}. \
                 That may be too little to confirm soon; choose a rate with --fee-rate.",
                ShownRate(rate),
            ),
            Self::Challenge(rate) => write!(
                f,
                "The node has no fee estimate, so a challenge takes {} for the market's rate. \
                 It raises its fee by itself if blocks pass it by, within --budget.",
                ShownRate(rate),
            ),
        }
    }
}

impl Warning for NoEstimate {
    fn tag(&self) -> &'static str {
        "no-fee-estimate"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
