//! Stays connected to one coordinator, and carries its queries to the off-chain signer.

use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::{Backoff, Supervisor};
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{CommitteeId, CoordinatorEntry, Refusal, Tag};
use covenant_transport::{CoordinatorLink, Exchange, LinkError, NodeKey, dial};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::off_chain::Call;
use crate::problem::ProblemKey;
use crate::state::SharedState;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The signer's side of its connection to one coordinator.
pub(crate) struct Link {
    pub(crate) coordinator: CoordinatorEntry,
    pub(crate) key: Arc<NodeKey>,
    pub(crate) committee: CommitteeId,
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) state: Arc<SharedState>,
    pub(crate) supervisor: Supervisor,
}

impl Link {
    /// Connects, and reconnects whenever the link drops, until the signer stops.
    pub(crate) async fn maintain(self, stop: CancellationToken) {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        while let Some(error) = self.connect_and_serve(&mut backoff, &stop).await {
            let problem = match error {
                LinkError::Timeout => {
                    format!("{error}; check that it runs, and that UDP reaches it")
                }
                _ => error.to_string(),
            };
            let key = ProblemKey::Coordinator(self.coordinator.address.clone());
            self.state.report(key, Some(problem));
            stop.run_until_cancelled(backoff.wait()).await;
        }
    }

    /// Serves one connection, and returns why it failed. Returns `None` if the signer stops.
    async fn connect_and_serve(
        &self,
        backoff: &mut Backoff,
        stop: &CancellationToken,
    ) -> Option<LinkError> {
        let dialling = dial(&self.coordinator, &self.key, self.committee);
        let link = match stop.run_until_cancelled(dialling).await? {
            Ok(link) => link,
            Err(error) => return Some(error),
        };
        self.state.report_connected(&self.coordinator.address);
        let connected_at = Instant::now();
        let Some(error) = stop.run_until_cancelled(self.serve(&link)).await else {
            link.close().await;
            return None;
        };
        // A link that drops at once counts as a failure, or the signer would spin.
        if connected_at.elapsed() > backoff.limit() {
            backoff.reset();
        }
        Some(error)
    }

    /// Runs until the link fails, and returns why it did.
    async fn serve(&self, link: &CoordinatorLink) -> LinkError {
        let ours = || self.state.heartbeat();
        let heard = |theirs| self.state.hear(&self.coordinator.address, theirs);
        tokio::select! {
            error = self.answer_queries(link) => error,
            error = link.exchange_heartbeats(ours, heard) => error,
        }
    }

    /// Answers each stream in a task of its own. The transport bounds how many streams are open at
    /// once.
    async fn answer_queries(&self, link: &CoordinatorLink) -> LinkError {
        let mut exchanges = JoinSet::new();
        loop {
            let exchange = match link.accept().await {
                Ok(exchange) => exchange,
                Err(error) => return error,
            };
            let answering = answer(exchange, self.calls.clone(), Arc::clone(&self.state));
            exchanges.spawn(self.supervisor.supervise("answering a query", answering));
            while exchanges.try_join_next().is_some() {}
        }
    }
}

/// Reads one query and answers it. If the stream breaks, the coordinator asks again.
async fn answer(mut exchange: Exchange, calls: mpsc::Sender<Call>, state: Arc<SharedState>) {
    let answer = match exchange.query().await {
        Ok(query) => ask_signer(query, &calls, &state).await,
        Err(LinkError::Malformed(error)) => {
            let refusal = Refusal::new(Tag::Malformed, error.to_string());
            Some(Answer::Refused(refusal))
        }
        Err(_) => None,
    };
    let Some(answer) = answer else {
        return;
    };
    if let Answer::Refused(refusal) = &answer {
        let tag = refusal.tag.as_str();
        state.refusals.with_label_values(&[tag]).inc();
    }
    _ = exchange.answer(&answer).await;
}

/// Returns the off-chain signer's answer, or `None` if that task is gone.
async fn ask_signer(
    query: Query,
    calls: &mpsc::Sender<Call>,
    state: &SharedState,
) -> Option<Answer> {
    let round = match query {
        Query::Commit(_) => "commit",
        Query::Sign(_) => "sign",
    };
    let _timer = state.rounds.with_label_values(&[round]).start_timer();
    let (reply, answer) = oneshot::channel();
    calls.send(Call { query, reply }).await.ok()?;
    answer.await.ok()
}
