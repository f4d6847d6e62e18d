//! Finalises a chain with timestamps: it feeds blocks to the fork choice, and stores what that outputs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_finality::timestamping::{
    Anchor, Candidate, Client, Output, Schedule, Standing, Stop, Term,
};
use covenant_finality::{BlockHash, ConsumerHeight, Header, Registry, VerifiedVote, Vote};
use covenant_protocol::{BlockRef, Tag};
use tokio::time::{Instant, sleep, timeout};

use super::feed::Accepted;
use super::finaliser::{DUTY, FIRST_PAUSE, LONGEST_PAUSE, quorums};
use super::registrar::Registrar;
use super::{Node, finals, timestamps};
use crate::api::Final;
use crate::comet::Comet;
use crate::{FinalitySection, GadgetError, NodeClient, notes};

/// While catching up, so many blocks are added before the fork choice runs.
const BLOCKS_PER_TURN: usize = 256;
const PEER_PATIENCE: Duration = Duration::from_secs(5);
/// Less than systemd and Docker allow a process to stop in.
const FAREWELL: Duration = Duration::from_secs(8);

pub(super) struct Chooser<'a> {
    node: &'a Node,
    comet: &'a Comet,
    peers: &'a [NodeClient],
    schedule: &'a Schedule,
    section: &'a FinalitySection,
    registrar: Registrar<'a>,
    view: Option<View>,
    /// The fork choice's present stop, and since when.
    held: Option<(Stop, Instant)>,
    /// The last stop for which emergency timestamps were queued.
    announced: Option<Stop>,
}

/// All that is made again from the database after a failed write.
struct View {
    client: Client,
    /// The last valid block of the CometBFT node's branch.
    tip: (ConsumerHeight, BlockHash),
    /// Of the valid blocks that are not final yet.
    headers: BTreeMap<(ConsumerHeight, BlockHash), Header>,
    /// The tips of both chains when the fork choice last ran, and its answer.
    chosen: Option<((BlockHash, Option<BlockRef>), Standing)>,
}

impl<'a> Chooser<'a> {
    pub(super) fn new(
        node: &'a Node,
        comet: &'a Comet,
        peers: &'a [NodeClient],
        schedule: &'a Schedule,
        section: &'a FinalitySection,
    ) -> Self {
        Self {
            node,
            comet,
            peers,
            schedule,
            section,
            registrar: Registrar::new(node, comet, schedule),
            view: None,
            held: None,
            announced: None,
        }
    }

    pub(super) async fn run(&mut self) {
        let mut changes = self.node.state.subscribe();
        let mut pause = FIRST_PAUSE;
        _ = changes.wait_for(|state| state.untried == 0).await;
        loop {
            changes.mark_unchanged();
            let outcome = self.turn().await;
            let stop = self.node.state.borrow().halted.clone();
            match outcome {
                Ok(more) => {
                    self.node.troubles.set(DUTY, stop);
                    pause = FIRST_PAUSE;
                    if !more {
                        _ = timeout(LONGEST_PAUSE, changes.changed()).await;
                    }
                }
                Err(error) => {
                    // Votes can outrun the own nodes' blocks by a moment.
                    if pause == LONGEST_PAUSE || stop.is_some() {
                        self.node
                            .troubles
                            .set(DUTY, stop.or(Some(error.to_string())));
                    }
                    sleep(pause).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
        }
    }

    /// A client that goes offline cannot answer a later timestamp, so it says first what it has output.
    pub(super) async fn leave(&self) {
        let farewell = async {
            let loaded = &mut None;
            let registry = Arc::clone(self.node.state.borrow().registry());
            let view = match &self.view {
                Some(view) => view,
                None if self.node.state.borrow().latest.is_none() => return Ok(()),
                None => loaded.insert(self.load(&registry).await?),
            };
            let queued = timestamps::queue_emergency(
                self.node,
                &view.client,
                self.schedule,
                self.section.emergency_bytes,
            )
            .await;
            self.node.outbox.flush().await;
            queued
        };
        match timeout(FAREWELL, farewell).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::error!("emergency timestamps may be missing: {error}"),
            Err(_) => {
                tracing::error!(
                    "emergency timestamps are not sent yet; they will be at the next start"
                )
            }
        }
    }

    async fn load(&self, registry: &Registry) -> Result<View, GadgetError> {
        let db = &self.node.feed.db;
        let anchor = match notes::read(db, "anchor").await? {
            Some(anchor) => anchor,
            None if finals::latest(db).await?.is_some() => {
                return Err(GadgetError::Stuck(
                    "the database was begun without [timestamps]; make a new one with `finality init`".into(),
                ));
            }
            None => {
                let anchor = Anchor::genesis(
                    self.schedule,
                    &self.registrar.genesis_bonds(registry).await?,
                    registry,
                )?;
                notes::write(db.pool(), "anchor", &anchor).await?;
                anchor
            }
        };
        let ledger = finals::above(db, anchor.height).await?;
        let client = Client::new(&self.node.consumer, self.schedule, anchor, ledger);
        Ok(View {
            tip: client.root(),
            client,
            headers: BTreeMap::new(),
            chosen: None,
        })
    }

    /// True if there is more to do at once.
    async fn turn(&mut self) -> Result<bool, GadgetError> {
        let node = self.node;
        node.state.borrow().check_sees_bitcoin()?;
        if self.view.is_none() {
            let registry = Arc::clone(node.state.borrow().registry());
            self.view = Some(self.load(&registry).await?);
        }
        // Whatever keeps blocks away, the rules that stop the client must still be applied.
        let grown = self.grow().await;
        // A whole turn's blocks at once is catching up, which nobody can fake by releasing them slowly.
        if matches!(grown, Ok(true)) {
            self.held = self.held.map(|(stop, _)| (stop, Instant::now()));
        }
        let standing = self.choose().await.inspect_err(|_| self.view = None)?;
        self.declare(standing).await?;
        if let Some(view) = self.view.as_ref().filter(|_| standing.stop.is_none()) {
            self.registrar
                .submit(view.tip.0, standing.reference_height, || {
                    view.client.registered(view.tip.1)
                })
                .await;
        }
        grown
    }

    async fn grow(&mut self) -> Result<bool, GadgetError> {
        let Some(view) = &mut self.view else {
            return Ok(false);
        };
        let node = self.node;
        let wanting = matches!(self.held, Some((Stop::Unavailable { .. }, _)));
        for _ in 0..BLOCKS_PER_TURN {
            let Some(term) = view.client.term_after(view.tip.1).cloned() else {
                view.tip = view.client.root();
                continue;
            };
            let height = view.tip.0.next();
            let registry = Arc::clone(node.state.borrow().registry());
            let votes = node.feed.votes_at(height).await?;
            let signed = quorums(&node.consumer, &term.set(&registry, height), &votes, |_| {
                true
            });
            if signed.is_empty() && !wanting {
                return Ok(false);
            }

            let (header, content) = self.comet.block(height).await?;
            let block_hash = header.hash();
            if height > node.consumer.first_height && header.parent() != Some(view.tip.1) {
                if std::mem::replace(&mut view.tip, view.client.root()) == view.tip {
                    return Err(GadgetError::Comet(format!(
                        "its block {height} does not follow the timestamped chain; use a node that is on that"
                    )));
                }
                continue;
            }
            let mut votes = verified(votes, block_hash, &term, &registry);
            if !signed.contains(&block_hash) {
                if !wanting {
                    return Err(GadgetError::Comet(format!(
                        "it has block {block_hash} at height {height}, and another has a quorum there"
                    )));
                }
                votes.extend(borrow_votes(node, self.peers, &header, &term, &registry).await?);
            }

            let registered = self
                .registrar
                .verify_all(content.registrations, &view.client, view.tip.1, &registry)
                .await?;
            let candidate = Candidate {
                height,
                block_hash,
                parent: header.parent(),
                references: content.references,
                registered,
            };
            match view.client.add(candidate, &votes, &registry) {
                Err(refusal) if refusal.tag == Tag::NoQuorum => return Ok(false),
                outcome => outcome?,
            }
            view.tip = (height, block_hash);
            view.headers.insert(view.tip, header);
        }
        Ok(true)
    }

    async fn choose(&mut self) -> Result<Standing, GadgetError> {
        let node = self.node;
        let view = self.view.as_mut().expect("a turn loads it first");
        let registry = Arc::clone(node.state.borrow().registry());
        let tips = (view.tip.1, registry.block(registry.height()));
        if let Some((_, standing)) = view.chosen.filter(|&(before, _)| before == tips) {
            return Ok(standing);
        }
        let root = view.client.root();
        let (outputs, standing) = view.client.update(&registry);
        let mut latest = node.state.borrow().latest;
        let moved = view.client.root() != root;
        if moved || !outputs.is_empty() {
            let mut tx = node.feed.db.write().await?;
            for Output {
                height,
                block_hash,
                term,
                ..
            } in outputs
            {
                let set = term.set(&registry, height);
                let header = &view.headers[&(height, block_hash)];
                let block = Final {
                    height,
                    block_hash,
                    set_id: set.id(&node.consumer.chain_id),
                };
                finals::insert(&mut tx, *latest.insert(block), header, &set).await?;
                tracing::debug!(%height, block = %block_hash, "final");
            }
            if moved {
                notes::write(&mut *tx, "anchor", &view.client.anchor()).await?;
            }
            tx.commit().await?;
        }
        let next = latest.map_or(node.consumer.first_height, |latest| latest.height.next());
        view.headers = view.headers.split_off(&(next, BlockHash([0; 32])));
        view.chosen = Some((tips, standing));

        let last = latest.map_or(view.client.root().1, |latest| latest.block_hash);
        let term = view.client.term_after(last).cloned();
        let due = view.client.due(&registry);
        node.state.send_modify(|state| {
            (state.latest, state.next_height, state.due) = (latest, Some(next), due);
            (state.term, state.anchor_height) =
                (term.or(state.term.take()), Some(view.client.root().0));
        });
        Ok(standing)
    }

    /// Nothing is output during any stop. But a node that is catching up lacks blocks all the time, so it waits a
    /// while before it tells people and pays for timestamps.
    async fn declare(&mut self, mut standing: Standing) -> Result<(), GadgetError> {
        self.held = standing.stop.map(|stop| {
            self.held
                .filter(|&(held, _)| held == stop)
                .unwrap_or((stop, Instant::now()))
        });
        let is_due = |&(stop, since): &(Stop, Instant)| {
            !matches!(stop, Stop::Unavailable { .. })
                || since.elapsed() >= self.section.unavailable_after
        };
        standing.stop = self.held.filter(is_due).map(|(stop, _)| stop);
        let changed = self.node.state.send_if_modified(|state| {
            state.halted = standing.stop.map(|stop| format!("stopped by {stop}"));
            state.standing.replace(standing) != Some(standing)
        });
        timestamps::check_reserve(self.node, self.section.emergency_bytes);
        if let Some(view) = &self.view
            && standing.stop.is_some()
            && standing.stop != self.announced
        {
            timestamps::queue_emergency(
                self.node,
                &view.client,
                self.schedule,
                self.section.emergency_bytes,
            )
            .await?;
        }
        self.announced = standing.stop;
        if changed {
            notes::write(self.node.feed.db.pool(), "standing", &standing).await?;
        }
        Ok(())
    }
}

fn verified(
    mut votes: Vec<Vote>,
    block: BlockHash,
    term: &Term,
    registry: &Registry,
) -> Vec<VerifiedVote> {
    votes.retain(|vote| vote.block_hash == block && term.stakes.0.contains_key(&vote.validator));
    votes
        .into_iter()
        .filter_map(|vote| registry.verify(vote).ok())
        .collect()
}

/// The feed keeps two votes of a key at a height, and whoever has an old key can make two of their own. So the
/// votes for a timestamped block are asked for by name.
async fn borrow_votes(
    node: &Node,
    peers: &[NodeClient],
    header: &Header,
    term: &Term,
    registry: &Registry,
) -> Result<Vec<VerifiedVote>, GadgetError> {
    let ask = |peer| {
        timeout(
            PEER_PATIENCE,
            NodeClient::proof(peer, header.height(), Duration::ZERO),
        )
    };
    let proofs = futures_util::future::join_all(peers.iter().map(ask))
        .await
        .into_iter()
        .flatten()
        .flatten();
    let votes = proofs
        .flat_map(|proof| proof.votes.into_iter().take(term.stakes.0.len()))
        .filter(|vote| vote.height == header.height());
    let votes = verified(votes.collect(), header.hash(), term, registry);
    node.write(votes.iter().cloned().map(Accepted::NeededVote).collect())
        .await?;
    Ok(votes)
}
