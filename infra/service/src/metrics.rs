//! Metrics in Prometheus's text format. Every name begins with `covenant_`.

use std::time::Instant;

use covenant_protocol::Height;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, TextEncoder,
};

const NAMES: &str = "metric names and labels are constants";
const BUCKETS_SECONDS: [f64; 9] = [0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 3.0, 10.0];

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("covenant")
}

/// Makes counters for a daemon to keep, one for each value of `label`.
pub fn counters(name: &str, help: &str, label: &str) -> IntCounterVec {
    IntCounterVec::new(options(name, help), &[label]).expect(NAMES)
}

/// Makes histograms of seconds for a daemon to keep.
pub fn timings(name: &str, help: &str, labels: &[&str]) -> HistogramVec {
    HistogramVec::new(
        HistogramOpts::from(options(name, help)).buckets(BUCKETS_SECONDS.into()),
        labels,
    )
    .expect(NAMES)
}

/// The metrics about Bitcoin that every daemon has. A value is `None` if it is not known, or does
/// not apply.
#[derive(Debug, Clone, Copy, Default)]
pub struct ChainGauges {
    /// The last block that was read.
    pub height: Option<Height>,
    /// When the daemon was last at its node's tip, or else started.
    pub synced_at: Option<Instant>,
    /// The fee wallet's confirmed coins.
    pub reserve_sat: Option<u64>,
    /// The last block for the most urgent thing that it must get mined.
    pub deadline: Option<Height>,
}

/// The answer to one scrape.
#[derive(Default)]
pub struct Metrics(Registry);

impl Metrics {
    /// Adds metrics that the daemon keeps.
    pub fn add(&mut self, kept: &(impl Collector + Clone + 'static)) {
        self.0.register(Box::new(kept.clone())).expect(NAMES);
    }

    /// Adds a value, unless it is unknown at present.
    pub fn gauge(&mut self, name: &str, help: &str, value: impl Into<Option<u64>>) {
        let gauge = GaugeVec::new(options(name, help), &[]).expect(NAMES);
        if let Some(value) = value.into() {
            gauge.with_label_values::<&str>(&[]).set(value as f64);
        }
        self.add(&gauge);
    }

    /// Adds a value for each value of `label`.
    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        let gauges = GaugeVec::new(options(name, help), &[label]).expect(NAMES);
        for (label_value, value) in values {
            let gauge = gauges.with_label_values(&[label_value.to_string()]);
            gauge.set(value as f64);
        }
        self.add(&gauges);
    }

    /// Adds the gauges that all daemons share.
    pub fn common(&mut self, chain: ChainGauges, problems: usize) {
        let blocks_left = chain
            .deadline
            .zip(chain.height)
            .map(|(deadline, tip)| deadline.since(tip).into());
        let lag_seconds = chain.synced_at.map(|at| at.elapsed().as_secs());
        self.gauge(
            "bitcoin_height",
            "The last Bitcoin block that was read.",
            chain.height.map(|tip| tip.0.into()),
        );
        self.gauge(
            "bitcoin_lag_seconds",
            "The time since the daemon was last at its node's tip.",
            lag_seconds,
        );
        self.gauge(
            "fee_reserve_sat",
            "The fee wallet's confirmed coins.",
            chain.reserve_sat,
        );
        self.gauge(
            "deadline_blocks",
            "Bitcoin blocks left to the daemon's next deadline.",
            blocks_left,
        );
        self.gauge("problems", "Duties that have a problem.", problems as u64);
    }

    /// Adds a count that only rises.
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        let counter = IntCounter::with_opts(options(name, help)).expect(NAMES);
        counter.inc_by(value);
        self.add(&counter);
    }

    pub(crate) fn render(&self) -> String {
        let families: Vec<MetricFamily> = self.0.gather();
        TextEncoder::new().encode_to_string(&families).expect(NAMES)
    }
}
