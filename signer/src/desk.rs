//! Drives the off-chain state machine, and lets no answer out before its log entry is durable.
//!
//! The desk has a thread of its own, and holds the log only to write. So whatever a coordinator sends, the
//! signer's duty on Bitcoin waits for one write at most.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::{Entry, EntryState, Erasure, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Refusal, Tag};
use covenant_store::{Database, StoreError};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::log::{self, RowId};
use crate::probe::Vitals;

/// Queries that share one write to disk.
const BATCH: usize = 32;
const MAX_UNLOGGED: usize = 4_096;
/// A coordinator can cause refusals at will, and must not fill a disk with them. The metrics count them all.
const REFUSAL_LINES_EVERY: Duration = Duration::from_millis(200);

pub(crate) type Call = (Query, oneshot::Sender<Answer>);

pub(crate) fn fresh_entropy(seed: &mut [u8; 32]) -> std::io::Result<()> {
    getrandom::fill(seed).map_err(|error| std::io::Error::other(error.to_string()))
}

pub(crate) struct Desk {
    machine: Signer,
    log: Arc<Database>,
    vitals: Arc<Vitals>,
    config: covenant_config::SignerConfig,
    epoch: Instant,
    /// Erased attempts that the log still shows as open, since it could not be written.
    unlogged: Vec<(AttemptId, Erasure)>,
    quiet_until: Instant,
}

impl Desk {
    pub(crate) fn new(
        machine: Signer,
        log: Arc<Database>,
        vitals: Arc<Vitals>,
        config: &covenant_config::SignerConfig,
    ) -> Self {
        let epoch = Instant::now();
        Self {
            machine,
            log,
            vitals,
            config: config.clone(),
            epoch,
            unlogged: Vec::new(),
            quiet_until: epoch,
        }
    }

    /// Serves until every sender of `calls` is gone, and then erases all secrets.
    pub(crate) async fn serve(mut self, mut calls: mpsc::Receiver<Call>) {
        let mut batch = Vec::new();
        loop {
            let due = self.machine.poll_timeout();
            let (alive, oldest) = self.machine.secrets();
            self.vitals
                .off_chain
                .send_replace((alive, oldest.map(|began| (self.epoch + began).into_std())));
            tokio::select! {
                biased;
                () = sleep_until(self.epoch + due.unwrap_or(Duration::ZERO)), if due.is_some() => {
                    let erased = self.machine.handle_timeout(self.epoch.elapsed());
                    self.record_erased(erased, Erasure::Timeout).await;
                }
                count = calls.recv_many(&mut batch, BATCH) => match count {
                    0 => break,
                    _ => self.answer(batch.drain(..)).await,
                },
            }
        }
        let erased = self.machine.handle_shutdown();
        self.record_erased(erased, Erasure::Shutdown).await;
    }

    async fn record_erased(&mut self, attempts: Vec<AttemptId>, reason: Erasure) {
        self.unlogged
            .extend(attempts.into_iter().map(|attempt| (attempt, reason)));
        self.log_unlogged().await;
    }

    async fn log_unlogged(&mut self) {
        match log::close_all(&self.log, &self.unlogged).await {
            Ok(()) => self.unlogged.clear(),
            Err(error) => self.report(Some(&error)),
        }
        // The next start closes whatever is dropped here.
        self.unlogged.truncate(MAX_UNLOGGED);
    }

    fn report(&self, error: Option<&StoreError>) {
        let cramped = || {
            self.is_cramped().then(|| {
                "its disk is nearly full, so it refuses new attempts; make room".to_owned()
            })
        };
        let problem = error
            .map(|error| format!("the log cannot be written; check its disk: {error}"))
            .or_else(cramped);
        self.vitals
            .report("log", |health| &mut health.log_problem, problem);
    }

    async fn answer(&mut self, calls: impl Iterator<Item = Call>) {
        let (queries, replies): (Vec<_>, Vec<_>) = calls.unzip();
        let attempts: Vec<_> = queries.iter().map(Query::attempt).collect();
        if !self.unlogged.is_empty() {
            self.log_unlogged().await;
        }
        let outcome = self.handle(queries).await;
        self.report(outcome.as_ref().err());
        let answers = outcome.unwrap_or_else(|_| {
            attempts
                .iter()
                .for_each(|&attempt| self.machine.abandon(attempt));
            self.unlogged.extend(
                attempts
                    .iter()
                    .map(|&attempt| (attempt, Erasure::LogFailure)),
            );
            vec![
                Answer::Refused(Refusal::new(
                    Tag::StoreUnwritable,
                    "the signer cannot write its log"
                ));
                attempts.len()
            ]
        });
        for (reply, answer) in replies.into_iter().zip(answers) {
            // The stream may be gone; the coordinator will ask again.
            _ = reply.send(answer);
        }
    }

    /// A coordinator can make the log grow at will. With the disk full, a challenge could not be answered.
    fn is_cramped(&self) -> bool {
        rustix::fs::statvfs(&self.config.database).is_ok_and(|disk| {
            disk.f_bavail.saturating_mul(disk.f_frsize) >> 20 < self.config.min_free_disk_mb
        })
    }

    /// Why no new attempt may begin.
    fn closed(&self) -> Option<Refusal> {
        if self.config.drain {
            return Some(Refusal::new(
                Tag::CommitteeRetired,
                "this signer is drained, and answers only challenges",
            ));
        }
        self.is_cramped()
            .then(|| Refusal::new(Tag::Busy, "the signer's disk is nearly full"))
    }

    async fn handle(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, StoreError> {
        let mut answers = Vec::new();
        let mut entries = BTreeMap::<AttemptId, Entry>::new();
        for query in queries {
            let attempt = query.attempt();
            let is_open = self.machine.is_open(query.attempt());
            let logged = match entries.get(&attempt) {
                None if !is_open => log::read(self.log.pool(), RowId::OffChain(attempt)).await?,
                fresh => fresh.cloned(),
            };
            let (request, is_new) = match &query {
                Query::Commit(commit) => (Some(commit.request.id()), !is_open && logged.is_none()),
                Query::Sign(_) => (logged.as_ref().map(|entry| entry.request), false),
            };
            let tip = self
                .vitals
                .health
                .borrow()
                .chain
                .as_ref()
                .map(|chain| chain.height);
            let (entry, answer) = match is_new.then(|| self.closed()).flatten() {
                Some(refusal) => (None, Answer::Refused(refusal)),
                None => {
                    let moment = Moment {
                        now: self.epoch.elapsed(),
                        tip,
                    };
                    let step =
                        self.machine
                            .handle_query(query, logged.as_ref(), moment, fresh_entropy);
                    (step.log, step.answer)
                }
            };
            if let Answer::Refused(refusal) = &answer
                && Instant::now() >= self.quiet_until
            {
                let request = request
                    .or(entry.as_ref().map(|entry| entry.request))
                    .map(tracing::field::display);
                tracing::warn!(request, %attempt, "refused: {refusal}");
                self.quiet_until = Instant::now() + REFUSAL_LINES_EVERY;
            }
            entries.extend(entry.map(|entry| (attempt, entry)));
            answers.push(answer);
        }
        log::write_all(&self.log, entries.values()).await?;
        for (attempt, entry) in entries
            .iter()
            .filter(|(_, entry)| matches!(entry.state, EntryState::Signed { .. }))
        {
            tracing::info!(request = %entry.request, %attempt, "signed, and erased the key");
        }
        Ok(answers)
    }
}
