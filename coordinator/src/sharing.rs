//! Working beside other coordinators: contending for the lead, and learning of their requests.
//!
//! All three tasks meet the same failures of the database, so only the heartbeat reports them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use covenant_daemon::Backoff;
use covenant_protocol::RequestId;
use covenant_store::{StoreError, unix_time};
use tokio::time::{sleep, timeout};

use crate::problem::Problem;
use crate::scheduler::Day;
use crate::state::Coordinator;

const HEARTBEAT: Duration = Duration::from_millis(500);
const COMPARE_EVERY: Duration = Duration::from_secs(2);
/// A connection that has had no notice for this long may have died in silence, and is replaced.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// Contends for the lead at every heartbeat, and tells the scheduler the term.
pub(crate) async fn contend(coordinator: Arc<Coordinator>) {
    let mut last_term = None;
    loop {
        let fitness = coordinator.scheduler.lock().fitness();
        let outcome = coordinator.lead.contend(fitness).await;
        let problems = &coordinator.problems;
        problems.set(Problem::Contending, outcome.as_ref().err());
        // A failure closes the session that held the lock.
        let term = outcome.unwrap_or(None);
        if term != last_term {
            last_term = term;
            coordinator
                .scheduler
                .update(|scheduler, now| scheduler.handle_term(now, term));
            match term {
                Some(_) => tracing::info!("leading"),
                None => tracing::info!("standing by"),
            }
        }
        sleep(HEARTBEAT).await;
    }
}

/// Tells the scheduler what the database holds of one request.
async fn refresh(coordinator: &Coordinator, id: RequestId) -> Result<(), StoreError> {
    let pending = coordinator.store.pending_request(id).await?;
    coordinator
        .scheduler
        .update(|scheduler, now| match pending {
            Some(pending) => {
                scheduler.handle_stored_request(now, id, pending.request, pending.caller)
            }
            None => scheduler.handle_ended(id),
        });
    Ok(())
}

/// Refreshes every request on which the scheduler and the database differ. At a start, that is
/// every pending one. It first learns in which layout the other coordinators can read a request.
pub(crate) async fn compare(coordinator: &Coordinator) -> Result<(), StoreError> {
    coordinator.store.backend.look_for_first_release().await?;
    let waiting = coordinator.scheduler.lock().waiting_ids();
    let mut only_waiting = BTreeSet::from_iter(waiting);
    for id in coordinator.store.pending().await? {
        let is_known = only_waiting.remove(&id);
        if !is_known {
            refresh(coordinator, id).await?;
        }
    }
    for id in only_waiting {
        refresh(coordinator, id).await?;
    }
    Ok(())
}

/// Compares at intervals. This catches notices that were missed, and writes that only seemed to
/// fail. It also has the store forget each day's clients once that day is over.
pub(crate) async fn keep_comparing(coordinator: Arc<Coordinator>) {
    let mut cleared_before = None;
    loop {
        sleep(COMPARE_EVERY).await;
        _ = compare(&coordinator).await;
        let today = Day::of(unix_time());
        if cleared_before != Some(today)
            && coordinator.store.forget_days_before(today).await.is_ok()
        {
            cleared_before = Some(today);
        }
    }
}

/// Refreshes each request as soon as any coordinator begins or ends it. Only a shared database has
/// such notices.
pub(crate) async fn keep_listening(coordinator: Arc<Coordinator>) {
    let mut backoff = Backoff::new(HEARTBEAT, COMPARE_EVERY);
    loop {
        if listen(&coordinator, &mut backoff).await.is_err() {
            backoff.wait().await;
        }
    }
}

/// Listens on one connection, until that fails or falls silent.
async fn listen(coordinator: &Coordinator, backoff: &mut Backoff) -> Result<(), StoreError> {
    let Some(mut notices) = coordinator.store.notices().await? else {
        return std::future::pending().await;
    };
    backoff.reset();
    while let Ok(notice) = timeout(LONGEST_SILENCE, notices.recv()).await {
        if let Ok(id) = notice?.payload().parse() {
            refresh(coordinator, id).await?;
        }
    }
    Ok(())
}
