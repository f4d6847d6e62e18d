//! A running node as its API and its probes see it, whichever role it has.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use bitcoin::OutPoint;
use covenant_finality::timestamping::Term;
use covenant_finality::{Place, Registry};
use covenant_protocol::PublicKey;

use super::collector::{Collector, Tracked};
use super::finality::{FinalityNode, FinalityState};
use super::problem::{ProblemKey, Sources};
use crate::NodeConfig;
use crate::api::{BondReport, NodeStatus, Progress, ValidatorStatus};
use crate::health::Assessment;

/// What a node does with all that it collects.
pub(super) enum NodeRole {
    Finality(Arc<FinalityNode>),
    /// A watchtower's tasks keep their state to themselves, so the API shows only what it has
    /// collected.
    Watchtower,
}

/// A collector and its role.
pub(super) struct RunningNode {
    pub(super) collector: Arc<Collector>,
    pub(super) role: NodeRole,
    pub(super) started: Instant,
    sources: Sources,
}

impl RunningNode {
    pub(super) fn new(collector: Arc<Collector>, role: NodeRole, config: &NodeConfig) -> Arc<Self> {
        let watchtower = config.watchtower.as_ref();
        let sources = Sources {
            peers: config.peers.len(),
            coordinators: watchtower.map_or(0, |section| section.coordinators.len()),
            is_watchtower: watchtower.is_some(),
        };
        Arc::new(Self {
            collector,
            role,
            started: Instant::now(),
            sources,
        })
    }

    pub(super) fn assess(&self) -> Assessment {
        let is_reading = !self.collector.state.borrow().has_tried_all_sources();
        let starting =
            is_reading.then_some("it is still reading Bitcoin, its packages and its peers");
        let problems = &self.collector.problems;
        problems.assess(starting, |problems| self.sources.obstacle(problems))
    }

    /// How far finality has come. A watchtower finalises nothing.
    pub(super) fn finality(&self) -> Option<FinalityState> {
        match &self.role {
            NodeRole::Finality(node) => Some(node.state()),
            NodeRole::Watchtower => None,
        }
    }

    pub(super) fn status(&self) -> NodeStatus {
        // One copy, so that the stakes are those of the height that is reported with them.
        let finality = self.finality();
        let finality = finality.as_ref();
        let consumer = &self.collector.consumer;
        let state = self.collector.state.borrow();
        let stakes = &state.stakes_in(finality.and_then(FinalityState::term)).0;
        let keys: BTreeSet<_> = stakes.keys().chain(state.exposed.keys()).copied().collect();
        let describe = |key| ValidatorStatus {
            key,
            names: consumer.names(key),
            stake_sat: stakes.get(&key).copied().unwrap_or(0),
            exposed_by: state.exposed.get(&key).cloned(),
        };
        NodeStatus {
            chain_id: consumer.chain_id.clone(),
            feed: self.collector.feed.id.clone(),
            progress: Progress {
                bitcoin_height: state.registry().height(),
                next_height: finality.map(|finality| finality.next_height),
            },
            latest: finality.and_then(|finality| finality.latest),
            stake_sat: stakes.values().sum(),
            validators: keys.into_iter().map(describe).collect(),
            halted: finality.and_then(|finality| finality.halted.clone()),
            timestamps: finality.and_then(FinalityState::standing),
            unwritable: self.collector.problems.has(&ProblemKey::Database),
        }
    }

    /// Reports on each bond of `validator`.
    pub(super) fn bonds(&self, validator: PublicKey) -> Vec<BondReport> {
        let finality = self.finality();
        let term = finality.as_ref().and_then(FinalityState::term);
        let state = self.collector.state.borrow();
        state
            .bonds()
            .values()
            .filter(|bond| bond.holding.validator == validator)
            .map(|bond| report(bond, term, state.registry()))
            .collect()
    }

    /// Reports on one bond, if the node holds its package.
    pub(super) fn bond(&self, outpoint: OutPoint) -> Option<BondReport> {
        let finality = self.finality();
        let term = finality.as_ref().and_then(FinalityState::term);
        let state = self.collector.state.borrow();
        let bond = state.bonds().get(&outpoint)?;
        Some(report(bond, term, state.registry()))
    }
}

fn report(bond: &Tracked, term: Option<&Term>, registry: &Registry) -> BondReport {
    let holding = &bond.holding;
    let place = holding.place(registry);
    let counts = match term {
        Some(term) => term.holds(holding.outpoint),
        None => holding.counts(registry, registry.height()),
    };
    // A reorg may have undone the spend that was looked into.
    let ending = match (place, bond.ended) {
        (Place::Ended { txid, .. }, Some((examined, ending))) if txid == examined => Some(ending),
        _ => None,
    };
    BondReport {
        outpoint: holding.outpoint,
        validator: holding.validator,
        burn_sat: holding.burn_sat,
        counts,
        place,
        ending,
    }
}
