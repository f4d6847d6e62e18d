//! `/v1/bonds`.

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use covenant_protocol::api::{BondDetails, BondPage, BondState, BondStatus, ErrorBody};
use covenant_protocol::{PublicKey, Refusal, Request, RequestId};
use covenant_service::{BoundedJson, Client, Failure, UnlistedProxy, wait_time};
use serde::Deserialize;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use utoipa::IntoParams;

use crate::requests;
use crate::scheduler::{Rejection, Shortage};
use crate::state::Coordinator;

const DEFAULT_PAGE: u8 = 20;
const MAX_PAGE: u8 = 50;

/// A page lists no more members than this in all its packages. Each takes 700 bytes.
const MAX_PAGE_MEMBERS: usize = 5_000;

/// The server's budget counts a page only once it is made, so few are made at a time.
static PAGE_TURNS: Semaphore = Semaphore::const_new(4);
/// Callers with a token do not wait behind strangers.
static TOKEN_PAGE_TURNS: Semaphore = Semaphore::const_new(2);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Wait {
    /// Hold the answer this long while the request is pending.
    #[param(maximum = 30000)]
    wait_ms: Option<u16>,
}

/// Request a bond. The same request always gives the same bond.
#[utoipa::path(post, path = "/v1/bonds", params(Wait), request_body = Request, responses(
    (status = 200, description = "The request has ended.", body = BondStatus),
    (status = 202, description = "The request is stored, and pending.", body = BondStatus),
    (status = 400, description = "The request cannot be read.", body = ErrorBody),
    (status = 413, description = "The body is over 128 KiB.", body = ErrorBody),
    (status = 415, description = "The body is not application/json.", body = ErrorBody),
    (status = 422, description = "The request breaks the committee's policy.", body = ErrorBody),
    (status = 503, description = "The committee cannot take requests at present.", body = ErrorBody),
))]
pub(super) async fn create(
    State(coordinator): State<Arc<Coordinator>>,
    Extension(client): Extension<Client>,
    proxy: Option<Extension<UnlistedProxy>>,
    wait: Result<Query<Wait>, QueryRejection>,
    request: Result<BoundedJson<Request>, Failure>,
) -> Result<Response, Failure> {
    if let Some(Extension(proxy)) = proxy
        && !client.has_token()
    {
        coordinator
            .unlisted_proxy
            .send_replace(Some((proxy, Instant::now())));
    }
    let wait = wait_time(wait?.wait_ms)?;
    let id = match requests::accept(&coordinator, request?.0, client).await {
        Ok(id) => id,
        Err(rejection) => return Ok(reject(&coordinator, rejection)),
    };
    let status = requests::status(&coordinator, id, wait).await?;
    let code = match status.state {
        BondState::Pending => StatusCode::ACCEPTED,
        BondState::Signed | BondState::Refused => StatusCode::OK,
    };
    let details = coordinator.scheduler.lock().detail(status);
    Ok((code, Json(details)).into_response())
}

/// Counts a request that is not accepted, and makes its answer.
fn reject(coordinator: &Coordinator, rejection: Rejection) -> Response {
    let meters = &coordinator.meters;
    let mut retry_after = None;
    if let Rejection::Busy(shortage) = rejection {
        meters
            .shortages
            .with_label_values(&[shortage.cause()])
            .inc();
        if let Shortage::DailyQuota { secs_left, .. } = shortage {
            retry_after = Some([(header::RETRY_AFTER, secs_left)]);
        }
    }
    let refusal = Refusal::from(rejection);
    meters
        .refusals
        .with_label_values(&[refusal.tag.as_str()])
        .inc();
    (retry_after, Failure::from(refusal)).into_response()
}

/// A bond's package, or what it waits for.
#[utoipa::path(get, path = "/v1/bonds/{id}", params(("id" = RequestId, Path, description = "The bond's id."), Wait), responses(
    (status = 200, description = "The bond.", body = BondStatus),
    (status = 400, description = "The id cannot be read.", body = ErrorBody),
    (status = 404, description = "There is no such bond.", body = ErrorBody),
    (status = 503, description = "The database cannot be read.", body = ErrorBody),
))]
pub(super) async fn get(
    State(coordinator): State<Arc<Coordinator>>,
    id: Result<Path<RequestId>, PathRejection>,
    wait: Result<Query<Wait>, QueryRejection>,
) -> Result<Json<BondDetails>, Failure> {
    let Path(id) = id?;
    let wait = wait_time(wait?.wait_ms)?;
    let status = requests::status(&coordinator, id, wait).await?;
    Ok(Json(coordinator.scheduler.lock().detail(status)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Listing {
    /// The validator's key.
    #[param(inline)]
    validator: PublicKey,
    /// The `next` of the page before.
    after: Option<u64>,
    /// How many bonds; 20 by default.
    #[param(minimum = 1, maximum = 50)]
    limit: Option<u8>,
}

/// A validator's signed bonds, oldest first. Anyone may have requested them, and they need not be funded.
#[utoipa::path(get, path = "/v1/bonds", params(Listing), responses(
    (status = 200, description = "One page.", body = BondPage),
    (status = 400, description = "The query cannot be read.", body = ErrorBody),
    (status = 503, description = "The database cannot be read.", body = ErrorBody),
))]
pub(super) async fn list(
    State(coordinator): State<Arc<Coordinator>>,
    Extension(client): Extension<Client>,
    listing: Result<Query<Listing>, QueryRejection>,
) -> Result<Json<BondPage>, Failure> {
    let Query(listing) = listing?;
    let limit = listing.limit.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        let message = format!("limit must be from 1 to {MAX_PAGE}");
        return Err(Failure::malformed(&message));
    }
    let limit = page_length(limit, coordinator.committee.members().len());
    let after = listing.after.unwrap_or(0);
    let turns = if client.has_token() {
        &TOKEN_PAGE_TURNS
    } else {
        &PAGE_TURNS
    };
    let _turn = turns.acquire().await;
    let page = coordinator
        .store
        .page(listing.validator, after, limit)
        .await;
    Ok(Json(page.map_err(requests::unavailable)?))
}

/// How many bonds a page has, if `limit` are asked for. A large committee's packages are large.
fn page_length(limit: u8, members: usize) -> u8 {
    let most = u8::try_from(MAX_PAGE_MEMBERS / members.max(1)).unwrap_or(u8::MAX);
    limit.min(most).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_committee_of_over_a_hundred_gets_shorter_pages() {
        assert_eq!(page_length(MAX_PAGE, 1), MAX_PAGE);
        assert_eq!(page_length(MAX_PAGE, 100), MAX_PAGE);
        assert_eq!(page_length(MAX_PAGE, 1_000), 5);
        assert_eq!(page_length(2, 1_000), 2);
    }
}
