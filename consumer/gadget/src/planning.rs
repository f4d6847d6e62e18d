//! Estimates what a chain's timestamps cost, and how long they make unbonding take.

mod outage;

use std::time::Duration;

use bitcoin::{Amount, ScriptBuf, TxOut, Weight};
use covenant_chain::fees::key_spend_weight;
use covenant_finality::timestamping::{Delays, Timestamp};
use covenant_protocol::fallback::{Carrier, Record};
use serde::Serialize;

pub use outage::{Outage, Remedy, RollCallCost};

const BLOCK_SECONDS: u64 = 600;
const YEAR_SECONDS: f64 = 365.0 * 86_400.0;
/// The Bitcoin blocks of 31 days.
const MAX_BLOCKS: u16 = 4_464;
const TAPROOT_SCRIPT_BYTES: usize = 34;

// A system test holds these three sizes against mined transactions.
/// A challenge for a draft with one input and two outputs, in one `OP_RETURN`, without stipends.
const CHALLENGE: Weight = Weight::from_vb_unchecked(358);
/// The output that pays one member's stipend.
const STIPEND: Weight = Weight::from_vb_unchecked(43);
/// One member's two answers, each in one `OP_RETURN`.
const ANSWERS: Weight = Weight::from_vb_unchecked(662);

/// Returns the Bitcoin blocks that `time` takes, rounded up, unless it is zero or over 31 days.
pub fn blocks_in(time: Duration) -> Option<u16> {
    let blocks = u16::try_from(time.as_secs().div_ceil(BLOCK_SECONDS)).ok()?;
    (1..=MAX_BLOCKS).contains(&blocks).then_some(blocks)
}

/// Returns about how many hours `blocks` take, at six to the hour.
pub fn hours(blocks: u32) -> u32 {
    (blocks + 3) / 6
}

/// Returns the delays that a consumer file needs for the `paper`'s. Clients act on confirmed
/// blocks, so for them a transaction arrives only once it is that deep.
pub fn delays_to_configure(paper: Delays) -> Delays {
    Delays {
        inclusion: paper.inclusion + paper.confirmations,
        ..paper
    }
}

/// The chain and the fee market that costs are estimated for.
#[derive(Debug, Clone)]
pub struct Assumptions {
    /// The time between timestamps.
    pub interval: Duration,
    /// The fee rate. It is an average such as 2.01, which a `FeeRate` could not hold exactly.
    pub sat_per_vbyte: f64,
    /// The price of a bitcoin, if costs are wanted in dollars too.
    pub price_usd: Option<f64>,
    /// How many validators there are, all of equal stake.
    pub validators: u16,
    /// The consumer file's `tree_depth`.
    pub tree_depth: u8,
    /// How many members the committee has.
    pub members: u16,
    /// Another size of timestamp to estimate, such as the paper's.
    pub given_size: Option<Weight>,
}

/// The cost of one kind of record on Bitcoin.
#[derive(Debug, Clone, Serialize)]
pub struct Cost {
    /// The kind, in words.
    pub what: &'static str,
    /// The size of its transactions.
    pub vbytes: u64,
    /// The fee for one.
    pub each_sat: u64,
    /// That fee in dollars, to the cent.
    pub each_usd: Option<f64>,
    /// The fees of a year. A fallback has none, since it is not periodic.
    pub yearly_sat: Option<u64>,
    /// Those fees in dollars, to the cent.
    pub yearly_usd: Option<f64>,
}

impl Assumptions {
    /// Returns the costs of each form of timestamp that the chain can use, and of a fallback.
    pub fn costs(&self) -> Vec<Cost> {
        let validators = usize::from(self.validators);
        let quorum = 2 * validators / 3 + 1;
        let compact_bytes = Timestamp::compact_bytes(validators);
        let full_bytes = Timestamp::full_bytes(quorum, self.tree_depth);

        let mut costs = Vec::new();
        if let Some(size) = self.given_size {
            costs.push(self.periodic_cost("timestamp of the given size", size));
        }
        let whole = timestamp_size(Carrier::Whole, compact_bytes);
        costs.push(self.periodic_cost("compact timestamp", whole));
        let pieces = timestamp_size(Carrier::Pieces, compact_bytes);
        costs.push(self.periodic_cost("compact timestamp in pieces", pieces));
        if full_bytes <= Timestamp::MAX_RECORD_BYTES {
            let full = timestamp_size(Carrier::Whole, full_bytes);
            costs.push(self.periodic_cost("full timestamp", full));
        }
        costs.push(self.single_cost("fallback", fallback_size(self.members)));
        costs
    }

    fn single_cost(&self, what: &'static str, size: Weight) -> Cost {
        let fee = self.fee_sat(size);
        Cost {
            what,
            vbytes: size.to_vbytes_ceil(),
            each_sat: whole_sat(fee),
            each_usd: self.usd(fee),
            yearly_sat: None,
            yearly_usd: None,
        }
    }

    fn periodic_cost(&self, what: &'static str, size: Weight) -> Cost {
        let yearly = self.fee_sat(size) * YEAR_SECONDS / self.interval.as_secs_f64();
        Cost {
            yearly_sat: Some(whole_sat(yearly)),
            yearly_usd: self.usd(yearly),
            ..self.single_cost(what, size)
        }
    }

    /// The fee is not rounded, since a year would multiply the error.
    fn fee_sat(&self, size: Weight) -> f64 {
        size.to_vbytes_ceil() as f64 * self.sat_per_vbyte
    }

    fn usd(&self, sat: f64) -> Option<f64> {
        // A bitcoin has 10⁸ satoshis, and a dollar 10² cents.
        let cents = (sat * self.price_usd? / 1e6).round();
        Some(cents / 100.0)
    }
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "the value is whole, and the cast saturates"
)]
fn whole_sat(sat: f64) -> u64 {
    sat.round() as u64
}

/// Returns the size of the transactions that the poster makes of `bytes` of timestamps.
fn timestamp_size(carrier: Carrier, bytes: usize) -> Weight {
    record_size(carrier, &Timestamp::placeholder(bytes))
}

/// Returns the size of the transactions that carry `record`. Each has one input and its change.
fn record_size(carrier: Carrier, record: &Record) -> Weight {
    let output = |script_pubkey| TxOut {
        value: Amount::ZERO,
        script_pubkey,
    };
    let change = output(ScriptBuf::from_bytes(vec![0; TAPROOT_SCRIPT_BYTES]));
    let mut total = Weight::ZERO;
    for script in carrier.scripts(record) {
        let weight = key_spend_weight(1, &[output(script), change.clone()]);
        // Each transaction pays for whole vbytes.
        total += Weight::from_vb_unchecked(weight.to_vbytes_ceil());
    }
    total
}

/// Returns the size of a challenge and of all members' answers.
fn fallback_size(members: u16) -> Weight {
    // Beside the stipends a challenge has two outputs, and from 253 outputs on, their count takes
    // two more bytes.
    let longer_count = Weight::from_vb_unchecked(if members > 250 { 2 } else { 0 });
    CHALLENGE + (STIPEND + ANSWERS) * u64::from(members) + longer_count
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first row of the paper's table.
    fn hourly() -> Assumptions {
        Assumptions {
            interval: Duration::from_secs(3_600),
            sat_per_vbyte: 2.01,
            price_usd: Some(75_825.0),
            validators: 60,
            tree_depth: 16,
            members: 9,
            given_size: Some(Weight::from_vb_unchecked(410)),
        }
    }

    #[test]
    fn a_year_of_timestamps_is_reckoned_from_the_unrounded_fee() {
        let given = &hourly().costs()[0];
        // 410 vB at 2.01 sat/vB are 824.1 sat, and a year has 8,760 hours.
        assert_eq!(given.each_sat, 824);
        assert_eq!(given.yearly_sat, Some(7_219_116));
        assert_eq!(given.yearly_usd, Some(5_473.89));
    }

    #[test]
    fn a_roll_call_pays_at_a_whole_rate_and_never_below_the_floor() {
        let pay_sat = |sat_per_vbyte| {
            let assumptions = Assumptions {
                sat_per_vbyte,
                ..hourly()
            };
            assumptions.roll_call_cost().pay_sat
        };
        // The default rules pay for 600 vB, at 2 sat/vB or more.
        assert_eq!(pay_sat(0.27), 1_200);
        assert_eq!(pay_sat(2.01), 1_800);
        assert_eq!(pay_sat(10.0), 6_000);
    }

    #[test]
    fn a_full_timestamp_that_fits_no_record_is_not_offered() {
        let offers_full = |validators| {
            let assumptions = Assumptions {
                validators,
                ..hourly()
            };
            let costs = assumptions.costs();
            costs.iter().any(|cost| cost.what == "full timestamp")
        };
        // A vote takes 608 bytes, so a record holds 106. That is a quorum of 158 validators.
        assert!(offers_full(158));
        assert!(!offers_full(159));
    }

    #[test]
    fn a_time_is_rounded_up_to_blocks_and_lies_between_a_second_and_31_days() {
        let blocks = |seconds| blocks_in(Duration::from_secs(seconds));
        assert_eq!(blocks(0), None);
        assert_eq!(blocks(1), Some(1));
        assert_eq!(blocks(601), Some(2));
        assert_eq!(blocks(31 * 86_400), Some(4_464));
        assert_eq!(blocks(31 * 86_400 + 1), None);
    }
}
