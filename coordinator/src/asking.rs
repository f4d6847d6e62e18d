//! Carries one query or release to a signer, and its reply to the scheduler.
//!
//! If the link fails first there is nothing to report. Its own task tells the scheduler, which
//! repeats what matters on the signer's next link.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::wire::Answer;
use covenant_protocol::{AttemptId, Refusal, Tag};
use covenant_transport::LinkError;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use crate::scheduler::{LinkId, Question, Round};
use crate::state::Coordinator;

/// How long a stopping coordinator waits for its last releases.
const LAST_RELEASES_TIMEOUT: Duration = Duration::from_millis(500);

/// Sends a query, and waits for its answer `until` that time on the scheduler's clock.
pub(crate) async fn ask(
    coordinator: Arc<Coordinator>,
    question: Question,
    query: Arc<[u8]>,
    until: Duration,
) {
    let Some(link) = coordinator.links.get(question.link) else {
        return;
    };
    let began = Instant::now();
    let time_left = until.saturating_sub(coordinator.scheduler.now());
    let answer = match timeout(time_left, link.ask(&query)).await {
        Ok(Ok(answer)) => answer,
        Ok(Err(LinkError::Malformed(error))) => {
            Answer::Refused(Refusal::new(Tag::Malformed, error.to_string()))
        }
        Ok(Err(_)) | Err(_) => return,
    };
    let round = match question.round {
        Round::Commit => "commit",
        Round::Sign => "sign",
    };
    let name = coordinator.committee.member(link.member()).name.as_str();
    let timing = coordinator.meters.rounds.with_label_values(&[round, name]);
    timing.observe(began.elapsed().as_secs_f64());
    coordinator
        .scheduler
        .update(|scheduler, now| scheduler.handle_answer(now, question, answer));
}

/// Has a signer erase a secret, and waits for its word `until` that time on the scheduler's clock.
pub(crate) async fn release(
    coordinator: Arc<Coordinator>,
    id: LinkId,
    attempt: AttemptId,
    until: Duration,
) {
    let Some(link) = coordinator.links.get(id) else {
        return;
    };
    let time_left = until.saturating_sub(coordinator.scheduler.now());
    if let Ok(Ok(())) = timeout(time_left, link.release(attempt)).await {
        coordinator
            .scheduler
            .update(|scheduler, now| scheduler.handle_released(now, id, attempt));
    }
}

/// Releases the attempts of a coordinator whose tasks have stopped, so that the next one finds room.
pub(crate) async fn release_all(coordinator: &Coordinator) {
    let secrets = coordinator.scheduler.lock().secrets_held();
    let releases = secrets.into_iter().map(async |(id, attempt)| {
        if let Some(link) = coordinator.links.get(id) {
            _ = link.release(attempt).await;
        }
    });
    _ = timeout(LAST_RELEASES_TIMEOUT, join_all(releases)).await;
}
