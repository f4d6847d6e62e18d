//! What a collector knows at this moment, in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bitcoin::{Amount, OutPoint};
use covenant_chain::Coin;
use covenant_finality::timestamping::Term;
use covenant_finality::{ConsumerHeight, Holding, Registry, Stakes};
use covenant_protocol::{Committee, Height, PublicKey};
use covenant_store::StoreError;

use super::feed::{Feed, Tracked};
use super::last_tip;
use crate::api::Progress;
use crate::health::peer::Tips;

/// For how long stake is counted from the last block that was read, while the Bitcoin node is away.
const GRACE: Duration = Duration::from_secs(30 * 60);

/// Which votes a collector's role has use for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum VoteScope {
    /// A watchtower compares votes at any height, and needs none of them to stay.
    AnyHeight,
    /// A finality node counts votes height by height.
    Counting {
        /// The lowest height that is not final.
        next_height: ConsumerHeight,
        /// The lowest height whose votes a restart would count, and which therefore must stay.
        keep_from: ConsumerHeight,
    },
}

pub(crate) struct CollectorState {
    registry: Arc<Registry>,
    bonds: BTreeMap<OutPoint, Tracked>,
    /// The validators of `bonds`.
    validators: BTreeSet<PublicKey>,
    /// A cache of the stake at the registry's tip. Every change to `registry` or `bonds` empties
    /// it.
    stakes: OnceLock<Stakes>,
    /// The highest block that has held the funding of one of `bonds`.
    last_funding: Height,
    /// The last block that an earlier process acted on.
    earlier_tip: Option<Height>,
    /// How many of the folder and the peers have not been read once.
    untried_sources: usize,
    /// When the registry was last known to be at Bitcoin's tip.
    pub(crate) synced_at: Option<Instant>,
    /// The fee wallet's coins.
    pub(crate) coins: Vec<Coin>,
    /// The validators whose keys are public, and why.
    pub(crate) exposed: BTreeMap<PublicKey, String>,
    /// The number of the feed's last item.
    pub(crate) last_number: u64,
    /// When the feed last got a vote, or else when the node started.
    pub(crate) last_vote_at: Instant,
    pub(crate) scope: VoteScope,
}

impl CollectorState {
    pub(super) async fn load(
        feed: &Feed,
        registry: Arc<Registry>,
        sources: usize,
    ) -> Result<Self, StoreError> {
        let mut state = Self {
            registry,
            bonds: BTreeMap::new(),
            validators: BTreeSet::new(),
            stakes: OnceLock::new(),
            last_funding: Height(0),
            earlier_tip: last_tip::read(&feed.db).await,
            untried_sources: sources,
            synced_at: None,
            coins: Vec::new(),
            exposed: feed.exposed().await?,
            last_number: feed.last_number().await?,
            last_vote_at: Instant::now(),
            scope: VoteScope::AnyHeight,
        };
        for bond in feed.bonds().await? {
            state.set_bond(bond);
        }
        Ok(state)
    }

    pub(crate) fn registry(&self) -> &Arc<Registry> {
        &self.registry
    }

    pub(super) fn set_registry(&mut self, registry: Arc<Registry>) {
        self.registry = registry;
        self.stakes.take();
    }

    pub(crate) fn bonds(&self) -> &BTreeMap<OutPoint, Tracked> {
        &self.bonds
    }

    pub(super) fn set_bond(&mut self, bond: Tracked) {
        if let Some(funded) = bond.holding.funded {
            self.last_funding = self.last_funding.max(funded.height);
        }
        self.validators.insert(bond.holding.validator);
        self.bonds.insert(bond.holding.outpoint, bond);
        self.stakes.take();
    }

    /// Limits the funding of a committee's bonds to its end height. It may have been retired since
    /// they were verified.
    pub(super) fn apply_end_height(&mut self, committee: &Committee) {
        let Some(end) = committee.end_height() else {
            return;
        };
        for bond in self.bonds.values_mut() {
            if bond.committee == committee.id() {
                let fund_by = bond.holding.fund_by.unwrap_or(end);
                bond.holding.fund_by = Some(fund_by.min(end));
            }
        }
        self.stakes.take();
    }

    /// Whether `key` has, or had, a bond here.
    pub(super) fn knows(&self, key: PublicKey) -> bool {
        self.validators.contains(&key)
    }

    /// The stake at the last Bitcoin block read.
    pub(crate) fn stakes(&self) -> &Stakes {
        self.stakes.get_or_init(|| {
            let holdings = self.bonds.values().map(|bond| &bond.holding);
            Stakes::of(holdings, &self.registry, self.registry.height())
        })
    }

    /// The stake that counts: a period's, if there is one, and otherwise the stake at the last
    /// block read.
    pub(crate) fn stakes_in<'a>(&'a self, term: Option<&'a Term>) -> &'a Stakes {
        match term {
            Some(term) => &term.stakes,
            None => self.stakes(),
        }
    }

    /// Notes that the folder, or one peer, has been read once or has failed to be.
    pub(super) fn mark_source_tried(&mut self) {
        self.untried_sources -= 1;
    }

    /// Until this holds, some of the stake may be unknown, and a quorum would be too easy to reach.
    pub(crate) fn has_tried_all_sources(&self) -> bool {
        self.untried_sources == 0
    }

    /// Whether Bitcoin was read once, but not lately.
    pub(crate) fn has_lost_bitcoin(&self) -> bool {
        self.synced_at.is_some_and(|at| at.elapsed() >= GRACE)
    }

    pub(crate) fn progress(&self) -> Progress {
        let next_height = match self.scope {
            VoteScope::AnyHeight => None,
            VoteScope::Counting { next_height, .. } => Some(next_height),
        };
        Progress {
            bitcoin_height: self.registry.height(),
            next_height,
        }
    }

    /// The last block that an earlier process acted on, until this one has read Bitcoin too.
    pub(super) fn awaited_tip(&self) -> Option<Height> {
        self.earlier_tip.filter(|_| self.synced_at.is_none())
    }

    /// The progress to send with the feed's items. A peer passes over an item for good if it has
    /// as many Bitcoin blocks as this says, so the height must cover whatever backs an item.
    ///
    /// A funding is seen before its block has been read, and a new index begins below the feed.
    pub(super) fn progress_of_feed(&self) -> Progress {
        let mut progress = self.progress();
        let backing = self
            .last_funding
            .max(self.awaited_tip().unwrap_or_default());
        progress.bitcoin_height = progress.bitcoin_height.max(backing);
        progress
    }

    /// The heights to compare with those that a peer claims.
    pub(crate) fn tips(&self) -> Tips {
        let progress = self.progress();
        let tip = self.synced_at.map(|_| progress.bitcoin_height);
        let finalised = progress.next_height.map(|next| next.minus(1));
        Tips::own(self.registry.consumer(), tip, finalised)
    }

    /// The value of the fee wallet.
    pub(crate) fn reserve(&self) -> Amount {
        self.coins.iter().map(|coin| coin.value).sum()
    }

    /// The bonds of the validators whose keys are public, whether or not they have ended.
    pub(crate) fn exposed_bonds(&self) -> impl Iterator<Item = &Holding> {
        let holdings = self.bonds.values().map(|bond| &bond.holding);
        holdings.filter(|holding| self.exposed.contains_key(&holding.validator))
    }

    /// For each of those bonds that can still be slashed, the tip at which its owner can withdraw
    /// it.
    pub(crate) fn slash_deadlines(&self) -> impl Iterator<Item = Height> {
        self.exposed_bonds()
            .filter_map(|holding| holding.free_at(holding.place(&self.registry)))
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::Network;
    use covenant_finality::Consumer;

    use super::*;

    #[test]
    fn a_feed_claims_the_blocks_that_back_its_items_before_they_have_been_read() {
        let consumer = Consumer::new("c-1".parse().unwrap(), Network::Regtest, Height(101));
        let mut state = CollectorState {
            registry: Arc::new(Registry::with_bonds(Arc::new(consumer))),
            bonds: BTreeMap::new(),
            validators: BTreeSet::new(),
            stakes: OnceLock::new(),
            last_funding: Height(105),
            earlier_tip: Some(Height(120)),
            untried_sources: 0,
            synced_at: None,
            coins: Vec::new(),
            exposed: BTreeMap::new(),
            last_number: 0,
            last_vote_at: Instant::now(),
            scope: VoteScope::AnyHeight,
        };
        assert!(state.progress().bitcoin_height < Height(105));
        assert_eq!(state.progress_of_feed().bitcoin_height, Height(120));
        state.synced_at = Some(Instant::now());
        assert_eq!(state.progress_of_feed().bitcoin_height, Height(105));
    }
}
