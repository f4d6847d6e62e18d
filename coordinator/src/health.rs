//! What a running coordinator tells of itself: to probes, and in a file for `status`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use covenant_config::{Access, CoordinatorConfig, read_bytes, replace_file};
use covenant_protocol::api::MemberStatus;
use covenant_protocol::{Height, MemberName, Refusal, Tag};
use covenant_service::{
    ChainGauges, HistogramVec, IntCounterVec, Metrics, Probe, counters, not_ready, timings,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::desk::{Desk, View};
use crate::{fallback, sharing};

const PUBLISH_EVERY: Duration = Duration::from_millis(250);
const MAX_FILE_BYTES: u64 = 2 * 1024 * 1024;

/// A running coordinator's view of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// Whether it is the one that runs attempts and spends the fee wallet.
    pub leading: bool,
    /// Who is connected or suspended.
    pub members: Vec<MemberStatus>,
    /// Its node's height, unless that is down or behind.
    pub height: Option<Height>,
    /// The fee wallet's confirmed coins.
    pub reserve_sat: Option<u64>,
    /// What is wrong and what to do, by duty.
    pub problems: BTreeMap<String, String>,
}

/// A file, and not a row, so that it can say that the database is down. The running coordinator holds its lock.
pub(crate) fn file(config: &CoordinatorConfig) -> PathBuf {
    config.chain_index.with_extension("health")
}

pub(crate) fn read(config: &CoordinatorConfig) -> Option<Health> {
    serde_json::from_slice(&read_bytes(&file(config), MAX_FILE_BYTES).ok()?).ok()
}

pub(crate) async fn publish(desk: &Desk) {
    let mut shown = None;
    for turn in (0..240).cycle() {
        if turn == 0 {
            desk.troubles.set("host", covenant_secret::exposure());
        }
        let status = desk.committee_status();
        let leading = desk.view.borrow().term.is_some();
        let members = status.members;
        let height = status.height;
        let reserve_sat = desk.meters.chain.borrow().reserve_sat;
        let now = Health {
            leading,
            members,
            height,
            reserve_sat,
            problems: desk.troubles.all(),
        };
        if shown.as_ref() != Some(&now) {
            let path = file(&desk.config);
            let json = serde_json::json!(now).to_string();
            let written = tokio::task::spawn_blocking(move || {
                replace_file(&path, json.as_bytes(), Access::Private)
            });
            shown = matches!(written.await, Ok(Ok(()))).then_some(now);
        }
        tokio::time::sleep(PUBLISH_EVERY).await;
    }
}

pub(crate) struct Meters {
    pub(crate) attempts: IntCounterVec,
    pub(crate) refusals: IntCounterVec,
    pub(crate) faults: IntCounterVec,
    pub(crate) rounds: HistogramVec,
    pub(crate) chain: watch::Sender<ChainGauges>,
}

impl Default for Meters {
    fn default() -> Self {
        Self {
            attempts: counters(
                "attempts_total",
                "Off-chain attempts, by outcome.",
                "outcome",
            ),
            refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
            faults: counters(
                "faults_total",
                "Attempts that a member made fail.",
                "member",
            ),
            rounds: timings(
                "member_round_seconds",
                "From a round's query to a member's answer.",
                &["round", "member"],
            ),
            chain: watch::Sender::new(ChainGauges {
                synced_at: Some(Instant::now()),
                ..ChainGauges::default()
            }),
        }
    }
}

impl Probe for Desk {
    /// A few absent members leave it ready: only a request that reaches it can start the fallback.
    fn readiness(&self) -> Result<(), Refusal> {
        let View { roster, tip, .. } = self.view.borrow().clone();
        self.committee.check_serving(tip)?;
        self.committee.check_quorum(roster.len())?;
        let missing = self.committee.names(self.links.missing(&roster));
        let waiting = |_| {
            Refusal::new(
                Tag::TooFewMembers,
                format!("not connected: {}", MemberName::list(&missing)),
            )
        };
        self.committee
            .check_quorum(roster.len() - missing.len())
            .map_err(waiting)?;
        // Anyone may ask, so the cause is left to `status`.
        let grave = [
            (sharing::DUTY, "its database"),
            (crate::desk::WRITING, "its database"),
            (fallback::FOLLOWING, "its Bitcoin node"),
        ];
        not_ready(grave.into_iter().find_map(|(duty, what)| {
            self.troubles
                .get(duty)
                .map(|_| format!("it cannot use {what}"))
        }))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let status = self.committee_status();
        let meters = &self.meters;
        let count = |wanted: fn(&MemberStatus) -> bool| {
            status
                .members
                .iter()
                .filter(|member| wanted(member))
                .count() as u64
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
            u64::from(self.view.borrow().term.is_some()),
        );
        for (outcome, help) in [
            ("signed", "Off-chain attempts that made a package."),
            ("failed", "Off-chain attempts that failed."),
        ] {
            metrics.counter(
                &format!("attempts_{outcome}_total"),
                help,
                meters.attempts.with_label_values(&[outcome]).get(),
            );
        }
        metrics.add(&meters.refusals);
        metrics.add(&meters.faults);
        metrics.add(&meters.rounds);
        metrics.common(*meters.chain.borrow(), self.troubles.all().len());
    }
}
