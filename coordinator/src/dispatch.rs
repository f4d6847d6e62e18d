//! Carries out the scheduler's actions. Each one that takes time gets a task, so none holds up
//! another.

use std::collections::HashMap;
use std::sync::Arc;

use covenant_protocol::{AttemptId, RequestId};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use crate::attempt::{self, Answers};
use crate::problem::Problem;
use crate::scheduler::{Action, Attempt, RequestEnd};
use crate::state::Coordinator;
use crate::{asking, signers};

/// The task that does one attempt's cryptography.
struct AttemptTask {
    request_id: RequestId,
    /// An attempt has one round at a time, so this is never full.
    rounds: mpsc::Sender<Answers>,
    handle: AbortHandle,
}

/// The tasks of the attempts that run.
#[derive(Default)]
struct Attempts {
    tasks: JoinSet<Option<AttemptId>>,
    running: HashMap<AttemptId, AttemptTask>,
}

impl Attempts {
    fn start(&mut self, coordinator: &Arc<Coordinator>, attempt: Attempt) {
        let id = attempt.id;
        let request_id = attempt.request_id;
        let (rounds, answers) = mpsc::channel(1);
        let shared = Arc::clone(coordinator);
        let work = async move {
            attempt::run(&shared, &attempt, answers).await;
            id
        };
        let handle = self
            .tasks
            .spawn(coordinator.supervisor.supervise("attempt", work));
        let task = AttemptTask {
            request_id,
            rounds,
            handle,
        };
        self.running.insert(id, task);
    }

    /// Stops an attempt's task, and returns its request.
    fn stop(&mut self, id: AttemptId) -> Option<RequestId> {
        let task = self.running.remove(&id)?;
        task.handle.abort();
        Some(task.request_id)
    }

    fn forget_ended(&mut self) {
        // Anything but an id is an attempt that was stopped, or a panic that the supervisor has
        // seen.
        while let Some(ended) = self.tasks.try_join_next() {
            if let Ok(Some(id)) = ended {
                self.running.remove(&id);
            }
        }
    }
}

/// Runs for as long as the daemon does.
pub(crate) async fn run(coordinator: Arc<Coordinator>) {
    let mut attempts = Attempts::default();
    loop {
        while let Some(action) = next_action(&coordinator) {
            carry_out(&coordinator, &mut attempts, action);
        }
        attempts.forget_ended();
        coordinator.scheduler.changed().await;
    }
}

fn carry_out(coordinator: &Arc<Coordinator>, attempts: &mut Attempts, action: Action) {
    let supervisor = &coordinator.supervisor;
    let shared = || Arc::clone(coordinator);
    match action {
        Action::StartAttempt(attempt) => attempts.start(coordinator, attempt),
        Action::Ask {
            question,
            query,
            until,
        } => {
            supervisor.spawn(
                "asking a signer",
                asking::ask(shared(), question, query, until),
            );
        }
        Action::CheckAnswers(id, answers) => {
            if let Some(task) = attempts.running.get(&id) {
                _ = task.rounds.try_send(answers);
            }
        }
        Action::AbandonAttempt(id, setback) => {
            if let Some(request) = attempts.stop(id) {
                attempt::record_setback(coordinator, request, &setback);
            }
        }
        Action::CancelAttempt(id) => _ = attempts.stop(id),
        Action::Release {
            link,
            attempt,
            until,
        } => {
            let releasing = asking::release(shared(), link, attempt, until);
            supervisor.spawn("releasing an attempt", releasing);
        }
        Action::Ping(link) => signers::ping(coordinator, link),
        Action::CloseLink(link, reason) => signers::close(coordinator, link, reason),
        Action::StoreEnd(id, end) => {
            supervisor.spawn("storing a request's end", store_end(shared(), id, end));
        }
        Action::AnnounceEnd(id) => coordinator.scheduler.announce_end(id),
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
