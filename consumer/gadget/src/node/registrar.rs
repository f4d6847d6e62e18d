//! Puts bonds' packages on the consumer chain, and judges those that it finds there as every other client will.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::OutPoint;
use covenant_finality::timestamping::{Client, Content, FundedBond, Registration, Schedule};
use covenant_finality::{BlockHash, ConsumerHeight, Holding, Registry};
use covenant_protocol::{Height, Package, Refusal, Tag, require};
use tokio::time::Instant;

use super::Node;
use super::feed::Accepted;
use super::state::Tracked;
use crate::GadgetError;
use crate::comet::Comet;

const DUTY: &str = "registering bonds";
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Registrar<'a> {
    node: &'a Node,
    comet: &'a Comet,
    schedule: &'a Schedule,
    /// The chain's reference when each was last sent.
    sent: BTreeMap<OutPoint, Height>,
    /// The reference and the number of bonds when there was last nothing to send.
    settled: Option<(Height, usize)>,
    not_before: Instant,
    /// The latest consumer block, and how many more fit into the next.
    room: (ConsumerHeight, usize),
}

impl<'a> Registrar<'a> {
    pub(super) fn new(node: &'a Node, comet: &'a Comet, schedule: &'a Schedule) -> Self {
        Self {
            node,
            comet,
            schedule,
            sent: BTreeMap::new(),
            settled: None,
            not_before: Instant::now(),
            room: (ConsumerHeight(0), Content::MAX_REGISTRATIONS),
        }
    }

    /// A refusal rests on confirmed blocks alone. Any other error says nothing about the package.
    async fn verify(
        &self,
        package: &Package,
        funded: Height,
        registry: &Registry,
    ) -> Result<Tracked, GadgetError> {
        let committee = package.request.committee;
        let outpoint = package.bond.outpoint;
        let verifier = self.node.verifiers.iter().find(|verifier| {
            verifier.committee().id() == committee && self.schedule.committees.contains(&committee)
        });
        let verifier = verifier.ok_or_else(|| {
            Refusal::new(
                Tag::WrongCommittee,
                format!("the consumer file does not list committee {committee}"),
            )
        })?;
        let unfunded = || {
            Refusal::new(
                Tag::BondUnfunded,
                format!("no confirmed block {funded} holds the funding {outpoint}"),
            )
        };
        let block = registry
            .block(funded)
            .filter(|&block| registry.is_confirmed(block))
            .ok_or_else(unfunded)?;
        require!(
            self.node.consumer.admits(package.request.validator),
            ValidatorUnknown,
            "the consumer file does not list {}",
            package.request.validator
        );

        let holding = Holding::new(&verifier.verify_funded(package, funded).await?, Some(block))?;
        let read = self.node.bitcoin.block(funded).await?;
        if read.block_hash() != block.hash {
            return Err(GadgetError::Stuck(format!(
                "the Bitcoin node has replaced the confirmed block {funded}"
            )));
        }
        read.txdata
            .iter()
            .find(|tx| tx.compute_txid() == outpoint.txid)
            .ok_or_else(unfunded)?;
        Ok(Tracked {
            holding,
            committee,
            ended: None,
        })
    }

    /// The valid ones of a block. They go into the feed too, which is how watchtowers learn of them.
    pub(super) async fn verify_all(
        &self,
        mut registrations: Vec<Registration>,
        client: &Client,
        parent: BlockHash,
        registry: &Registry,
    ) -> Result<Vec<Holding>, GadgetError> {
        let mut holdings = Vec::new();
        let reference = client.reference(parent);
        let known = if registrations.is_empty() {
            BTreeSet::new()
        } else {
            client.registered(parent)
        };
        registrations.retain(|registration| {
            let bond = registration.package.bond.outpoint;
            !known.contains(&bond)
                && registry
                    .spend(bond)
                    .is_none_or(|(_, spent)| Some(spent) > reference)
        });
        for Registration {
            package, funded, ..
        } in registrations.into_iter().take(Content::MAX_REGISTRATIONS)
        {
            match self.verify(&package, funded, registry).await {
                Ok(bond) => {
                    holdings.push(bond.holding.clone());
                    self.node
                        .write(vec![Accepted::Package(Box::new(package), Box::new(bond))])
                        .await?;
                }
                Err(GadgetError::Refused(refusal)) if refusal.tag != Tag::ChainUnknown => {
                    tracing::debug!("passed over a registration: {refusal}")
                }
                Err(error) => return Err(error),
            }
            tokio::task::consume_budget().await;
        }
        Ok(holdings)
    }

    pub(super) async fn genesis_bonds(
        &self,
        registry: &Registry,
    ) -> Result<Vec<Holding>, GadgetError> {
        let first = self.schedule.genesis_height;
        let mut holdings = Vec::new();
        require!(
            first <= registry.confirmed_height(),
            ReferenceUnconfirmed,
            "the chain begins once Bitcoin block {first} is confirmed"
        );
        if let Some(lacking) = self.schedule.genesis_bonds.iter().find(|bond| {
            !self
                .node
                .state
                .borrow()
                .bonds()
                .contains_key(&bond.outpoint)
        }) {
            return Err(GadgetError::Stuck(format!(
                "not without the package of bond {}, which the consumer file lists; put it in the packages folder",
                lacking.outpoint
            )));
        }
        for &FundedBond { outpoint, funded } in &self.schedule.genesis_bonds {
            holdings.push(
                self.verify(&self.node.feed.package(outpoint).await?, funded, registry)
                    .await?
                    .holding,
            );
        }
        Ok(holdings)
    }

    /// Sends the bonds that would count and are not `registered`, once for each reference.
    pub(super) async fn submit(
        &mut self,
        tip: ConsumerHeight,
        reference: Height,
        registered: impl FnOnce() -> BTreeSet<OutPoint>,
    ) {
        if self.room.0 != tip {
            self.room = (tip, Content::MAX_REGISTRATIONS);
        }

        let (due, now) = {
            let state = self.node.state.borrow();
            let registry = state.registry();
            let now = Some((reference, state.bonds().len()));
            let is_catching_up = reference.plus(2 * u32::from(self.schedule.period_blocks))
                < registry.confirmed_height();
            if is_catching_up
                || self.room.1 == 0
                || self.settled == now
                || Instant::now() < self.not_before
            {
                return;
            }
            self.sent.retain(|_, sent| *sent == reference);
            let registered = registered();
            let is_due = |Tracked {
                              holding, committee, ..
                          }: &&Tracked| {
                !registered.contains(&holding.outpoint)
                    && !self.sent.contains_key(&holding.outpoint)
                    && self.schedule.committees.contains(committee)
                    && holding.counts(registry, reference)
            };
            let due = state.bonds().values().filter(is_due).filter_map(|bond| {
                Some((
                    bond.holding.outpoint,
                    registry.block(bond.holding.funded?.height)?.height,
                ))
            });
            (due.take(self.room.1).collect::<Vec<_>>(), now)
        };
        self.settled = now.filter(|_| due.is_empty());
        let mut problem = None;
        for (outpoint, funded) in due {
            let send = async {
                let package = self.node.feed.package(outpoint).await?;
                self.comet
                    .submit(
                        Registration {
                            package,
                            funded,
                            after: reference,
                        }
                        .transaction(),
                    )
                    .await
            };
            match send.await {
                // A chain that turns one down, say for its size, may well take the next.
                outcome @ (Ok(()) | Err(GadgetError::Stuck(_))) => {
                    self.sent.insert(outpoint, reference);
                    self.room.1 -= 1;
                    problem = outcome
                        .err()
                        .map(|error| format!("bond {outpoint}: {error}"))
                        .or(problem);
                }
                Err(error) => {
                    (problem, self.not_before) = (Some(error.to_string()), Instant::now() + RETRY);
                    break;
                }
            }
        }
        if problem.is_some() || self.sent.is_empty() {
            self.node.troubles.set(DUTY, problem);
        }
    }
}
