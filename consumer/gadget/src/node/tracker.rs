//! Follows Bitcoin, and looks into what becomes of each bond and what each timestamp reveals.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::Txid;
use covenant_chain::{Follower, Poster};
use covenant_finality::timestamping::Sighting;
use covenant_finality::{Ending, Evidence, Place, Registry};
use covenant_protocol::{BlockRef, Height};
use covenant_store::StoreError;

use super::Node;
use super::state::Tracked;
use crate::GadgetError;
use crate::api::Item;

pub(super) const DUTY: &str = "following Bitcoin";

pub(super) struct Tracker<'a> {
    node: &'a Node,
    follower: Follower<Registry>,
    /// The tip and the number of bonds when all were last looked into.
    seen: Option<(BlockRef, usize)>,
    poster: Poster,
    /// The timestamps that have been held against the votes in the feed.
    compared: BTreeSet<Sighting>,
}

impl<'a> Tracker<'a> {
    pub(super) fn new(node: &'a Node, follower: Follower<Registry>, poster: Poster) -> Self {
        Self {
            node,
            follower,
            seen: None,
            poster,
            compared: BTreeSet::new(),
        }
    }

    pub(super) async fn close(self) {
        self.follower.close().await;
    }

    pub(super) async fn follow(&mut self, poll_interval: Duration) {
        let mut queued = self.node.outbox.changes();
        loop {
            let outcome = self.step().await;
            if outcome.is_ok() {
                self.node.troubles.set(
                    "posting timestamps",
                    self.node
                        .outbox
                        .drive(&mut self.poster, &self.follower)
                        .await
                        .err(),
                );
            }
            self.node.troubles.set(DUTY, outcome.err());
            _ = tokio::time::timeout(poll_interval, queued.changed()).await;
        }
    }

    async fn step(&mut self) -> Result<(), GadgetError> {
        let node = self.node;
        let tip = self.follower.sync(|_, _| ()).await?;
        let now = Some((tip, node.state.borrow().bonds().len()));
        let registry = self.follower.ledger();
        if self.seen == now {
            node.state.send_if_modified(|state| {
                (
                    !state.sees_bitcoin(),
                    state.synced_at = Some(Instant::now()),
                )
                    .0
            });
            return Ok(());
        }
        let needs_a_look = |bond: &&Tracked| match bond.holding.place(registry) {
            Place::Missing => true,
            Place::Ended { txid, .. } => bond.ended.is_none_or(|(seen, _)| seen != txid),
            _ => false,
        };
        let mut bonds: Vec<_> = node
            .state
            .borrow()
            .bonds()
            .values()
            .filter(needs_a_look)
            .cloned()
            .collect();
        // Before the new blocks are shown, so that a funding which has only moved never drops out of the stake.
        for bond in bonds
            .iter_mut()
            .filter(|bond| bond.holding.place(registry) == Place::Missing)
        {
            if let Some(funded) = node.funding(bond.holding.outpoint).await? {
                bond.holding.funded = Some(funded);
                node.feed.update_bond(bond).await?;
            }
        }
        node.state.send_modify(|state| {
            state.set_registry(Arc::clone(registry));
            bonds.iter().for_each(|bond| state.set_bond(bond.clone()));
            (state.synced_at, state.coins) = (
                Some(Instant::now()),
                self.follower.wallet().coins().collect(),
            );
        });
        for mut bond in bonds {
            if let Place::Ended { txid, height } = bond.holding.place(registry) {
                bond.ended = Some((txid, self.look_into(&bond, txid, height).await?));
                node.feed.update_bond(&bond).await?;
                node.state.send_modify(|state| state.set_bond(bond));
            }
        }
        self.read_timestamps().await?;
        self.seen = now;
        Ok(())
    }

    /// Takes the keys that timestamps reveal, by themselves or beside a vote that came before them.
    async fn read_timestamps(&mut self) -> Result<(), GadgetError> {
        let node = self.node;
        let registry = self.follower.ledger();
        let mut found: Vec<_> = registry.double_votes().cloned().collect();
        let fresh: Vec<_> = registry
            .full_timestamps()
            .filter(|seen| !self.compared.contains(seen))
            .collect();
        for seen in &fresh {
            found.extend(
                node.feed
                    .votes_at(seen.height)
                    .await?
                    .iter()
                    .filter_map(|vote| registry.contradiction(vote)),
            );
        }
        found.retain(|evidence| node.state.borrow().knows(evidence.validator()));
        for evidence in found {
            node.take_one(Item::Evidence(evidence)).await?;
        }
        self.compared.extend(fresh);
        Ok(())
    }

    async fn look_into(
        &self,
        Tracked { holding, .. }: &Tracked,
        txid: Txid,
        height: Height,
    ) -> Result<Ending, GadgetError> {
        let package = self.node.feed.package(holding.outpoint).await?;
        let bond = package.open()?;
        let kept = self
            .follower
            .stored(height)
            .await?
            .into_iter()
            .flat_map(|block| block.transactions);
        let transaction = kept
            .into_iter()
            .find(|tx| tx.compute_txid() == txid)
            .ok_or(StoreError::Damaged("block"))?;
        let input = transaction
            .input
            .iter()
            .find(|input| [holding.outpoint, holding.unbonding].contains(&input.previous_output));
        let ending = input
            .and_then(|input| Ending::of(&bond, &transaction, input))
            .unwrap_or(Ending::Unexpected);
        let validator = holding.validator;
        let outpoint = holding.outpoint;
        match ending {
            Ending::Slashed => {
                tracing::info!(%validator, bond = %outpoint, %txid, "slashed in block {height}")
            }
            Ending::Withdrawn => {
                tracing::info!(%validator, bond = %outpoint, %txid, "withdrawn in block {height}")
            }
            Ending::Unexpected => tracing::error!(
                %validator, bond = %outpoint, %txid,
                "spent in block {height} with an unexpected witness: every signer of this bond in committee {} has kept its key",
                package.request.committee
            ),
        }
        if bond.revealed_key(&transaction).is_some() {
            self.node
                .take_one(Item::Evidence(Evidence::DecryptedSignature {
                    package: Box::new(package),
                    transaction,
                }))
                .await?;
        }
        Ok(ending)
    }
}
