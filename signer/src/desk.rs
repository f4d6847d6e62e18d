//! Drives the off-chain state machine, and lets no answer out before its log entry is durable.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::rounds::{EntryState, Erasure, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Refusal, Tag};
use covenant_store::{Database, StoreError};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

use crate::Health;
use crate::log::{self, RowId};

/// Queries that share one write to disk.
const BATCH: usize = 32;
const MAX_UNLOGGED: usize = 4_096;

pub(crate) type Call = (Query, oneshot::Sender<Answer>);

pub(crate) fn fresh_entropy(seed: &mut [u8; 32]) -> std::io::Result<()> {
    getrandom::fill(seed).map_err(|error| std::io::Error::other(error.to_string()))
}

pub(crate) struct Desk {
    pub(crate) machine: Signer,
    pub(crate) log: Arc<Database>,
    pub(crate) health: watch::Receiver<Health>,
    pub(crate) epoch: Instant,
    /// The log's file, and the room that must stay free beside it.
    pub(crate) disk: (std::path::PathBuf, u64),
    /// Erased attempts that the log still shows as open, since it could not be written.
    pub(crate) unlogged: Vec<(AttemptId, Erasure)>,
}

impl Desk {
    /// Serves until every sender of `calls` is gone, and then erases all secrets.
    pub(crate) async fn serve(mut self, mut calls: mpsc::Receiver<Call>) {
        let mut batch = Vec::new();
        loop {
            let due = self.machine.poll_timeout();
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
        self.unlogged.extend(attempts.into_iter().map(|attempt| (attempt, reason)));
        self.log_unlogged().await;
    }

    async fn log_unlogged(&mut self) {
        match log::close_all(&self.log, &self.unlogged).await {
            Ok(()) => self.unlogged.clear(),
            Err(error) => {
                tracing::error!("erased {} attempts, but could not log that: {error}", self.unlogged.len())
            }
        }
        // The next start closes whatever is dropped here.
        self.unlogged.truncate(MAX_UNLOGGED);
    }

    async fn answer(&mut self, calls: impl Iterator<Item = Call>) {
        let (queries, replies): (Vec<_>, Vec<_>) = calls.unzip();
        let attempts: Vec<_> = queries.iter().map(Query::attempt).collect();
        if !self.unlogged.is_empty() {
            self.log_unlogged().await;
        }
        let answers = self.handle(queries).await.unwrap_or_else(|error| {
            tracing::error!("refusing {} queries, since the log cannot be written: {error}", attempts.len());
            attempts.iter().for_each(|&attempt| self.machine.abandon(attempt));
            self.unlogged.extend(attempts.iter().map(|&attempt| (attempt, Erasure::LogFailure)));
            vec![
                Answer::Refused(Refusal::new(Tag::StoreUnwritable, "the signer cannot write its log"));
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
        let (path, min_free_mb) = &self.disk;
        rustix::fs::statvfs(path)
            .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) >> 20 < *min_free_mb)
    }

    async fn handle(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, StoreError> {
        let (mut tx, cramped) = (self.log.write().await?, self.is_cramped());
        let (mut answers, mut signed) = (Vec::new(), Vec::new());
        for query in queries {
            let attempt = query.attempt();
            let logged = log::read(&mut *tx, RowId::OffChain(attempt)).await?;
            if cramped && logged.is_none() && matches!(query, Query::Commit(_)) {
                answers.push(Answer::Refused(Refusal::new(Tag::Busy, "the signer's disk is nearly full")));
                continue;
            }
            let tip = self.health.borrow().chain.as_ref().map(|chain| chain.height);
            let moment = Moment { now: self.epoch.elapsed(), tip };
            let step = self.machine.handle_query(query, logged.as_ref(), moment, fresh_entropy);
            if let Some(entry) = &step.log {
                log::write(&mut *tx, entry).await?;
                signed.extend(
                    matches!(entry.state, EntryState::Signed { .. }).then_some((entry.request, attempt)),
                );
            }
            if let Answer::Refused(refusal) = &step.answer {
                tracing::warn!(%attempt, "refused: {refusal}");
            }
            answers.push(step.answer);
        }
        tx.commit().await?;
        for (request, attempt) in signed {
            tracing::info!(%request, %attempt, "signed, and erased the key");
        }
        Ok(answers)
    }
}
