//! Drives the off-chain state machine, and lets no answer out before its log entry is durable.
//!
//! This task has a thread of its own, and holds the log only to write. So whatever a coordinator
//! sends, an answer to a challenge waits for one write at most.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use covenant_config::SignerConfig;
use covenant_protocol::rounds::{Entry, EntryState, Erasure, Moment, Signer};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{AttemptId, Refusal, RequestId, Tag};
use covenant_store::{Database, StoreError};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use crate::SignerError;
use crate::log::{self, RowId};
use crate::membership::Membership;
use crate::problem::ProblemKey;
use crate::state::{LiveSecrets, SharedState};

/// How many queries may share one write to disk.
const MAX_BATCH: usize = 32;
/// How many erasures wait for a log that cannot be written. The next start closes the attempts
/// beyond that.
const MAX_UNLOGGED: usize = 4_096;
/// How soon those erasures are tried again if no query comes.
const RETRY_UNLOGGED_AFTER: Duration = Duration::from_secs(2);
/// A coordinator can cause refusals at will, and must not fill a disk with them. The metrics count
/// them all.
const REFUSAL_LINES_EVERY: Duration = Duration::from_millis(200);

/// What a link asks of the off-chain signer.
pub(crate) enum Call {
    Query(QueryCall),
    Release(ReleaseCall),
}

/// A coordinator's query, and where its answer goes.
pub(crate) struct QueryCall {
    pub(crate) query: Query,
    pub(crate) reply: oneshot::Sender<Answer>,
}

/// A coordinator's release of an attempt.
pub(crate) struct ReleaseCall {
    pub(crate) attempt: AttemptId,
    /// The coordinator's position in the committee file.
    pub(crate) coordinator: usize,
    /// Is told once the attempt holds no secret.
    pub(crate) done: oneshot::Sender<()>,
}

/// Fills a one-time secret with the system's randomness.
pub(crate) fn fresh_entropy(secret: &mut [u8; 32]) -> std::io::Result<()> {
    getrandom::fill(secret).map_err(|error| std::io::Error::other(error.to_string()))
}

/// The owner of all off-chain attempts and their one-time secrets.
pub(crate) struct OffChainSigner {
    machine: Signer,
    log: Arc<Database>,
    state: Arc<SharedState>,
    config: SignerConfig,
    /// The moment from which the state machine's time counts.
    epoch: Instant,
    /// Erased attempts that the log still shows as open, since it could not be written.
    unlogged: Vec<(AttemptId, Erasure)>,
    /// No refusal gets a log line before this.
    quiet_until: Instant,
}

impl OffChainSigner {
    pub(crate) fn new(
        config: &SignerConfig,
        membership: &Membership,
        log: Arc<Database>,
        state: Arc<SharedState>,
    ) -> Result<Self, SignerError> {
        let machine = Signer::new(
            Arc::clone(&membership.committee),
            Arc::clone(&membership.identity),
            config.max_attempts,
            config.secret_lifetime,
        )?;
        let epoch = Instant::now();
        Ok(Self {
            machine,
            log,
            state,
            config: config.clone(),
            epoch,
            unlogged: Vec::new(),
            quiet_until: epoch,
        })
    }

    /// Answers until every sender of `calls` is gone, and then erases all one-time secrets.
    pub(crate) async fn run(mut self, mut calls: mpsc::Receiver<Call>) {
        loop {
            self.publish_secrets();
            let timeout = self.machine.poll_timeout();
            let mut batch = Vec::new();
            tokio::select! {
                // Timeouts go first, so that a flood of queries cannot keep a secret alive.
                biased;
                () = sleep_until(self.epoch + timeout.unwrap_or_default()), if timeout.is_some() => {
                    let erased = self.machine.handle_timeout(self.epoch.elapsed());
                    self.note_erased(erased, Erasure::Timeout);
                    self.log_erasures().await;
                }
                count = calls.recv_many(&mut batch, MAX_BATCH) => match count {
                    0 => break,
                    _ => self.handle_batch(batch).await,
                },
                () = sleep(RETRY_UNLOGGED_AFTER), if !self.unlogged.is_empty() => {
                    self.log_erasures().await;
                }
            }
        }
        let erased = self.machine.handle_shutdown();
        self.note_erased(erased, Erasure::Shutdown);
        self.log_erasures().await;
    }

    fn publish_secrets(&self) {
        let (count, oldest) = self.machine.secrets();
        let oldest = oldest.map(|began| (self.epoch + began).into_std());
        self.state
            .off_chain_secrets
            .send_replace(LiveSecrets { count, oldest });
    }

    fn note_erased(&mut self, attempts: Vec<AttemptId>, reason: Erasure) {
        for attempt in attempts {
            self.unlogged.push((attempt, reason));
        }
    }

    async fn log_erasures(&mut self) {
        match log::close_all(&self.log, &self.unlogged).await {
            Ok(()) => self.unlogged.clear(),
            Err(error) => self.report_unwritable(error),
        }
        self.unlogged.truncate(MAX_UNLOGGED);
    }

    /// The task that checks the log ends this problem, so that no further query is needed.
    fn report_unwritable(&self, error: StoreError) {
        let problem = format!("the log cannot be written: {}", self.log.explain(error));
        self.state.report(ProblemKey::Log, Some(problem));
    }

    /// Releases go first, so that the batch's queries find the room that they free.
    async fn handle_batch(&mut self, calls: Vec<Call>) {
        let mut queries = Vec::new();
        let mut confirmations = Vec::new();
        for call in calls {
            match call {
                Call::Query(query) => queries.push(query),
                Call::Release(release) => {
                    self.release(release.coordinator, release.attempt);
                    confirmations.push(release.done);
                }
            }
        }
        if !self.unlogged.is_empty() {
            self.publish_secrets();
            self.log_erasures().await;
        }
        // The secrets are gone even if the log could not say so yet.
        for done in confirmations {
            _ = done.send(());
        }
        self.answer_batch(queries).await;
    }

    /// A release that erases nothing leaves no trace on disk, so a coordinator cannot fill a disk
    /// with them.
    fn release(&mut self, coordinator: usize, attempt: AttemptId) {
        let has_erased = self.machine.handle_release_from(coordinator, attempt);
        if has_erased {
            tracing::info!(%attempt, "released by the coordinator, and erased the key");
            self.unlogged.push((attempt, Erasure::Refused));
        }
        let outcome = if has_erased { "erased" } else { "no_secret" };
        self.state.releases.with_label_values(&[outcome]).inc();
    }

    async fn answer_batch(&mut self, calls: Vec<QueryCall>) {
        let (queries, replies): (Vec<_>, Vec<_>) = calls
            .into_iter()
            .map(|call| (call.query, call.reply))
            .unzip();
        let attempts: Vec<_> = queries.iter().map(Query::attempt).collect();
        let answers = match self.handle_and_log(queries).await {
            Ok(answers) => answers,
            Err(error) => {
                self.report_unwritable(error);
                self.abandon(attempts)
            }
        };
        for (reply, answer) in replies.into_iter().zip(answers) {
            // The stream may be gone; the coordinator will ask again.
            _ = reply.send(answer);
        }
    }

    /// Erases the attempts of a batch that could not be logged, and returns a refusal for each.
    fn abandon(&mut self, attempts: Vec<AttemptId>) -> Vec<Answer> {
        for &attempt in &attempts {
            self.machine.abandon(attempt);
        }
        let refusal = Refusal::new(Tag::StoreUnwritable, "the signer cannot write its log");
        let answers = vec![Answer::Refused(refusal); attempts.len()];
        self.note_erased(attempts, Erasure::LogFailure);
        answers
    }

    /// Refuses if no new attempt may begin.
    fn check_takes_attempts(&self) -> Result<(), Refusal> {
        if self.config.drain {
            let message = "this signer is drained, and answers only challenges";
            return Err(Refusal::new(Tag::CommitteeRetired, message));
        }
        if log::check_room(&self.config).is_err() {
            return Err(Refusal::new(Tag::Busy, "the signer's disk is nearly full"));
        }
        Ok(())
    }

    /// Returns the answers to `queries`, in order, once all of their entries are durable.
    async fn handle_and_log(&mut self, queries: Vec<Query>) -> Result<Vec<Answer>, StoreError> {
        let mut answers = Vec::new();
        let mut entries = BTreeMap::<AttemptId, Entry>::new();
        for query in queries {
            let attempt = query.attempt();
            let logged = match entries.get(&attempt) {
                // An earlier query of this batch made an entry that the log does not have yet.
                Some(entry) => Some(entry.clone()),
                None if self.machine.is_open(attempt) => None,
                None => log::read(self.log.pool(), RowId::OffChain(attempt)).await?,
            };
            let request = match &query {
                Query::Commit(commit) => Some(commit.request.id()),
                Query::Sign(_) => logged.as_ref().map(|entry| entry.request),
            };
            let (entry, answer) = self.handle(query, logged.as_ref());
            if let Answer::Refused(refusal) = &answer {
                let request = request.or(entry.as_ref().map(|entry| entry.request));
                self.warn_of_refusal(request, attempt, refusal);
            }
            if let Some(entry) = entry {
                entries.insert(attempt, entry);
            }
            answers.push(answer);
        }
        log::write_all(&self.log, entries.values()).await?;
        for (attempt, entry) in &entries {
            if matches!(entry.state, EntryState::Signed { .. }) {
                tracing::info!(request = %entry.request, %attempt, "signed, and erased the key");
            }
        }
        Ok(answers)
    }

    /// Feeds one query to the state machine. Returns the answer, and the entry that must be durable
    /// before it leaves.
    fn handle(&mut self, query: Query, logged: Option<&Entry>) -> (Option<Entry>, Answer) {
        let begins_attempt = matches!(query, Query::Commit(_))
            && logged.is_none()
            && !self.machine.is_open(query.attempt());
        if begins_attempt && let Err(refusal) = self.check_takes_attempts() {
            return (None, Answer::Refused(refusal));
        }
        let moment = Moment {
            now: self.epoch.elapsed(),
            tip: self.state.tip(),
        };
        let step = self
            .machine
            .handle_query(query, logged, moment, fresh_entropy);
        (step.log, step.answer)
    }

    fn warn_of_refusal(
        &mut self,
        request: Option<RequestId>,
        attempt: AttemptId,
        refusal: &Refusal,
    ) {
        if Instant::now() < self.quiet_until {
            return;
        }
        let request = request.map(tracing::field::display);
        tracing::warn!(request, %attempt, "refused: {refusal}");
        self.quiet_until = Instant::now() + REFUSAL_LINES_EVERY;
    }
}
