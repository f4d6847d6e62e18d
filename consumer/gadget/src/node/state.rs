//! What a node knows at this moment, in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bitcoin::{OutPoint, Txid};
use covenant_chain::Coin;
use covenant_finality::timestamping::{Standing, Term};
use covenant_finality::{ConsumerHeight, Ending, Holding, Place, Registry, Stakes};
use covenant_protocol::{Committee, CommitteeId, Height, PublicKey};
use covenant_store::StoreError;
use serde::{Deserialize, Serialize};

use super::feed::Feed;
use super::finals;
use crate::api::{BondReport, Final, NodeStatus, Progress, ValidatorStatus};
use crate::{GadgetError, NodeConfig, notes};

/// For how long stake is counted from the last block that was read, while the Bitcoin node is away.
const GRACE: Duration = Duration::from_secs(30 * 60);

/// A bond whose package is in the feed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tracked {
    #[serde(flatten)]
    pub(super) holding: Holding,
    pub(super) committee: CommitteeId,
    /// The last spend that has been looked into.
    pub(super) ended: Option<(Txid, Ending)>,
}

pub(super) struct State {
    registry: Arc<Registry>,
    bonds: BTreeMap<OutPoint, Tracked>,
    validators: BTreeSet<PublicKey>,
    /// Follows from the fields above.
    stakes: OnceLock<Stakes>,
    /// When the registry was last known to be at the tip.
    pub(super) synced_at: Option<Instant>,
    pub(super) coins: Vec<Coin>,
    /// The validators whose keys are public, and why.
    pub(super) exposed: BTreeMap<PublicKey, String>,
    /// The number of the feed's last item.
    pub(super) last_number: u64,
    /// How many of the folder and the peers have not been tried once. Until then the stake is not all known.
    pub(super) untried: usize,
    /// `None` for a watchtower.
    pub(super) next_height: Option<ConsumerHeight>,
    pub(super) latest: Option<Final>,
    pub(super) halted: Option<String>,
    /// The rest is known only to a finality node of a chain with timestamps.
    pub(super) standing: Option<Standing>,
    /// The validators of the next block.
    pub(super) term: Option<Arc<Term>>,
    /// The periods' last blocks that lack a timestamp, with their deadlines.
    pub(super) due: Vec<(ConsumerHeight, Height)>,
    /// Votes above this are read again after a restart.
    pub(super) anchor_height: Option<ConsumerHeight>,
}

impl State {
    pub(super) async fn load(
        feed: &Feed,
        config: &NodeConfig,
        registry: Arc<Registry>,
    ) -> Result<Self, StoreError> {
        let latest = finals::latest(&feed.db).await?;
        let first = registry.consumer().first_height;
        let next_height = config.finality.as_ref().map(|section| {
            latest.map_or(section.from_height.unwrap_or(first).max(first), |latest| {
                latest.height.next()
            })
        });
        let anchor_height = next_height
            .and(registry.consumer().timestamps.as_ref())
            .map(|_| ConsumerHeight(0));
        let mut state = Self {
            standing: None,
            term: None,
            due: Vec::new(),
            anchor_height,
            registry,
            bonds: BTreeMap::new(),
            validators: BTreeSet::new(),
            stakes: OnceLock::new(),
            synced_at: None,
            coins: Vec::new(),
            exposed: feed.exposed().await?,
            last_number: feed.last_number().await?,
            untried: 1 + config.peers.len(),
            next_height,
            latest,
            halted: notes::read(&feed.db, "halted").await?,
        };
        feed.bonds()
            .await?
            .into_iter()
            .for_each(|bond| state.set_bond(bond));
        Ok(state)
    }

    pub(super) fn registry(&self) -> &Arc<Registry> {
        &self.registry
    }

    pub(super) fn set_registry(&mut self, registry: Arc<Registry>) {
        (self.registry, self.stakes) = (registry, OnceLock::new());
    }

    pub(super) fn bonds(&self) -> &BTreeMap<OutPoint, Tracked> {
        &self.bonds
    }

    pub(super) fn set_bond(&mut self, bond: Tracked) {
        self.validators.insert(bond.holding.validator);
        self.bonds.insert(bond.holding.outpoint, bond);
        self.stakes.take();
    }

    /// A committee may have been retired since its bonds were verified.
    pub(super) fn retire(&mut self, committee: &Committee) {
        for bond in self
            .bonds
            .values_mut()
            .filter(|bond| bond.committee == committee.id())
        {
            bond.holding.fund_by = bond
                .holding
                .fund_by
                .into_iter()
                .chain(committee.end_height())
                .min();
        }
        self.stakes.take();
    }

    /// Whether `key` has, or had, a bond here.
    pub(super) fn knows(&self, key: PublicKey) -> bool {
        self.validators.contains(&key)
    }

    pub(super) fn stakes(&self) -> &Stakes {
        if let Some(term) = &self.term {
            return &term.stakes;
        }

        self.stakes.get_or_init(|| {
            Stakes::of(
                self.bonds.values().map(|bond| &bond.holding),
                &self.registry,
                self.registry.height(),
            )
        })
    }

    pub(super) fn sees_bitcoin(&self) -> bool {
        self.synced_at.is_some_and(|at| at.elapsed() < GRACE)
    }

    pub(super) fn check_sees_bitcoin(&self) -> Result<(), GadgetError> {
        if self.synced_at.is_some() && !self.sees_bitcoin() {
            return Err(GadgetError::Stuck(
                "not while Bitcoin cannot be read, since the stake may have left".into(),
            ));
        }
        Ok(())
    }

    pub(super) fn needs_votes_from(&self) -> Option<ConsumerHeight> {
        self.anchor_height.or(self.next_height)
    }

    pub(super) fn progress(&self) -> Progress {
        Progress {
            bitcoin_height: self.registry.height(),
            next_height: self.next_height,
        }
    }

    /// The bonds of exposed validators that are not burned yet, with the tip at which each can be withdrawn.
    pub(super) fn slashable(&self) -> impl Iterator<Item = (&Holding, Place, Height)> {
        let holdings = self
            .bonds
            .values()
            .map(|bond| &bond.holding)
            .filter(|holding| self.exposed.contains_key(&holding.validator));
        holdings.filter_map(|holding| {
            let place = holding.place(&self.registry);
            Some((holding, place, holding.free_at(place)?))
        })
    }

    pub(super) fn report(&self, Tracked { holding, ended, .. }: &Tracked) -> BondReport {
        let place = holding.place(&self.registry);
        let is_current = |(spend, _): &(Txid, Ending)| matches!(place, Place::Ended { txid, .. } if txid == *spend);
        BondReport {
            outpoint: holding.outpoint,
            validator: holding.validator,
            burn_sat: holding.burn_sat,
            place,
            counts: self.term.as_ref().map_or_else(
                || holding.counts(&self.registry, self.registry.height()),
                |term| term.holds(holding.outpoint),
            ),
            ending: ended.filter(is_current).map(|(_, ending)| ending),
        }
    }

    pub(super) fn status(&self, feed: &Feed) -> NodeStatus {
        let consumer = self.registry.consumer();
        let stakes = &self.stakes().0;
        let keys: BTreeSet<_> = stakes.keys().chain(self.exposed.keys()).copied().collect();
        let describe = |key| ValidatorStatus {
            key,
            names: consumer.names(key),
            stake_sat: stakes.get(&key).copied().unwrap_or(0),
            exposed_by: self.exposed.get(&key).cloned(),
        };
        NodeStatus {
            chain_id: consumer.chain_id.clone(),
            feed: feed.id.clone(),
            progress: self.progress(),
            latest: self.latest,
            stake_sat: stakes.values().sum(),
            validators: keys.into_iter().map(describe).collect(),
            halted: self.halted.clone(),
            timestamps: self.standing,
        }
    }
}
