//! Carries one attempt's queries and answers until its outcome or its deadline.

use std::collections::BTreeSet;
use std::sync::Arc;

use covenant_daemon::compute;
use covenant_protocol::MemberIndex;
use covenant_protocol::api::MemberFault;
use covenant_protocol::rounds::Outcome;
use covenant_protocol::wire::{Answer, Query};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use crate::scheduler::Attempt;
use crate::state::Coordinator;

/// Runs an attempt, and gives its outcome to the scheduler.
pub(crate) async fn run(coordinator: &Coordinator, attempt: &Attempt) {
    // A count that is lost is not worth failing for. It is awaited, so that a slow database cannot
    // pile up writes.
    let (outcome, _) = tokio::join!(
        run_rounds(coordinator, attempt),
        coordinator.store.count_attempt(attempt.request_id)
    );
    record(coordinator, attempt, &outcome);
    coordinator
        .scheduler
        .update(|scheduler, now| scheduler.handle_outcome(now, attempt, outcome));
}

async fn run_rounds(coordinator: &Coordinator, attempt: &Attempt) -> Outcome {
    let mut coordination = attempt.coordination(Arc::clone(&coordinator.committee));
    while let Some(query) = coordination.poll_query() {
        let members = coordination.waiting().collect();
        let answers = ask(coordinator, attempt, &query, members).await;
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
    // With no further round, either the attempt has its outcome, which this leaves as it is, or the
    // deadline has come.
    coordination.handle_timeout();
    coordination
        .poll_outcome()
        .unwrap_or(Outcome::Failed(Vec::new()))
}

/// Sends one round's query to `members`. Returns their answers once all are in, one refuses, or the
/// deadline comes.
async fn ask(
    coordinator: &Coordinator,
    attempt: &Attempt,
    query: &Query,
    members: BTreeSet<MemberIndex>,
) -> Vec<(MemberIndex, Answer)> {
    let round = match query {
        Query::Commit(_) => "commit",
        Query::Sign(_) => "sign",
    };
    let began = Instant::now();
    let bytes = query.encode();
    let ask_one = async |member| (member, coordinator.links.ask(member, &bytes).await);
    let mut asked: FuturesUnordered<_> = members.iter().copied().map(ask_one).collect();
    let scheduler = &coordinator.scheduler;
    scheduler.lock().handle_round(attempt, members);

    let mut answers = Vec::new();
    let collect = async {
        while let Some((member, answer)) = asked.next().await {
            let name = coordinator.committee.member(member).name.as_str();
            let timing = coordinator.meters.rounds.with_label_values(&[round, name]);
            timing.observe(began.elapsed().as_secs_f64());
            scheduler.lock().handle_answered(attempt, member);
            let is_refusal = matches!(answer, Answer::Refused(_));
            answers.push((member, answer));
            if is_refusal {
                break;
            }
        }
    };
    _ = timeout(attempt.deadline.saturating_sub(scheduler.now()), collect).await;
    answers
}

/// Counts an outcome in the metrics, and logs its faults.
fn record(coordinator: &Coordinator, attempt: &Attempt, outcome: &Outcome) {
    let meters = &coordinator.meters;
    let Outcome::Failed(faults) = outcome else {
        meters.attempts.with_label_values(&["signed"]).inc();
        return;
    };
    meters.attempts.with_label_values(&["failed"]).inc();
    for fault in faults {
        let name = &coordinator.committee.member(fault.member).name;
        meters.faults.with_label_values(&[name.as_str()]).inc();
        let fault = MemberFault {
            member: name.clone(),
            refusal: fault.refusal.clone(),
        };
        tracing::warn!(request = %attempt.request_id, "attempt failed: {fault}");
    }
}
