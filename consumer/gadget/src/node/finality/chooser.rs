//! Finalises a chain with timestamps. It feeds the CometBFT node's blocks to the fork choice, and
//! declares its stops.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_finality::rules::{Fit, StopAlarm, Wanted, examined};
use covenant_finality::timestamping::{Candidate, Content, Registration, Schedule, Standing, Stop};
use covenant_finality::{BlockHash, Header, Registry, VerifiedVote};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::registrar::Registrar;
use super::state::Method;
use super::view::View;
use super::{
    FIRST_PAUSE, FinalityError, FinalityNode, LONGEST_PAUSE, STANDING_NOTE, registrations,
};
use crate::node::collector::{Accepted, CollectorState};
use crate::node::problem::ProblemKey;
use crate::notes;

/// While catching up, so many blocks are added before the fork choice runs.
const BLOCKS_PER_TURN: usize = 256;
const PEER_PATIENCE: Duration = Duration::from_secs(5);
/// How long the emergency timestamps at a shutdown may take. It is less than systemd and Docker
/// allow for stopping.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(8);

/// Whether a turn has added all the blocks that there are.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Growth {
    AtTip,
    CatchingUp,
}

pub(super) struct Chooser {
    node: Arc<FinalityNode>,
    schedule: Schedule,
    alarm: StopAlarm,
    /// The moment from which the alarm's time is counted.
    started: Instant,
    /// When the fork choice must run next, even in the middle of a turn.
    next_choice: Instant,
    registrar: Arc<Registrar>,
}

impl Chooser {
    pub(super) fn new(
        node: Arc<FinalityNode>,
        schedule: &Schedule,
        registrar: Arc<Registrar>,
    ) -> Self {
        Self {
            alarm: StopAlarm::new(node.config.unavailable_after),
            node,
            schedule: schedule.clone(),
            started: Instant::now(),
            next_choice: Instant::now(),
            registrar,
        }
    }

    pub(super) async fn run(mut self, stop: CancellationToken) {
        let mut view = None;
        stop.run_until_cancelled(self.keep_choosing(&mut view))
            .await;
        match timeout(SHUTDOWN_PATIENCE, self.go_offline(view)).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::error!("emergency timestamps may be missing: {error}"),
            Err(_) => tracing::error!(
                "emergency timestamps are not sent yet; they will be at the next start"
            ),
        }
    }

    /// A client that is offline cannot answer a later timestamp, so it first puts on Bitcoin what
    /// it has output.
    async fn go_offline(&self, view: Option<View>) -> Result<(), FinalityError> {
        let view = match view.filter(|view| !view.is_ahead_of_database()) {
            Some(view) => view,
            None if self.node.state().latest.is_none() => return Ok(()),
            None => View::load(&self.node, &self.schedule).await?,
        };
        let client = view.branch.client();
        let queued = self.node.queue_emergency(client, &self.schedule).await;
        // Timestamps are sent even if storing them has failed.
        self.node.collector.outbox.flush().await;
        Ok(queued?)
    }

    async fn keep_choosing(&mut self, view: &mut Option<View>) {
        let collector = Arc::clone(&self.node.collector);
        let problems = &collector.problems;
        collector
            .wait_until(CollectorState::has_tried_all_sources)
            .await;
        let mut changes = collector.state.subscribe();
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            changes.mark_unchanged();
            let outcome = self.turn(view).await;
            let stop = self.node.state().halted;
            match outcome {
                Ok(growth) => {
                    problems.set(ProblemKey::Finalising, stop);
                    backoff.reset();
                    if growth == Growth::AtTip {
                        _ = timeout(LONGEST_PAUSE, changes.changed()).await;
                    }
                }
                Err(error) => {
                    // Votes can outrun the own nodes' blocks by a moment, so a failure must last to
                    // be a problem.
                    if let Some(stop) = stop {
                        problems.raise(ProblemKey::Finalising, stop);
                    } else if backoff.is_at_longest() {
                        problems.raise(ProblemKey::Finalising, error);
                    }
                    backoff.wait().await;
                }
            }
        }
    }

    async fn turn(&mut self, view: &mut Option<View>) -> Result<Growth, FinalityError> {
        self.node.check_sees_bitcoin()?;
        let view = match view {
            Some(view) if !view.is_ahead_of_database() => view,
            unusable => unusable.insert(View::load(&self.node, &self.schedule).await?),
        };
        // Whatever keeps blocks away, the rules that stop the client must still be applied. So a
        // failure to grow is returned last, unless it has spoilt the view.
        let growth = self.grow(view).await;
        if view.is_ahead_of_database() {
            return growth;
        }
        if matches!(growth, Ok(Growth::CatchingUp)) {
            self.alarm.handle_catching_up(self.started.elapsed());
        }
        let standing = view.choose(&self.node).await?;
        self.declare(view, standing).await?;
        if standing.stop.is_none() {
            self.registrar
                .handle_tip(&view.branch, standing.reference_height);
        }
        growth
    }

    async fn grow(&mut self, view: &mut View) -> Result<Growth, FinalityError> {
        self.next_choice = Instant::now() + LONGEST_PAUSE;
        for _ in 0..BLOCKS_PER_TURN {
            if !self.read_next_block(view).await? {
                return Ok(Growth::AtTip);
            }
        }
        Ok(Growth::CatchingUp)
    }

    /// Offers the branch the block after its tip. Returns false if that block lacks a quorum.
    async fn read_next_block(&mut self, view: &mut View) -> Result<bool, FinalityError> {
        let collector = &self.node.collector;
        let registry = collector.registry();
        let height = view.branch.tip().0.next();
        let votes = collector.feed.votes_at(height).await?;
        let awaits_block = self.alarm.awaits_block();
        let Some(wanted) = view.branch.wanted(&votes, awaits_block, &registry) else {
            return Ok(false);
        };

        let (header, content) = self.node.comet.block(height).await?;
        let hash = header.hash();
        let borrowed = match view.branch.handle_header(&wanted, &header, &registry) {
            Fit::Signed => Vec::new(),
            Fit::LacksVotes => self.borrow_votes(&wanted, hash, &registry).await?,
            Fit::Rewound => return Ok(true),
            Fit::OffChain => return Err(FinalityError::OffChain(height)),
            Fit::Outvoted => return Err(FinalityError::Outvoted(hash, height)),
        };
        let mut votes = wanted.count(votes, hash, &registry);
        votes.extend(borrowed);

        let candidate = self.candidate(view, &header, content, &registry).await?;
        let is_added = view.branch.handle_block(candidate, &votes, &registry)?;
        if is_added {
            view.keep_header(header);
        }
        Ok(is_added)
    }

    /// Asks the peers for their votes on `block`.
    ///
    /// The feed keeps two votes of a key at a height, and whoever has an old key can fill both with
    /// made-up ones. So the votes for a timestamped block are asked for by name.
    async fn borrow_votes(
        &self,
        wanted: &Wanted,
        block: BlockHash,
        registry: &Registry,
    ) -> Result<Vec<VerifiedVote>, FinalityError> {
        let collector = &self.node.collector;
        let mut requests = Vec::new();
        for peer in &collector.peers {
            let request = peer.proof(wanted.height, Duration::ZERO);
            requests.push(timeout(PEER_PATIENCE, request));
        }
        let mut votes = Vec::new();
        for answer in join_all(requests).await {
            if let Ok(Ok(mut proof)) = answer {
                // This bounds the signatures that one peer can make the node check.
                proof.votes.truncate(wanted.term.stakes.0.len());
                votes.extend(wanted.count(proof.votes, block, registry));
            }
        }
        let needed = votes.iter().cloned().map(Accepted::NeededVote);
        collector.write(needed.collect()).await?;
        Ok(votes)
    }

    /// Verifies the registrations in the block after the branch's tip, and returns that block for
    /// the fork choice.
    async fn candidate(
        &mut self,
        view: &mut View,
        header: &Header,
        content: Content,
        registry: &Registry,
    ) -> Result<Candidate, FinalityError> {
        let bond_of = |registration: &Registration| registration.package.bond.outpoint;
        let client = view.branch.client();
        let parent = view.branch.tip().1;
        let examined = examined(content.registrations, bond_of, client, parent, registry);
        let mut registered = Vec::new();
        if !examined.is_empty() {
            let collector = Arc::clone(&self.node.collector);
            let schedule = self.schedule.clone();
            let verifying = registrations::verify_all(&collector, &schedule, examined, registry);
            registered = self.choose_during(view, verifying).await?;
        }
        Ok(Candidate {
            height: header.height(),
            block_hash: header.hash(),
            parent: header.parent(),
            references: content.references,
            registered,
        })
    }

    /// Awaits slow work, and runs the fork choice meanwhile. So earlier blocks become final, their
    /// timestamps fall due, and a stop is declared, however long the work takes.
    async fn choose_during<T>(
        &mut self,
        view: &mut View,
        work: impl Future<Output = Result<T, FinalityError>>,
    ) -> Result<T, FinalityError> {
        let mut work = Box::pin(work);
        loop {
            if let Ok(outcome) = timeout_at(self.next_choice, &mut work).await {
                return outcome;
            }
            self.node.check_sees_bitcoin()?;
            let standing = view.choose(&self.node).await?;
            self.next_choice = Instant::now() + LONGEST_PAUSE;
            // A timestamped block is not unavailable just because this node is still checking one
            // before it.
            if matches!(standing.stop, Some(Stop::Unavailable { .. })) {
                continue;
            }
            self.declare(view, standing).await?;
            if let Some(stop) = self.node.state().halted {
                let problems = &self.node.collector.problems;
                problems.raise(ProblemKey::Finalising, stop);
            }
        }
    }

    /// Shows the fork choice's standing, and queues the emergency timestamps that a stop calls for.
    async fn declare(&mut self, view: &View, mut standing: Standing) -> Result<(), FinalityError> {
        let node = &self.node;
        standing.stop = self
            .alarm
            .handle_stop(self.started.elapsed(), standing.stop);
        let has_changed = node.state().standing() != Some(standing);
        if has_changed {
            node.update(|state| {
                state.halted = standing.stop.map(|stop| format!("stopped by {stop}"));
                if let Method::ForkChoice(choice) = &mut state.method {
                    choice.standing = Some(standing);
                }
            });
        }
        if self.alarm.owes_timestamps() {
            node.queue_emergency(view.branch.client(), &self.schedule)
                .await?;
            self.alarm.handle_timestamps_queued();
        }
        if has_changed {
            notes::write(node.collector.feed.db.pool(), STANDING_NOTE, &standing).await?;
        }
        Ok(())
    }
}
