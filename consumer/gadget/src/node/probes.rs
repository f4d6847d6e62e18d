//! A node's readiness and metrics. Both roles have the same metrics, so that one dashboard serves
//! both.

use covenant_finality::Ending;
use covenant_finality::timestamping::Stop;
use covenant_protocol::{Height, Refusal};
use covenant_service::{ChainGauges, Metrics, Probe, not_ready};

use super::collector::CollectorState;
use super::finality::FinalityState;
use super::role::RunningNode;

impl Probe for RunningNode {
    fn readiness(&self) -> Result<(), Refusal> {
        not_ready(self.assess().obstacle)
    }

    fn measure(&self, metrics: &mut Metrics) {
        let collector = &self.collector;
        let finality = self.finality();
        let finality = finality.as_ref();
        let timestamp_deadline = collector.outbox.deadline();
        let problems = self.assess().problems.len();
        let state = collector.state.borrow();
        let tip = state.registry().height();
        let slash_deadlines = state.slash_deadlines();
        let chain = ChainGauges {
            height: Some(tip),
            // A node that has never read Bitcoin has been behind since it started.
            synced_at: state.synced_at.or(Some(self.started)),
            reserve_sat: Some(state.reserve().to_sat()),
            deadline: slash_deadlines.chain(timestamp_deadline).min(),
        };
        metrics.add(&collector.refusals);
        metrics.common(chain, problems);
        measure_finality(metrics, finality, tip);
        let stakes = state.stakes_in(finality.and_then(FinalityState::term));
        metrics.gauge(
            "stake_sat",
            "All stake that counts.",
            stakes.0.values().sum::<u64>(),
        );
        measure_cheating(metrics, &state);
    }
}

fn measure_finality(metrics: &mut Metrics, finality: Option<&FinalityState>, tip: Height) {
    metrics.gauge(
        "final_height",
        "The latest final consumer height.",
        finality.map(|finality| finality.next_height.minus(1).0),
    );
    metrics.gauge(
        "halted",
        "Whether the node has stopped finalising.",
        u64::from(finality.is_some_and(|finality| finality.halted.is_some())),
    );
    let standing = finality.and_then(FinalityState::standing);
    let stop = standing.and_then(|standing| standing.stop);
    let stopped_by = stop.map(|stop| stop.rule());
    let rules = Stop::RULES.iter().copied();
    metrics.gauges(
        "stopped",
        "Whether this rule of the fork choice holds the node back.",
        "rule",
        rules.map(|rule| (rule, u64::from(stopped_by == Some(rule)))),
    );
    let shown_by = stop.and_then(|stop| stop.bitcoin_height());
    metrics.gauge(
        "stop_bitcoin_height",
        "The Bitcoin block that shows why.",
        shown_by.map(|height| u64::from(height.0)),
    );
    metrics.gauge(
        "timestamped_height",
        "The last consumer height with a confirmed timestamp.",
        standing.map(|standing| standing.timestamped_height.0),
    );
    metrics.gauge(
        "timestamp_deadline_blocks",
        "Bitcoin blocks left for the next period's timestamp.",
        standing.map(|standing| u64::from(standing.deadline.since(tip))),
    );
}

fn measure_cheating(metrics: &mut Metrics, state: &CollectorState) {
    metrics.gauge(
        "validators_exposed",
        "Validators whose private key is public.",
        state.exposed.len() as u64,
    );
    metrics.gauge(
        "bonds_to_slash",
        "Their bonds that are not burned yet.",
        state.slash_deadlines().count() as u64,
    );
    let unexpected = state
        .bonds()
        .values()
        .filter(|bond| matches!(bond.ended, Some((_, Ending::Unexpected))));
    metrics.gauge(
        "unexpected_spends",
        "Bonds that were spent outside their covenant.",
        unexpected.count() as u64,
    );
}
