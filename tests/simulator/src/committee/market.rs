//! The fee market: what miners take, what a mempool keeps, and what a node estimates.

use bitcoin::FeeRate;
use covenant_chain::fees::FeeRates;

use crate::run::Run;

/// A fee rate in sat per 1,000 vB. The simulator does its own arithmetic, apart from the product's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Rate(pub(super) u64);

impl Rate {
    /// A recent Bitcoin Core's default for both the minimum and the incremental relay rate.
    pub(super) const RELAY: Self = Self(100);
    /// No spike goes higher. It is below every poster's cap.
    pub(super) const PEAK: Self = Self::per_vbyte(150);

    pub(super) const fn per_vbyte(sat: u64) -> Self {
        Self(sat * 1_000)
    }

    pub(super) fn fee_sat(self, vbytes: u64) -> u64 {
        (self.0 * vbytes).div_ceil(1_000)
    }

    fn fee_rate(self) -> FeeRate {
        FeeRate::from_sat_per_kwu(self.0.div_ceil(4))
    }
}

pub(super) struct Market {
    /// The price between spikes.
    base: Rate,
    /// The lowest rate that the last block took.
    pub(super) price: Rate,
    /// The lowest rate that the mempool takes.
    pub(super) floor: Rate,
    /// How many more blocks the present spike lasts.
    spike_blocks: u8,
    has_estimates: bool,
}

impl Market {
    pub(super) fn draw(run: &mut Run) -> Self {
        let base = Rate(run.dice.u64(200..3_000));
        Self {
            base,
            price: base,
            floor: Rate::RELAY,
            spike_blocks: 0,
            has_estimates: run.chance(75),
        }
    }

    /// Sets the price of the next block. No estimate sees a spike coming.
    pub(super) fn advance(&mut self, run: &mut Run, spike_percent: u8) {
        if self.spike_blocks > 0 {
            self.spike_blocks -= 1;
        } else if run.strikes("fee spike", spike_percent) {
            self.spike_blocks = run.dice.u8(..6);
            self.price = Rate(run.dice.u64(5_000..=Rate::PEAK.0));
            // Some spikes fill the mempool, which then evicts what pays too little.
            self.floor = if run.chance(30) {
                Rate(self.price.0 / 2)
            } else {
                Rate::RELAY
            };
        } else {
            self.price = self.base;
            self.floor = Rate::RELAY;
        }
    }

    /// Begins a spike that outlasts any challenge's deadline.
    pub(super) fn surge(&mut self, run: &mut Run) {
        self.price = Rate(run.dice.u64(5_000..=Rate::PEAK.0));
        self.spike_blocks = 10;
    }

    /// From the next block on, miners take whatever relays.
    pub(super) fn calm(&mut self) {
        self.base = Rate::RELAY;
        self.spike_blocks = 0;
    }

    /// From the next block on, miners take what pays `price`, and nodes estimate that.
    pub(super) fn hold_at(&mut self, price: Rate) {
        self.base = price;
        self.price = price;
        self.has_estimates = true;
    }

    /// What a node tells a poster whose `recent` blocks paid that rate.
    pub(super) fn fee_rates(&self, recent: Option<FeeRate>) -> FeeRates {
        FeeRates {
            estimate: self.has_estimates.then(|| self.price.fee_rate()),
            mempool_minimum: self.floor.fee_rate(),
            mempool_vbytes: 50_000_000,
            incremental: Rate::RELAY.fee_rate(),
            recent,
        }
    }
}
