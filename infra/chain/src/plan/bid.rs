//! The fee rate that a post offers.

use bitcoin::FeeRate;
use covenant_protocol::Height;
use covenant_protocol::fallback::{Carrier, late_blocks};

use super::job::{Job, Piece};
use super::progress::Progress;
use super::roll_call::{PaidAnswer, hurried};
use crate::fees::{self, Escalation, FeeRates, ONE_SAT_PER_VBYTE};

/// The rates at which the next pieces may be signed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bid {
    /// The rate to pay if coins and budget allow.
    pub(super) target: FeeRate,
    /// A higher rate to pay instead, if the wallet can spare it.
    pub(super) generous: Option<FeeRate>,
    /// The lowest rate that is worth signing for.
    pub(super) least: FeeRate,
    /// The highest rate to pay.
    pub(super) cap: FeeRate,
    /// The rate that miners are thought to take.
    pub(super) market: FeeRate,
    /// The node's incremental relay rate.
    pub(super) incremental: FeeRate,
    /// Whether the post is in the last third of its time.
    is_late: bool,
}

impl Bid {
    /// The confirmation target for which `job` wants the market's rate.
    pub(super) fn target_blocks(job: &Job, progress: &Progress, tip: Height) -> u32 {
        if job.post.record.is_roll_call() {
            return 1;
        }
        // Aiming at half of the time that is left leaves the other half for raising the fee.
        progress.deadline(job).since(tip) / 2
    }

    /// The bid for `job` at `tip`. There is none if what is in the mempool pays enough.
    pub(super) fn new(
        job: &Job,
        progress: &Progress,
        tip: Height,
        rates: FeeRates,
        cap: FeeRate,
        answer: Option<PaidAnswer>,
    ) -> Option<Self> {
        let market = storable(rates.market());
        let cap = answer.map_or(cap, |answer| answer.cap(tip, market, cap));
        let first = job.signed.first();
        let began = first.map_or(tip, |first| first.height);
        let last_block = progress.deadline(job);
        let escalation = Escalation {
            first: first.map_or(market, Piece::rate),
            cap,
            window_blocks: last_block.since(began),
        };
        let elapsed_blocks = tip.since(began);
        let target = match answer {
            Some(answer) => answer.target(job, tip, market, cap),
            None if job.post.record.is_roll_call() => {
                let hurried = hurried(escalation.first, elapsed_blocks);
                escalation.bid(elapsed_blocks, market.max(hurried))
            }
            None => escalation.bid(elapsed_blocks, market),
        };
        // After an outage, a first offer can be the only one. It then has no time to escalate.
        let is_only_offer = first.is_none() && tip.next() == job.post.deadline;
        let least = match progress.payer() {
            Some(replaced) => step_above(replaced.rate(), rates.incremental),
            None => market.min(ONE_SAT_PER_VBYTE),
        };
        // A replacement that had to outbid others may pay far more than it was signed to.
        let is_due = target >= least && !progress.pays(target);
        is_due.then_some(Self {
            target,
            generous: is_only_offer.then_some(cap),
            least,
            cap,
            market,
            incremental: rates.incremental,
            is_late: last_block.since(tip) <= late_blocks(escalation.window_blocks),
        })
    }

    /// Whether `rate` is so high that the post must take the coins for its last bid now.
    pub(super) fn is_near_cap(self, rate: FeeRate) -> bool {
        rate.to_sat_per_kwu() > self.cap.to_sat_per_kwu() / 2
    }

    /// The rate that the post must be able to pay, even if that takes the coin which is kept for
    /// roll calls. Its own deadline is certain, and a roll call brings its pay.
    pub(super) fn essential(self) -> FeeRate {
        if self.generous.is_some() || self.is_late && self.is_near_cap(self.target) {
            return self.cap;
        }
        if self.is_late {
            return self.target;
        }
        self.market.min(self.target)
    }

    /// Raises the bid to what `carrier` needs in order to be relayed.
    pub(super) fn for_carrier(self, carrier: Carrier) -> Self {
        match carrier {
            Carrier::Whole => self,
            // Pieces are for older peers, which relay nothing below 1 sat/vB. A piece that they
            // refuse holds up its descendants, however much the last one pays.
            Carrier::Pieces => Self {
                target: self.target.max(ONE_SAT_PER_VBYTE),
                least: self.least.max(ONE_SAT_PER_VBYTE),
                ..self
            },
        }
    }

    /// The rates below the target that are worth trying, each about 2% below the one before.
    pub(super) fn lower_rates(self) -> impl Iterator<Item = FeeRate> {
        let lower = move |&rate: &FeeRate| {
            let sat_per_vbyte = fees::to_sat_per_vbyte(rate);
            let lowered = fees::from_sat_per_vbyte(sat_per_vbyte - sat_per_vbyte.div_ceil(50));
            (rate > self.least).then_some(lowered.max(self.least))
        };
        std::iter::successors(Some(self.target), lower).skip(1)
    }
}

/// A piece stores its rate in whole sat/vB, so only a rate below 1 sat/vB can keep its fraction.
pub(super) fn storable(rate: FeeRate) -> FeeRate {
    if rate < ONE_SAT_PER_VBYTE {
        return rate;
    }
    fees::from_sat_per_vbyte(fees::to_sat_per_vbyte(rate))
}

/// The lowest rate for which it is worth replacing a piece that pays `rate`.
fn step_above(rate: FeeRate, incremental: FeeRate) -> FeeRate {
    if rate >= ONE_SAT_PER_VBYTE {
        return fees::from_sat_per_vbyte(fees::to_sat_per_vbyte(rate) + 1);
    }
    let step = incremental.to_sat_per_kwu().max(1);
    FeeRate::from_sat_per_kwu(rate.to_sat_per_kwu() + step).min(ONE_SAT_PER_VBYTE)
}
