//! The finality node: it counts the collected votes, and finalises the consumer chain's blocks.
//!
//! The decisions are in [`covenant_finality::rules`]. The tasks here feed those rules and carry out
//! what they return.

mod chooser;
mod error;
mod finaliser;
mod finals;
mod registrar;
mod registrations;
mod state;
mod timestamps;
mod view;

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Tasks;
use covenant_finality::timestamping::Standing;
use covenant_finality::{ConsumerHeight, Proof};
use covenant_store::StoreError;
use tokio::sync::watch;

use self::chooser::Chooser;
use self::error::FinalityError;
use self::finaliser::Finaliser;
pub(super) use self::finals::latest as latest_final;
use self::registrar::Registrar;
pub(super) use self::state::FinalityState;
use super::collector::{self, Collector};
use super::problem::ProblemKey;
use crate::comet::Comet;
use crate::{FinalitySection, GadgetError, health, notes};

/// The note that holds the fork choice's last standing, for `status`.
pub(super) const STANDING_NOTE: &str = "standing";
/// The note that holds why a chain without timestamps has halted.
const HALTED_NOTE: &str = "halted";
/// The pauses after a failure to finalise. The first is short, since votes often outrun their block
/// by a moment.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What a finality node's tasks and its API share.
pub(super) struct FinalityNode {
    collector: Arc<Collector>,
    comet: Comet,
    config: FinalitySection,
    state: watch::Sender<FinalityState>,
    /// The fork choice's standing when the node last stopped.
    stored_standing: Option<Standing>,
}

impl FinalityNode {
    pub(super) async fn open(
        collector: &Arc<Collector>,
        config: &FinalitySection,
    ) -> Result<Arc<Self>, GadgetError> {
        let consumer = &collector.consumer;
        let comet = Comet::new(&config.comet_rpc, &consumer.chain_id)?;
        let state = FinalityState::load(&collector.feed.db, consumer, config).await?;
        // The note only informs `status`, and is written again once the fork choice has run.
        let stored_standing = notes::read(&collector.feed.db, STANDING_NOTE).await;
        let node = Self {
            collector: Arc::clone(collector),
            comet,
            config: config.clone(),
            state: watch::Sender::new(state),
            stored_standing: stored_standing.unwrap_or(None),
        };
        node.share_scope();
        Ok(Arc::new(node))
    }

    /// Starts the tasks that only a finality node has.
    pub(super) fn start(self: &Arc<Self>, tasks: &Tasks) {
        for (source, peer) in self.collector.peers_with_sources() {
            let name = format!("sending to {source}");
            let push = collector::push(Arc::clone(&self.collector), source, peer);
            tasks.spawn(name, push);
        }
        self.collector.problems.await_check(ProblemKey::CometNode);
        tasks.spawn("checking the CometBFT node", Arc::clone(self).check_comet());
        match &self.collector.consumer.timestamps {
            None => tasks.spawn("finalising", Finaliser::run(Arc::clone(self))),
            Some(schedule) => {
                let registrar = Registrar::new(Arc::clone(self), schedule);
                let chooser = Chooser::new(Arc::clone(self), schedule, Arc::clone(&registrar));
                tasks.spawn("registering bonds", registrar.run());
                tasks.spawn("checking timestamps", Arc::clone(self).check_timestamps());
                // The chooser's emergency timestamps go out through the task that follows Bitcoin.
                tasks.spawn_stopping_first("finalising", |stop| chooser.run(stop));
            }
        }
    }

    async fn check_comet(self: Arc<Self>) {
        let finalised = || self.state.borrow().latest.map(|block| block.height);
        let report = |flaw| self.collector.problems.set(ProblemKey::CometNode, flaw);
        health::comet::watch(&self.comet, self.config.max_block_age, finalised, report).await;
    }

    /// The fork choice's standing when it last ran, be that in an earlier process.
    pub(super) fn last_standing(&self) -> Option<Standing> {
        self.state.borrow().standing().or(self.stored_standing)
    }

    /// A copy of the present state.
    pub(super) fn state(&self) -> FinalityState {
        self.state.borrow().clone()
    }

    /// Changes the state. That also wakes every task that watches the collector's state.
    fn update(&self, change: impl FnOnce(&mut FinalityState)) {
        self.state.send_modify(change);
        self.share_scope();
    }

    /// Tells the collector which votes to take and to keep.
    fn share_scope(&self) {
        let scope = self.state.borrow().vote_scope();
        self.collector
            .state
            .send_modify(|state| state.scope = scope);
    }

    /// Nothing is finalised on stake that may have been withdrawn unseen.
    fn check_sees_bitcoin(&self) -> Result<(), FinalityError> {
        if self.collector.state.borrow().has_lost_bitcoin() {
            return Err(FinalityError::BitcoinLost);
        }
        Ok(())
    }

    pub(super) async fn wait_until_final(&self, height: ConsumerHeight) {
        let mut changes = self.state.subscribe();
        _ = changes.wait_for(|state| state.next_height > height).await;
    }

    /// The proof of a final block, with whatever votes are left. They may be too few, once old ones
    /// are deleted.
    pub(super) async fn proof(&self, height: ConsumerHeight) -> Result<Option<Proof>, StoreError> {
        let feed = &self.collector.feed;
        let Some((header, set)) = finals::get(&feed.db, height).await? else {
            return Ok(None);
        };
        let block_hash = header.hash();
        let mut votes = feed.votes_at(height).await?;
        votes.retain(|vote| vote.block_hash == block_hash && set.has_root_of(vote));
        Ok(Some(Proof {
            format: 1,
            chain_id: feed.chain.clone(),
            height,
            block_hash,
            header,
            set_id: set.id(&feed.chain),
            set,
            votes,
        }))
    }
}
