//! Carries out the scheduler's actions. Each one that takes time gets a task, so none holds up
//! another.

use std::collections::HashMap;
use std::sync::Arc;

use covenant_protocol::{AttemptId, RequestId};
use tokio::task::{AbortHandle, JoinSet};

use crate::attempt;
use crate::problem::Problem;
use crate::scheduler::{Action, RequestEnd};
use crate::state::Coordinator;

/// Runs for as long as the daemon does.
pub(crate) async fn run(coordinator: Arc<Coordinator>) {
    let mut attempts = JoinSet::new();
    let mut running: HashMap<AttemptId, AbortHandle> = HashMap::new();
    let supervisor = &coordinator.supervisor;
    loop {
        while let Some(action) = next_action(&coordinator) {
            let coordinator = Arc::clone(&coordinator);
            match action {
                Action::StartAttempt(attempt) => {
                    let id = attempt.id;
                    let work = async move {
                        attempt::run(&coordinator, &attempt).await;
                        id
                    };
                    running.insert(id, attempts.spawn(supervisor.supervise("attempt", work)));
                }
                Action::CancelAttempt(id) => {
                    if let Some(task) = running.remove(&id) {
                        task.abort();
                    }
                }
                Action::StoreEnd(id, end) => {
                    supervisor.spawn("storing a request's end", store_end(coordinator, id, end));
                }
                Action::AnnounceEnd(id) => coordinator.scheduler.announce_end(id),
            }
        }
        // Anything but an id is an attempt that was cancelled above, or a panic that the supervisor
        // has seen.
        while let Some(ended) = attempts.try_join_next() {
            if let Ok(Some(id)) = ended {
                running.remove(&id);
            }
        }
        coordinator.scheduler.changed().await;
    }
}

fn next_action(coordinator: &Coordinator) -> Option<Action> {
    let random = || {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).expect("the system has randomness");
        bytes
    };
    let shared = &coordinator.scheduler;
    shared.lock().poll_action(shared.now(), random)
}

async fn store_end(coordinator: Arc<Coordinator>, id: RequestId, end: RequestEnd) {
    let stored = coordinator.store.finish(id, &end).await;
    let problems = &coordinator.problems;
    problems.set(Problem::StoringRequests, stored.as_ref().err());
    match (&stored, end) {
        (Ok(true), RequestEnd::Signed(package)) => {
            tracing::info!(request = %id, members = package.members.len(), "signed");
        }
        (Ok(true), RequestEnd::Refused(refusal)) => {
            tracing::warn!(request = %id, "refused: {refusal}");
        }
        // The request had an end already, which was logged when it was stored.
        (Ok(false), _) => {}
        (Err(error), _) => {
            tracing::error!(request = %id, "cannot store the request's end, and will try again: {error}");
        }
    }
    coordinator.scheduler.update(|scheduler, now| match stored {
        Ok(_) => scheduler.handle_ended(id),
        Err(_) => scheduler.handle_end_not_stored(now, id),
    });
}
