//! A running signer's readiness and metrics.

use covenant_protocol::Refusal;
use covenant_protocol::wire::Role;
use covenant_service::{Metrics, Probe, not_ready};

use crate::Health;
use crate::problem::why_not_ready;
use crate::state::SharedState;
use crate::status::SelfReport;

impl Probe for SharedState {
    fn readiness(&self) -> Result<(), Refusal> {
        let role = self.acting().role();
        not_ready(why_not_ready(
            &self.problems(),
            self.coordinators.len(),
            role,
        ))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let SelfReport { health, problems } = self.describe();
        metrics.common(*self.chain_gauges.borrow(), problems.len());
        metrics.add(&self.refusals);
        metrics.add(&self.releases);
        metrics.add(&self.rounds);
        measure_roles(&health, metrics);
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

fn measure_roles(health: &Health, metrics: &mut Metrics) {
    let roles = [Role::Primary, Role::Standby];
    metrics.gauges(
        "signer_role",
        "Whether the signer acts in this role.",
        "role",
        roles.map(|role| (role.as_str(), u64::from(health.role == Some(role)))),
    );
    // Without any coordinator's list the number is unknown, and so is left out.
    let live = roles.into_iter().filter_map(|role| {
        let lists = health.signers.values();
        let counts = lists.map(|list| list.iter().filter(|signer| signer.role == role).count());
        Some((role.as_str(), counts.max()? as u64))
    });
    metrics.gauges(
        "live_signers",
        "The member's signers in this role, at the coordinator that lists the most.",
        "role",
        live,
    );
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
