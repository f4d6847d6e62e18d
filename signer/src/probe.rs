//! A running signer's readiness and metrics.

use covenant_protocol::Refusal;
use covenant_service::{Metrics, Probe, not_ready};

use crate::Health;
use crate::state::SharedState;

/// The gravest reason why the signer could not do its job, if there is one.
fn why_not_ready(health: &Health) -> Option<String> {
    if let Some(problem) = health
        .log_problem
        .as_ref()
        .or(health.fallback_problem.as_ref())
    {
        return Some(problem.clone());
    }
    let Some(chain) = &health.chain else {
        return Some("it has not read Bitcoin yet".to_owned());
    };
    if let Some(suspension) = chain.suspension {
        return Some(suspension.to_string());
    }
    let has_link = health.coordinators.values().any(Option::is_none);
    (!has_link).then(|| "no coordinator is connected".to_owned())
}

impl Probe for SharedState {
    fn readiness(&self) -> Result<(), Refusal> {
        not_ready(why_not_ready(&self.health.borrow()))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let health = self.health.borrow().clone();
        metrics.common(*self.chain_gauges.borrow(), health.problems().len());
        metrics.add(&self.refusals);
        metrics.add(&self.rounds);
        self.measure_secrets(metrics);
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

impl SharedState {
    fn measure_secrets(&self, metrics: &mut Metrics) {
        let by_kind = [
            ("off_chain", *self.off_chain_secrets.borrow()),
            ("on_chain", *self.on_chain_secrets.borrow()),
        ];
        let counts = by_kind.map(|(kind, secrets)| (kind, secrets.count as u64));
        metrics.gauges(
            "secrets_alive",
            "Attempts that hold secrets.",
            "kind",
            counts,
        );
        let ages_seconds = by_kind.map(|(kind, secrets)| {
            let age = secrets.oldest.map(|oldest| oldest.elapsed());
            (kind, age.unwrap_or_default().as_secs())
        });
        metrics.gauges(
            "oldest_secret_seconds",
            "For how long this process has held the oldest.",
            "kind",
            ages_seconds,
        );
    }
}
