//! Stays connected to one coordinator, and carries its queries to the desk.

use std::sync::Arc;
use std::time::Duration;

use covenant_chain::Trouble;
use covenant_protocol::wire::{Answer, Query};
use covenant_protocol::{CommitteeId, CoordinatorEntry, Refusal, Tag};
use covenant_transport::{CoordinatorLink, Exchange, LinkError, NodeKey, dial};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::desk::Call;
use crate::probe::Vitals;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct Link {
    pub(crate) coordinator: CoordinatorEntry,
    pub(crate) key: Arc<NodeKey>,
    pub(crate) committee: CommitteeId,
    pub(crate) desk: mpsc::Sender<Call>,
    pub(crate) vitals: Arc<Vitals>,
}

impl Link {
    /// Reconnects for ever, until `stop` changes.
    pub(crate) async fn maintain(self, mut stop: watch::Receiver<()>) {
        let address = &self.coordinator.address;
        let mut pause = FIRST_PAUSE;
        let mut trouble = Trouble::default();
        loop {
            let dialled = tokio::select! {
                dialled = dial(&self.coordinator, &self.key, self.committee) => dialled,
                _ = stop.changed() => return,
            };
            let error = match dialled {
                Ok(link) => {
                    tracing::info!("connected to the coordinator at {address}");
                    trouble = Trouble::default();
                    self.report(None);
                    let began = Instant::now();
                    let error = tokio::select! {
                        error = self.serve(&link) => error,
                        _ = stop.changed() => return link.close().await,
                    };
                    // A link that drops at once must not make us spin.
                    if began.elapsed() > pause {
                        pause = FIRST_PAUSE;
                    }
                    error
                }
                Err(error) => error,
            };
            let problem = match error {
                LinkError::Timeout => {
                    format!("{error}; check that it runs, and that UDP reaches it")
                }
                _ => error.to_string(),
            };
            trouble.set(&format!("coordinator at {address}"), Some(problem.clone()));
            self.report(Some(problem));
            // Jitter, so that a committee does not return all at once.
            let jitter = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
            tokio::select! {
                () = sleep(pause.mul_f64(0.5 + jitter / 2.0)) => pause = (pause * 2).min(LONGEST_PAUSE),
                _ = stop.changed() => return,
            }
        }
    }

    fn report(&self, problem: Option<String>) {
        self.vitals.health.send_if_modified(|health| {
            health
                .coordinators
                .insert(self.coordinator.address.clone(), problem.clone())
                != Some(problem)
        });
    }

    /// The transport bounds how many streams are open at once.
    async fn serve(&self, link: &CoordinatorLink) -> LinkError {
        let mut exchanges = JoinSet::new();
        loop {
            match link.accept().await {
                Ok(exchange) => {
                    _ = exchanges.spawn(relay(
                        exchange,
                        self.desk.clone(),
                        Arc::clone(&self.vitals),
                    ))
                }
                Err(error) => return error,
            }
            while exchanges.try_join_next().is_some() {}
        }
    }
}

async fn relay(
    mut exchange: Exchange,
    desk: mpsc::Sender<Call>,
    vitals: Arc<Vitals>,
) -> Option<()> {
    let answer = match exchange.query().await {
        Ok(query) => {
            let (reply, answer) = oneshot::channel();
            let round = if matches!(query, Query::Commit(_)) {
                "commit"
            } else {
                "sign"
            };
            let _timer = vitals.rounds.with_label_values(&[round]).start_timer();
            desk.send((query, reply)).await.ok()?;
            answer.await.ok()?
        }
        Err(LinkError::Malformed(error)) => {
            Answer::Refused(Refusal::new(Tag::Malformed, error.to_string()))
        }
        Err(_) => return None,
    };
    if let Answer::Refused(refusal) = &answer {
        vitals
            .refusals
            .with_label_values(&[refusal.tag.as_str()])
            .inc();
    }
    exchange.answer(&answer).await.ok()
}
