//! Follows Bitcoin, and finds out what becomes of each bond and what each timestamp reveals.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::{Transaction, Txid};
use covenant_chain::{ChainError, Follower, Poster};
use covenant_daemon::{FollowLoop, compute};
use covenant_finality::timestamping::Sighting;
use covenant_finality::{Ending, Evidence, Holding, Place, Registry};
use covenant_protocol::{BlockRef, Height, Package, Refusal};
use covenant_store::StoreError;
use tokio_util::sync::CancellationToken;

use super::outbox::PostingError;
use super::{Accepted, Collector, Tracked, last_tip};
use crate::GadgetError;
use crate::node::problem::ProblemKey;

pub(super) struct Tracker {
    collector: Arc<Collector>,
    poster: Poster,
    /// The tip and the number of bonds when all bonds were last examined.
    examined_at: Option<(BlockRef, usize)>,
    /// The timestamps that have been compared with the votes in the feed.
    compared: BTreeSet<Sighting>,
}

impl Tracker {
    pub(super) fn new(collector: Arc<Collector>, poster: Poster) -> Self {
        Self {
            collector,
            poster,
            examined_at: None,
            compared: BTreeSet::new(),
        }
    }

    pub(super) async fn run(
        mut self,
        mut follower: Follower<Registry>,
        poll_interval: Duration,
        stop: CancellationToken,
    ) {
        let mut queued = self.collector.outbox.subscribe();
        let mut turns = FollowLoop::new(poll_interval, stop.clone());
        while let Some(synced) = turns.next_or_sooner(&mut follower, queued.changed()).await {
            stop.run_until_cancelled(self.turn(&follower, synced)).await;
            if let Some(problem) = stop.run_until_cancelled(follower.check_index()).await {
                self.collector.problems.set(ProblemKey::ChainIndex, problem);
            }
        }
        follower.close().await;
    }

    async fn turn(&mut self, follower: &Follower<Registry>, synced: Result<BlockRef, ChainError>) {
        let outcome = match synced {
            Ok(tip) => self.take_tip(follower, tip).await,
            Err(error) => Err(error.into()),
        };
        let problems = &self.collector.problems;
        if outcome.is_ok() {
            let outbox = &self.collector.outbox;
            let posted = outbox.drive(&mut self.poster, follower).await;
            let (expired, stuck) = match posted.err() {
                expired @ Some(PostingError::Expired(_)) => (expired, None),
                stuck => (None, stuck),
            };
            problems.set(ProblemKey::ExpiredTimestamp, expired);
            problems.set(ProblemKey::PostingTimestamps, stuck);
        }
        problems.set(ProblemKey::FollowingBitcoin, outcome.err());
    }

    /// Shows the other tasks the blocks up to `tip`, and examines what those blocks did.
    async fn take_tip(
        &mut self,
        follower: &Follower<Registry>,
        tip: BlockRef,
    ) -> Result<(), GadgetError> {
        let collector = Arc::clone(&self.collector);
        let confirmations = collector.consumer.confirmations.into();
        let earlier_tip = collector.state.borrow().awaited_tip();
        if let Some(earlier) = earlier_tip
            && last_tip::lacks_confirmed_block(tip.height, earlier, confirmations)
        {
            return Err(ChainError::Behind(tip.height, earlier).into());
        }

        let now = Some((tip, collector.state.borrow().bonds().len()));
        if self.examined_at == now {
            // Only a task that has stopped for want of Bitcoin needs to be woken.
            collector.state.send_if_modified(|state| {
                let was_lost = state.has_lost_bitcoin();
                state.synced_at = Some(Instant::now());
                was_lost
            });
            return Ok(());
        }

        let registry = follower.ledger();
        let mut bonds = self.bonds_to_examine(registry);
        // This comes before the blocks are shown, so that a funding which a reorg has only moved
        // stays in the stake.
        for bond in &mut bonds {
            if bond.holding.place(registry) == Place::Missing
                && let Some(funded) = collector.funding(bond.holding.outpoint).await?
            {
                bond.holding.funded = Some(funded);
                collector.feed.update_bond(bond).await?;
            }
        }
        collector.state.send_modify(|state| {
            state.set_registry(Arc::clone(registry));
            for bond in &bonds {
                state.set_bond(bond.clone());
            }
            state.synced_at = Some(Instant::now());
            state.coins = follower.wallet().coins().collect();
        });

        for mut bond in bonds {
            if let Place::Ended { txid, height } = bond.holding.place(registry) {
                let ending = self.examine_spend(follower, &bond, txid, height).await?;
                bond.ended = Some((txid, ending));
                collector.feed.update_bond(&bond).await?;
                collector.state.send_modify(|state| state.set_bond(bond));
            }
        }
        self.examine_timestamps(registry).await?;
        self.examined_at = now;
        Ok(())
    }

    /// The bonds whose funding a reorg has undone, and those with a spend that has not been
    /// examined.
    fn bonds_to_examine(&self, registry: &Registry) -> Vec<Tracked> {
        let has_news = |bond: &&Tracked| match bond.holding.place(registry) {
            Place::Missing => true,
            Place::Ended { txid, .. } => bond.ended.is_none_or(|(examined, _)| examined != txid),
            Place::Bonded { .. } | Place::Unbonding { .. } => false,
        };
        let state = self.collector.state.borrow();
        state.bonds().values().filter(has_news).cloned().collect()
    }

    /// Finds out how transaction `txid` in block `height` ended a bond, and takes any key that it
    /// reveals.
    async fn examine_spend(
        &self,
        follower: &Follower<Registry>,
        bond: &Tracked,
        txid: Txid,
        height: Height,
    ) -> Result<Ending, GadgetError> {
        let validator = bond.holding.validator;
        let outpoint = bond.holding.outpoint;
        let package = self.collector.feed.package(outpoint).await?;
        let spend = follower.stored_transaction(height, txid).await?;
        let spend = spend.ok_or(StoreError::Damaged("block"))?;
        let holding = bond.holding.clone();
        let (ending, evidence) = compute(move || read_spend(&holding, package, spend)).await?;
        match ending {
            Ending::Slashed => {
                tracing::info!(%validator, bond = %outpoint, %txid, "slashed in block {height}");
            }
            Ending::Withdrawn => {
                tracing::info!(%validator, bond = %outpoint, %txid, "withdrawn in block {height}");
            }
            Ending::Unexpected => tracing::error!(
                %validator, bond = %outpoint, %txid,
                "spent in block {height} with an unexpected witness: every signer of this bond in committee {} has kept its key",
                bond.committee
            ),
        }
        if let Some(evidence) = evidence {
            self.take_evidence(evidence).await?;
        }
        Ok(ending)
    }

    /// Takes the keys that timestamps reveal, by themselves or beside a vote that came before them.
    async fn examine_timestamps(&mut self, registry: &Registry) -> Result<(), GadgetError> {
        let mut found: Vec<_> = registry.double_votes().cloned().collect();
        let unseen: Vec<_> = registry
            .full_timestamps()
            .filter(|timestamp| !self.compared.contains(timestamp))
            .collect();
        for timestamp in &unseen {
            for vote in self.collector.feed.votes_at(timestamp.height).await? {
                found.extend(registry.contradiction(&vote));
            }
        }
        for evidence in found {
            self.take_evidence(evidence).await?;
        }
        self.compared.extend(unseen);
        Ok(())
    }

    /// Takes evidence that Bitcoin shows. It does not wait in the queue with what strangers send.
    async fn take_evidence(&self, evidence: Evidence) -> Result<(), Refusal> {
        let validator = evidence.validator();
        let is_needed = {
            let state = self.collector.state.borrow();
            state.knows(validator) && !state.exposed.contains_key(&validator)
        };
        if !is_needed {
            return Ok(());
        }
        let evidence = compute(move || evidence.key().map(|_| evidence)).await?;
        let items = vec![Accepted::Evidence(evidence)];
        self.collector.write(items).await
    }
}

/// Returns how `spend` ends a bond, and the evidence in it if it is the slash of a delegation.
fn read_spend(
    holding: &Holding,
    package: Package,
    spend: Transaction,
) -> Result<(Ending, Option<Evidence>), Refusal> {
    let bond = package.open()?;
    let coins = [holding.outpoint, holding.unbonding];
    let mut inputs = spend.input.iter();
    let ending = inputs
        .find(|input| coins.contains(&input.previous_output))
        .and_then(|input| Ending::of(&bond, &spend, input))
        .unwrap_or(Ending::Unexpected);
    let reveals_key = bond.revealed_key(&spend).is_some();
    let evidence = reveals_key.then(|| Evidence::DecryptedSignature {
        package: Box::new(package),
        transaction: spend,
    });
    Ok((ending, evidence))
}
