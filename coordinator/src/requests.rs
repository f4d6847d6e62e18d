//! Takes a staker's request, and reports on it.

use std::sync::Arc;
use std::time::Duration;

use covenant_protocol::api::{BondState, BondStatus};
use covenant_protocol::{Refusal, Request, RequestId, Tag};
use covenant_service::Client;
use covenant_store::{StoreError, unix_time};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::client_key::{ClientKey, caller_of};
use crate::problem::Problem;
use crate::scheduler::{Admission, Day, Rejection};
use crate::state::Coordinator;

/// How soon to look again for a request that is stored and that the scheduler does not have yet.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// The refusal for a failure of the store. The cause may name files or hosts, so it is left to
/// `status` and the log.
pub(crate) fn unavailable(error: StoreError) -> Refusal {
    // The other failures become problems, through the heartbeat or a write. A damaged row is seen
    // only here.
    if matches!(error, StoreError::Damaged(_)) {
        tracing::error!("{error}");
    }
    Refusal::new(
        Tag::StoreUnwritable,
        "the coordinator cannot use its database; try again later",
    )
}

/// Stores a request, if the scheduler admits it. A known one is left as it is.
pub(crate) async fn accept(
    coordinator: &Arc<Coordinator>,
    request: Request,
    client: Client,
) -> Result<RequestId, Rejection> {
    // A client that hangs up cancels the caller. In a task of its own, an admission always gets
    // back to the scheduler.
    let work = admit_and_store(Arc::clone(coordinator), request, client);
    let task = coordinator.supervisor.spawn("accepting a request", work);
    match task.await {
        Ok(Some(outcome)) => outcome,
        _ => Err(Refusal::new(Tag::Busy, "the coordinator is stopping").into()),
    }
}

async fn admit_and_store(
    coordinator: Arc<Coordinator>,
    request: Request,
    client: Client,
) -> Result<RequestId, Rejection> {
    let scheduler = &coordinator.scheduler;
    let store = &coordinator.store;
    // This comes before the id, which is defined only for a request within the limits.
    coordinator.committee.check(&request)?;
    let id = request.id();
    let is_waiting = scheduler.lock().is_waiting(id);
    if is_waiting || store.get(id).await.map_err(unavailable)?.is_some() {
        return Ok(id);
    }

    let caller = caller_of(client, coordinator.committee.id());
    let mut admission = scheduler.lock().admit(request, caller)?;
    if let Err(rejection) = charge(&coordinator, &mut admission).await {
        scheduler.lock().handle_not_inserted(admission);
        return Err(rejection);
    }
    let inserted = store
        .insert(id, admission.request(), caller, admission.charge())
        .await;
    let problems = &coordinator.problems;
    problems.set(Problem::StoringRequests, inserted.as_ref().err());
    if matches!(inserted, Ok(true)) {
        tracing::info!(request = %id, "accepted");
        scheduler.update(|scheduler, now| scheduler.handle_inserted(now, admission));
    } else {
        scheduler.lock().handle_not_inserted(admission);
    }
    inserted.map_err(unavailable)?;
    Ok(id)
}

/// Counts an admitted request against its caller's daily quota, if there is one.
async fn charge(
    coordinator: &Coordinator,
    admission: &mut Admission<ClientKey>,
) -> Result<(), Rejection> {
    if coordinator.config.max_client_bytes_per_day.is_none() {
        return Ok(());
    }
    let now = unix_time();
    let client = admission.caller().client();
    let stored = coordinator.store.daily_bytes(client, Day::of(now)).await;
    let stored = stored.map_err(unavailable)?;
    coordinator.scheduler.lock().charge(admission, now, stored)
}

/// A request's status, after waiting up to `wait` for the request to end.
pub(crate) async fn status(
    coordinator: &Coordinator,
    id: RequestId,
    wait: Duration,
) -> Result<BondStatus, Refusal> {
    let mut status = stored_status(coordinator, id, Instant::now() + wait).await?;
    if status.state == BondState::Pending {
        coordinator.scheduler.lock().explain(&mut status);
    }
    Ok(status)
}

/// What is stored of a request, once it has ended or `deadline` has come.
async fn stored_status(
    coordinator: &Coordinator,
    id: RequestId,
    deadline: Instant,
) -> Result<BondStatus, Refusal> {
    loop {
        let end = coordinator.scheduler.watch_end(id);
        if let Some(end) = &end {
            _ = timeout_at(deadline, end.cancelled()).await;
        }
        let Some(status) = coordinator.store.get(id).await.map_err(unavailable)? else {
            let message = format!("there is no bond {id}");
            return Err(Refusal::new(Tag::NotFound, message));
        };
        let has_waited = end.is_some() || Instant::now() >= deadline;
        if has_waited || status.state != BondState::Pending {
            return Ok(status);
        }
        // Another task or coordinator has stored the request, and the scheduler will hear of it
        // soon.
        sleep_until(deadline.min(Instant::now() + LOOK_AGAIN)).await;
    }
}
