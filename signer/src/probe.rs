//! A running signer's readiness and metrics.

use std::time::Instant;

use covenant_protocol::Refusal;
use covenant_service::{
    ChainGauges, HistogramVec, IntCounterVec, Metrics, Probe, counters, not_ready, timings,
};
use tokio::sync::watch;

use crate::Health;

/// How many secrets exist, and since when the oldest does.
pub(crate) type Secrets = (usize, Option<Instant>);

/// What the signer's tasks tell each other and the outside.
pub(crate) struct Vitals {
    pub(crate) health: watch::Sender<Health>,
    pub(crate) chain: watch::Sender<ChainGauges>,
    pub(crate) off_chain: watch::Sender<Secrets>,
    pub(crate) on_chain: watch::Sender<Secrets>,
    pub(crate) refusals: IntCounterVec,
    pub(crate) rounds: HistogramVec,
}

impl Vitals {
    pub(crate) fn new(health: Health) -> Self {
        Self {
            health: watch::Sender::new(health),
            chain: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
            off_chain: watch::Sender::default(),
            on_chain: watch::Sender::default(),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            rounds: timings(
                "round_seconds",
                "From a query's arrival at the signer to its durable answer.",
                &["round"],
            ),
        }
    }

    /// Sets one of the health's problems, and logs its beginning and end.
    pub(crate) fn report(
        &self,
        duty: &str,
        field: fn(&mut Health) -> &mut Option<String>,
        problem: Option<String>,
    ) {
        self.health.send_if_modified(|health| {
            let before = std::mem::replace(field(health), problem.clone());
            let changed = before != problem;
            covenant_chain::Trouble::from(before).set(duty, problem);
            changed
        });
    }
}

impl Probe for Vitals {
    fn readiness(&self) -> Result<(), Refusal> {
        let health = self.health.borrow().clone();
        let alone = health
            .coordinators
            .values()
            .all(Option::is_some)
            .then(|| "no coordinator is connected".to_owned());
        let standing = match &health.chain {
            Some(chain) => chain.suspension.map(|suspension| suspension.to_string()),
            None => Some("it has not read Bitcoin yet".to_owned()),
        };
        not_ready(
            health
                .log_problem
                .or(health.fallback_problem)
                .or(standing)
                .or(alone),
        )
    }

    fn measure(&self, metrics: &mut Metrics) {
        let health = self.health.borrow().clone();
        metrics.common(*self.chain.borrow(), health.problems().len());
        metrics.add(&self.refusals);
        metrics.add(&self.rounds);
        let secrets = [
            ("off_chain", *self.off_chain.borrow()),
            ("on_chain", *self.on_chain.borrow()),
        ];
        let ages = secrets
            .map(|(kind, (_, since))| (kind, since.map_or(0, |since| since.elapsed().as_secs())));
        metrics.gauges(
            "secrets_alive",
            "Attempts that hold secrets.",
            "kind",
            secrets.map(|(kind, (count, _))| (kind, count as u64)),
        );
        metrics.gauges(
            "oldest_secret_seconds",
            "For how long this process has held the oldest.",
            "kind",
            ages,
        );
        let links = health
            .coordinators
            .iter()
            .map(|(address, problem)| (address, u64::from(problem.is_none())));
        metrics.gauges(
            "coordinator_connected",
            "Whether the signer is connected.",
            "address",
            links,
        );
        let chain = health.chain.as_ref();
        metrics.gauge(
            "suspended",
            "Whether the member is off the roster.",
            chain.map(|chain| chain.suspension.is_some().into()),
        );
        metrics.gauge(
            "fee_coins_lacking",
            "Coins that the reserve lacks.",
            chain.map(|chain| chain.coins_lacking as u64),
        );
    }
}
