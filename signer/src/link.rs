//! Stays connected to one coordinator, and carries its queries to the off-chain signer.

use std::sync::Arc;
use std::time::Duration;

use covenant_config::SignerConfig;
use covenant_daemon::{Backoff, Supervisor};
use covenant_protocol::wire::{Answer, Instruction, Introduction, Query, Role};
use covenant_protocol::{AttemptId, CommitteeId, CoordinatorEntry, Refusal, Tag};
use covenant_transport::{CoordinatorLink, Exchange, LinkError, NodeKey, dial_as, dial_version_2};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::off_chain::{Call, QueryCall, ReleaseCall};
use crate::problem::ProblemKey;
use crate::state::SharedState;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

const COORDINATOR_TOO_OLD: &str = "it speaks only wire version 1, which has no standby signers; upgrade the coordinator. Until then this standby cannot sign";

/// Why a connection ended, or was never made.
enum End {
    Failed(LinkError),
    /// A link's hello states the role, so a new role needs a new link.
    RoleChanged,
    Stopped,
}

/// The signer's side of its connection to one coordinator.
pub(crate) struct Link {
    pub(crate) coordinator: CoordinatorEntry,
    /// The coordinator's position in the committee file.
    pub(crate) position: usize,
    pub(crate) config: SignerConfig,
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
        loop {
            let error = match self.connect_and_serve(&mut backoff, &stop).await {
                End::Failed(error) => error,
                End::RoleChanged => continue,
                End::Stopped => return,
            };
            let key = ProblemKey::Coordinator(self.coordinator.address.clone());
            self.state.report(key, Some(self.explain(&error)));
            stop.run_until_cancelled(backoff.wait()).await;
        }
    }

    fn explain(&self, error: &LinkError) -> String {
        match error {
            LinkError::Timeout => format!("{error}; check that it runs, and that UDP reaches it"),
            LinkError::NoCommonVersion if self.config.standby => COORDINATOR_TOO_OLD.to_owned(),
            _ => error.to_string(),
        }
    }

    /// Makes one connection, and serves it until it ends.
    async fn connect_and_serve(&self, backoff: &mut Backoff, stop: &CancellationToken) -> End {
        let role = self.state.acting().role();
        let link = match stop.run_until_cancelled(self.dial(role)).await {
            Some(Ok(link)) => link,
            Some(Err(error)) => return End::Failed(error),
            None => return End::Stopped,
        };
        self.state.report_connected(&self.coordinator.address);
        let connected_at = Instant::now();
        let end = tokio::select! {
            biased;
            () = stop.cancelled() => End::Stopped,
            () = self.state.leaves_role(role) => End::RoleChanged,
            error = self.serve(&link) => End::Failed(error),
        };
        self.state.forget_siblings(&self.coordinator.address);
        if !matches!(end, End::Failed(_)) {
            link.close().await;
        }
        // A link that drops at once counts as a failure, or the signer would spin.
        if connected_at.elapsed() > backoff.limit() {
            backoff.reset();
        }
        end
    }

    async fn dial(&self, role: Role) -> Result<CoordinatorLink, LinkError> {
        let introduction = Introduction {
            role,
            instance: self.state.instance,
            capacity: u32::try_from(self.config.max_attempts).unwrap_or(u32::MAX),
            secret_lifetime: self.config.secret_lifetime,
        };
        // A standby that finishes a commitment acts as a primary, but it must still not take the
        // configured primary's link at a coordinator that keeps one for each member.
        if self.config.standby {
            dial_version_2(&self.coordinator, &self.key, self.committee, introduction).await
        } else {
            dial_as(&self.coordinator, &self.key, self.committee, introduction).await
        }
    }

    /// Runs until the link fails, and returns why it did.
    async fn serve(&self, link: &CoordinatorLink) -> LinkError {
        let address = &self.coordinator.address;
        let ours = || self.state.heartbeat();
        let heard = |theirs| self.state.hear(address, theirs);
        let told = |siblings| self.state.hear_of_siblings(address, siblings);
        tokio::select! {
            error = self.answer_queries(link) => error,
            error = link.exchange_datagrams(ours, heard, told) => error,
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
            let answering = answer(
                exchange,
                self.position,
                self.calls.clone(),
                Arc::clone(&self.state),
            );
            exchanges.spawn(self.supervisor.supervise("answering a query", answering));
            while exchanges.try_join_next().is_some() {}
        }
    }
}

/// Reads one query or release, and answers it. If the stream breaks, the coordinator asks again.
async fn answer(
    mut exchange: Exchange,
    coordinator: usize,
    calls: mpsc::Sender<Call>,
    state: Arc<SharedState>,
) {
    let answer = match exchange.instruction().await {
        Ok(Instruction::Query(query)) => ask_signer(query, &calls, &state).await,
        Ok(Instruction::Release(attempt)) => {
            if release(attempt, coordinator, &calls).await.is_some() {
                _ = exchange.confirm_release().await;
            }
            return;
        }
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
    calls
        .send(Call::Query(QueryCall { query, reply }))
        .await
        .ok()?;
    answer.await.ok()
}

/// Waits until the off-chain signer holds no secret for `attempt`. Returns `None` if that task is
/// gone.
async fn release(attempt: AttemptId, coordinator: usize, calls: &mpsc::Sender<Call>) -> Option<()> {
    let (done, is_done) = oneshot::channel();
    let call = ReleaseCall {
        attempt,
        coordinator,
        done,
    };
    calls.send(Call::Release(call)).await.ok()?;
    is_done.await.ok()
}
