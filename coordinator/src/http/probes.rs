//! What `/readyz` and `/metrics` say.

use covenant_protocol::Refusal;
use covenant_protocol::api::MemberStatus;
use covenant_service::{Metrics, Probe, not_ready};

use crate::problem::GRAVE_PROBLEMS;
use crate::state::Coordinator;
use crate::{member_metrics, report};

impl Probe for Coordinator {
    fn readiness(&self) -> Result<(), Refusal> {
        self.scheduler.lock().readiness()?;
        let problems = report::problems(self);
        let grave = GRAVE_PROBLEMS
            .iter()
            .find(|(problem, _)| problems.contains_key(&problem.to_string()));
        not_ready(grave.map(|(_, what)| format!("it cannot use {what}")))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let status = self.scheduler.lock().committee_status();
        let is_leading = self.scheduler.lock().is_leading();
        let count = |is_counted: fn(&&MemberStatus) -> bool| {
            status.members.iter().filter(is_counted).count() as u64
        };
        metrics.gauge("members", "Members of the committee.", count(|_| true));
        metrics.gauge(
            "roster_members",
            "Members that are not suspended.",
            count(|member| !member.suspended),
        );
        metrics.gauge(
            "signers_connected",
            "Members whose signer is connected.",
            count(|member| member.connected),
        );
        metrics.gauge(
            "requests_pending",
            "Requests that are not signed yet.",
            status.pending as u64,
        );
        metrics.gauge(
            "leading",
            "Whether this coordinator leads.",
            u64::from(is_leading),
        );

        let meters = &self.meters;
        for (outcome, help) in [
            ("signed", "Off-chain attempts that made a package."),
            ("failed", "Off-chain attempts that failed."),
            (
                "withdrawn",
                "Off-chain attempts that began again, through no member's failure.",
            ),
        ] {
            let attempts = meters.attempts.with_label_values(&[outcome]).get();
            metrics.counter(&format!("attempts_{outcome}_total"), help, attempts);
        }
        metrics.add(&meters.refusals);
        metrics.add(&meters.shortages);
        metrics.add(&meters.faults);
        metrics.add(&meters.rounds);
        metrics.add(&meters.posts);
        metrics.gauge(
            "members_called",
            "Members of the roster with a roll call that they have not answered.",
            self.scheduler.lock().called_members() as u64,
        );
        let now = self.scheduler.now();
        let views = self.scheduler.lock().member_views(now);
        member_metrics::measure(metrics, &self.committee, &views);
        let problems = report::problems(self).len();
        metrics.common(*meters.chain.borrow(), problems);
    }
}
