//! What a roll call and its answer bid.
//!
//! A roll call is in a hurry, since bonds wait until its window has passed. Its answer is thrifty,
//! since anyone can make a member answer again and again.

use bitcoin::{Amount, FeeRate, ScriptBuf, TxOut};
use covenant_protocol::Height;
use covenant_protocol::fallback::{Carrier, late_blocks};

use super::bid::storable;
use super::job::{Job, Piece};
use crate::fees::{self, Escalation};
use crate::post::Pay;

/// A roll call multiplies its bid by this for each block that it misses. It does not jump to the
/// cap, since any transaction can miss a block by mere timing.
const HURRY_FACTOR: u64 = 4;

/// A roll call of one member has at most 300 vB while it has at most this many inputs.
pub(super) const ROLL_CALL_INPUTS: usize = 2;

/// The length of the script of a `tr(key)` output.
const WALLET_SCRIPT_BYTES: usize = 34;

/// The rate of a roll call that first offered `first`, and has missed `missed_blocks` since.
pub(super) fn hurried(first: FeeRate, missed_blocks: u32) -> FeeRate {
    let factor = HURRY_FACTOR.saturating_pow(missed_blocks);
    // A rate above 1 sat/vB is stored in whole sat/vB.
    storable(first.checked_mul(factor).unwrap_or(FeeRate::MAX))
}

/// The answer to a roll call, with the rate that its pay covers.
#[derive(Debug, Clone, Copy)]
pub(super) struct PaidAnswer {
    called_at: Height,
    deep_at: Height,
    covered: FeeRate,
}

impl PaidAnswer {
    /// The answer `job`, if it has this many `inputs`. Without a `carrier`, the larger is assumed.
    pub(super) fn new(job: &Job, pay: &Pay, inputs: usize, carrier: Option<Carrier>) -> Self {
        let mut scripts = carrier.unwrap_or(Carrier::Pieces).scripts(&job.post.record);
        scripts.push(ScriptBuf::from(vec![0; WALLET_SCRIPT_BYTES]));
        let output = |script_pubkey| TxOut {
            value: Amount::ZERO,
            script_pubkey,
        };
        let outputs: Vec<TxOut> = scripts.into_iter().map(output).collect();
        let vbytes = fees::key_spend_weight(inputs, &outputs).to_vbytes_ceil();
        Self {
            called_at: pay.called_at,
            deep_at: pay.deep_at,
            covered: fees::from_sat_per_vbyte(pay.amount.to_sat() / vbytes),
        }
    }

    /// The highest rate to offer at `tip`: the `configured` cap, or what the pay covers.
    ///
    /// The reserve pays the fee. A miner could offer a huge pay, take it back in a reorg, and mine
    /// the answer alone. So until the pay is deep, only the `market` takes a bid above the cap.
    pub(super) fn cap(self, tip: Height, market: FeeRate, configured: FeeRate) -> FeeRate {
        if tip < self.deep_at {
            return configured.max(self.covered.min(market));
        }
        configured.max(self.covered)
    }

    /// The rate to offer at `tip`. It follows the `market`, and rises beyond that only as far as
    /// the pay covers until the answer is late. It then goes on to the `cap`.
    pub(super) fn target(self, job: &Job, tip: Height, market: FeeRate, cap: FeeRate) -> FeeRate {
        let deadline = job.post.deadline;
        let late_blocks = late_blocks(deadline.since(self.called_at));
        let late_from = deadline.minus(late_blocks);
        let first = job.signed.first();
        let first_rate = first.map_or(market, Piece::rate);
        if tip < late_from {
            let began = first.map_or(tip, |first| first.height);
            let within_pay = Escalation {
                first: first_rate,
                cap: self.covered,
                window_blocks: late_from.since(began),
            };
            return within_pay.rate(tip.since(began)).max(market).min(cap);
        }
        // This goes on from the last offer before the answer was late.
        let beyond_pay = Escalation {
            first: first_rate.max(self.covered),
            cap,
            window_blocks: late_blocks + 1,
        };
        beyond_pay.bid(tip.since(late_from) + 1, market)
    }
}
