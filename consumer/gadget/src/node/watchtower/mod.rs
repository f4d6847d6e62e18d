//! The watchtower: it burns the bonds of validators whose keys are public, and can pay for periodic
//! timestamps.

mod coordinators;
pub mod plan;
mod sight;
mod slasher;
mod timestamps;

use std::sync::Arc;
use std::time::Duration;

use covenant_chain::fees::from_sat_per_vbyte;
use covenant_config::BitcoinConfig;
use covenant_daemon::Tasks;
use covenant_protocol::IdentityKey;

use self::coordinators::BondSearch;
use self::plan::SlashPolicy;
use self::slasher::Slasher;
use super::collector::Collector;
use crate::{GadgetError, NodeClient, WatchtowerSection};

/// What a watchtower's tasks own, until they are started.
pub(super) struct Watchtower {
    collector: Arc<Collector>,
    slasher: Slasher,
    search: BondSearch,
    /// The finality node whose periodic timestamps it pays for.
    timestamps_from: Option<NodeClient>,
    poll_interval: Duration,
}

impl Watchtower {
    pub(super) fn new(
        collector: &Arc<Collector>,
        config: &WatchtowerSection,
        wallet: Arc<IdentityKey>,
        bitcoin: &BitcoinConfig,
    ) -> Result<Self, GadgetError> {
        let policy = SlashPolicy {
            within_blocks: config.slash_within_blocks,
            cap: from_sat_per_vbyte(bitcoin.max_sat_per_vbyte.into()),
        };
        let timestamps_from = config.timestamps_from.as_ref().map(NodeClient::new);
        Ok(Self {
            collector: Arc::clone(collector),
            timestamps_from: timestamps_from.transpose()?,
            slasher: Slasher::new(Arc::clone(collector), wallet, policy),
            search: BondSearch::new(Arc::clone(collector), &config.coordinators)?,
            poll_interval: bitcoin.poll_interval,
        })
    }

    /// Starts the tasks that only a watchtower has.
    pub(super) fn start(self, tasks: &Tasks) {
        let poll_interval = self.poll_interval;
        tasks.spawn("slashing", self.slasher.run(poll_interval));
        if self.collector.peers.is_empty() {
            tasks.spawn(
                "listening for votes",
                sight::run(Arc::clone(&self.collector)),
            );
        }
        self.search.spawn_checks(tasks);
        tasks.spawn("asking coordinators", self.search.run(poll_interval));
        if let Some(source) = self.timestamps_from
            && let Some(schedule) = self.collector.consumer.timestamps.clone()
        {
            timestamps::spawn_check(tasks, &self.collector, source.clone());
            let fetching = timestamps::run(self.collector, source, schedule, poll_interval);
            tasks.spawn("fetching timestamps", fetching);
        }
    }
}
