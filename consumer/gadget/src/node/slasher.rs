//! Burns every bond of a validator whose key is public.
//!
//! It stores nothing but when it began: each turn asks the chain where the coins are, and the mempool what is
//! being paid. So a restart or a reorganisation is no special case.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::{Amount, FeeRate, OutPoint, Transaction};
use covenant_chain::{ChainError, escalated};
use covenant_config::{BitcoinConfig, Token};
use covenant_finality::{Holding, Place};
use covenant_protocol::{Bond, Height, IdentityKey, PublicKey, TxKind};
use covenant_staker::{Bid, Coordinator, FeeSource, Spend, StakerError, bump};
use covenant_store::StoreError;

use super::Node;
use crate::api::Item;
use crate::{GadgetError, WatchtowerSection, notes};

pub(super) const DUTY: &str = "slashing";
/// A parent and the largest child that BIP-431 allows. Paying the cap for this much outbids every rival that
/// pays less than the cap, and a rival that pays more confirms as soon as ours would.
const RIVAL_VBYTES: u64 = 1_600;
/// Anyone can request bonds for any validator, so a coordinator's list needs an end.
const MAX_PAGES: usize = 500;

pub(super) struct Slasher<'a> {
    node: &'a Node,
    wallet: Arc<IdentityKey>,
    coordinators: Vec<Coordinator>,
    within_blocks: u16,
    max_sat_per_vbyte: u64,
    poll_interval: Duration,
}

/// By the coin that each spends.
type Signed = BTreeMap<OutPoint, (Bond, Transaction)>;

impl<'a> Slasher<'a> {
    pub(super) fn new(
        node: &'a Node,
        section: &WatchtowerSection,
        wallet: Arc<IdentityKey>,
        bitcoin: &BitcoinConfig,
    ) -> Result<Self, GadgetError> {
        let mut coordinators = Vec::new();
        for peer in &section.coordinators {
            coordinators.push(Coordinator::any_of(
                &[&peer.url],
                Token::read(peer.token_file.as_deref())?.as_ref(),
            )?);
        }
        Ok(Self {
            node,
            wallet,
            coordinators,
            within_blocks: section.slash_within_blocks,
            max_sat_per_vbyte: bitcoin.max_sat_per_vbyte.into(),
            poll_interval: bitcoin.poll_interval,
        })
    }

    pub(super) async fn run(self) {
        _ = self
            .node
            .state
            .subscribe()
            .wait_for(|state| state.synced_at.is_some())
            .await;
        let slash = async {
            let mut signed = Signed::new();
            loop {
                self.node
                    .troubles
                    .set(DUTY, self.turn(&mut signed).await.err());
                self.check_reserve();
                tokio::time::sleep(self.poll_interval).await;
            }
        };
        tokio::join!(slash, self.ask_coordinators());
    }

    fn check_reserve(&self) {
        let reserve = self
            .node
            .state
            .borrow()
            .coins
            .iter()
            .map(|coin| coin.value.to_sat())
            .sum::<u64>();
        let advised = self.max_sat_per_vbyte * RIVAL_VBYTES;
        let address = self
            .wallet
            .public()
            .wallet_address(self.node.consumer.network);
        self.node.troubles.set(
            "fee reserve",
            (reserve < advised).then(|| {
                format!("low; one contested slash can cost {advised} sat, so pay to {address}")
            }),
        );
    }

    async fn turn(&self, signed: &mut Signed) -> Result<(), GadgetError> {
        let (mut due, source, coins, tip) = {
            let state = self.node.state.borrow();
            let due: Vec<_> = state
                .slashable()
                .map(|(holding, place, free_at)| (holding.clone(), place, free_at))
                .collect();
            (
                due,
                FeeSource::Coins(Arc::clone(&self.wallet), state.coins.clone()),
                state.coins.len(),
                state.registry().height(),
            )
        };
        if due.is_empty() {
            signed.clear();
            return Ok(());
        }
        // When coins are short, they go to what can escape soonest, and then to the largest.
        due.sort_by_key(|(holding, _, free_at)| {
            (
                free_at.since(tip).min(2 * u32::from(self.within_blocks)),
                std::cmp::Reverse(holding.burn_sat),
            )
        });
        let market = self.node.bitcoin.fee_rate(2).await?;
        let mut outcome = Ok(());
        let change_outputs = due.len().div_ceil(coins.max(1)) as u64;
        for (holding, place, free_at) in &due {
            let slashed = async {
                let began = self.began(holding.validator, (tip, market)).await?;
                let deadline = began.0.plus(self.within_blocks).min(*free_at);
                let rate = escalated(
                    began,
                    tip.plus(u32::from(deadline <= began.0)),
                    deadline,
                    self.max_sat_per_vbyte,
                )
                .max(market)
                .min(self.max_sat_per_vbyte);
                let mut bid = Bid::from(FeeRate::from_sat_per_vb(rate).unwrap_or(FeeRate::MAX));
                (bid.max_fee, bid.change_outputs) = (
                    Amount::from_sat(self.max_sat_per_vbyte * RIVAL_VBYTES),
                    change_outputs,
                );
                self.slash(holding, *place, signed, &source, bid).await
            };
            let slashed = slashed
                .await
                .map_err(|error| GadgetError::Stuck(format!("bond {}: {error}", holding.outpoint)));
            outcome = outcome.and(slashed);
        }
        outcome
    }

    /// The tip and the market's rate when slashing this validator began.
    async fn began(
        &self,
        validator: PublicKey,
        now: (Height, u64),
    ) -> Result<(Height, u64), StoreError> {
        let db = &self.node.feed.db;
        let name = format!("slashing {validator}");
        if let Some(began) = notes::read(db, &name).await? {
            return Ok(began);
        }
        // A full disk must not stop a slash.
        _ = notes::write(db.pool(), &name, &now).await;
        Ok(now)
    }

    async fn slash(
        &self,
        holding: &Holding,
        place: Place,
        signed: &mut Signed,
        source: &FeeSource,
        bid: Bid,
    ) -> Result<(), GadgetError> {
        let feed = &self.node.feed;
        let bitcoin = &self.node.bitcoin;
        let (kind, coin) = match place {
            Place::Bonded { .. } => (TxKind::Slash, holding.outpoint),
            _ => (TxKind::SlashUnbonding, holding.unbonding),
        };
        let (bond, tx) = &*match signed.entry(coin) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let key = feed
                    .evidence(holding.validator)
                    .await?
                    .ok_or(StoreError::Damaged("evidence"))?
                    .key()?;
                let bond = feed.package(holding.outpoint).await?.open()?;
                let tx = Spend::presigned(&bond, kind).sign(&key)?;
                place.insert((bond, tx))
            }
        };
        match bump(bond, tx, source, bid, bitcoin).await {
            Ok(bumped) if bumped.sent => {
                tracing::info!(validator = %holding.validator, bond = %holding.outpoint, txid = %bumped.txid, "sent {kind}, paying {} sat for {} vB", bumped.fee_sat, bumped.vbytes);
                Ok(())
            }
            // The second: a block that has not been read yet has spent the coin.
            Ok(_) | Err(StakerError::Coins(_)) => Ok(()),
            Err(error) => {
                // Its own fee may do.
                if matches!(
                    error,
                    StakerError::Chain(ChainError::Funds { .. } | ChainError::Budget(..))
                ) {
                    _ = bitcoin.broadcast(tx).await;
                }
                Err(error.into())
            }
        }
    }

    /// A validator need not have shown all its bonds to this chain.
    async fn ask_coordinators(&self) {
        let mut asked = BTreeSet::new();
        loop {
            let exposed: Vec<_> = self.node.state.borrow().exposed.keys().copied().collect();
            let mut problem = None;
            for (validator, index) in exposed
                .into_iter()
                .flat_map(|key| (0..self.coordinators.len()).map(move |index| (key, index)))
            {
                if !asked.contains(&(validator, index)) {
                    match self.ask(&self.coordinators[index], validator).await {
                        Ok(()) => _ = asked.insert((validator, index)),
                        Err(error) => problem = Some(error),
                    }
                }
            }
            self.node.troubles.set("asking coordinators", problem);
            tokio::time::sleep(self.poll_interval).await;
        }
    }

    async fn ask(
        &self,
        coordinator: &Coordinator,
        validator: PublicKey,
    ) -> Result<(), GadgetError> {
        let mut after = None;
        for _ in 0..MAX_PAGES {
            let page = coordinator.bonds(validator, after).await?;
            let items = page
                .bonds
                .into_iter()
                .filter_map(|bond| Some(Item::Package(Box::new(bond.package?))))
                .collect();
            let sender = Some(self.node.state.borrow().progress());
            self.node
                .take(crate::api::Batch { items, sender })
                .await
                .refusal
                .map_or(Ok(()), Err)?;
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }
}
