//! Does one attempt's cryptography between its rounds, outside the scheduler's lock.

use std::sync::Arc;

use covenant_daemon::compute;
use covenant_protocol::api::MemberFault;
use covenant_protocol::rounds::{Fault, Outcome};
use covenant_protocol::wire::Answer;
use covenant_protocol::{MemberIndex, RequestId};
use tokio::sync::mpsc;

use crate::scheduler::{Attempt, Setback};
use crate::state::Coordinator;

/// One round's answers, one for each member.
pub(crate) type Answers = Vec<(MemberIndex, Answer)>;

/// Runs an attempt with the answers that come in `rounds`, and gives its outcome to the scheduler.
pub(crate) async fn run(
    coordinator: &Coordinator,
    attempt: &Attempt,
    rounds: mpsc::Receiver<Answers>,
) {
    // A count that is lost is not worth failing for. It is awaited, so that a slow database cannot
    // pile up writes.
    let (_, outcome) = tokio::join!(
        coordinator.store.count_attempt(attempt.request_id),
        run_rounds(coordinator, attempt, rounds)
    );
    let Some(outcome) = outcome else {
        return;
    };
    match &outcome {
        Outcome::Signed(_) => count(coordinator, "signed"),
        Outcome::Failed(faults) => record_failure(coordinator, attempt.request_id, faults),
    }
    coordinator
        .scheduler
        .update(|scheduler, now| scheduler.handle_outcome(now, attempt, outcome));
}

/// Returns `None` if the scheduler gives the attempt up.
async fn run_rounds(
    coordinator: &Coordinator,
    attempt: &Attempt,
    mut rounds: mpsc::Receiver<Answers>,
) -> Option<Outcome> {
    let mut coordination = attempt.coordination(Arc::clone(&coordinator.committee));
    while let Some(query) = coordination.poll_query() {
        coordinator.scheduler.update(|scheduler, now| {
            scheduler.handle_query(now, attempt.id, &query, coordination.waiting());
        });
        let answers = rounds.recv().await?;
        // The round's cryptography runs in one piece: checking answers, aggregating keys and
        // assembling the package.
        coordination = compute(move || {
            for (member, answer) in answers {
                coordination.handle_answer(member, answer);
            }
            coordination
        })
        .await;
    }
    // Every member has answered the round, so there is an outcome if there is no further query.
    let outcome = coordination.poll_outcome();
    Some(outcome.unwrap_or(Outcome::Failed(Vec::new())))
}

/// Counts and logs an attempt that the scheduler has given up.
pub(crate) fn record_setback(coordinator: &Coordinator, request: RequestId, setback: &Setback) {
    match setback {
        Setback::Failed(faults) => record_failure(coordinator, request, faults),
        Setback::Withdrawn(member, cause) => {
            count(coordinator, "withdrawn");
            let name = &coordinator.committee.member(*member).name;
            tracing::info!(%request, "attempt begins again: a signer of {name} {cause}");
        }
    }
}

fn record_failure(coordinator: &Coordinator, request: RequestId, faults: &[Fault]) {
    count(coordinator, "failed");
    for fault in faults {
        let name = &coordinator.committee.member(fault.member).name;
        let meters = &coordinator.meters;
        meters.faults.with_label_values(&[name.as_str()]).inc();
        let fault = MemberFault {
            member: name.clone(),
            refusal: fault.refusal.clone(),
        };
        tracing::warn!(%request, "attempt failed: {fault}");
    }
}

fn count(coordinator: &Coordinator, outcome: &str) {
    let attempts = &coordinator.meters.attempts;
    attempts.with_label_values(&[outcome]).inc();
}
