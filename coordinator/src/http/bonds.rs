//! `/v1/bonds`.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use covenant_protocol::api::{BondPage, BondState, BondStatus, ErrorBody};
use covenant_protocol::{PublicKey, Refusal, Request, RequestId, Tag};
use covenant_service::{Client, Failure, wait_time};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::desk::{Desk, unavailable};

const MAX_PAGE: u8 = 50;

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
    State(desk): State<Arc<Desk>>,
    Extension(client): Extension<Client>,
    wait: Result<Query<Wait>, QueryRejection>,
    request: Result<Json<Request>, JsonRejection>,
) -> Result<(StatusCode, Json<BondStatus>), Failure> {
    let wait = wait_time(wait?.wait_ms)?;
    // In its own task, since a client that hangs up cancels this one.
    let accepted = tokio::spawn(Arc::clone(&desk).accept(request?.0, client)).await;
    let id =
        accepted.unwrap_or_else(|_| Err(Refusal::new(Tag::Busy, "the coordinator is stopping")));
    let id = id.inspect_err(|refusal| {
        desk.meters
            .refusals
            .with_label_values(&[refusal.tag.as_str()])
            .inc()
    })?;
    let status = desk.status(id, wait).await?;
    Ok((
        if status.state == BondState::Pending {
            StatusCode::ACCEPTED
        } else {
            StatusCode::OK
        },
        Json(status),
    ))
}

/// A bond's package, or what it waits for.
#[utoipa::path(get, path = "/v1/bonds/{id}", params(("id" = RequestId, Path, description = "The bond's id."), Wait), responses(
    (status = 200, description = "The bond.", body = BondStatus),
    (status = 400, description = "The id cannot be read.", body = ErrorBody),
    (status = 404, description = "There is no such bond.", body = ErrorBody),
    (status = 503, description = "The database cannot be read.", body = ErrorBody),
))]
pub(super) async fn get(
    State(desk): State<Arc<Desk>>,
    id: Result<Path<RequestId>, PathRejection>,
    wait: Result<Query<Wait>, QueryRejection>,
) -> Result<Json<BondStatus>, Failure> {
    Ok(Json(desk.status(id?.0, wait_time(wait?.wait_ms)?).await?))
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
    State(desk): State<Arc<Desk>>,
    listing: Result<Query<Listing>, QueryRejection>,
) -> Result<Json<BondPage>, Failure> {
    let Listing {
        validator,
        after,
        limit,
    } = listing?.0;
    let limit @ 1..=MAX_PAGE = limit.unwrap_or(20) else {
        return Err(Failure::malformed(&format!(
            "limit must be from 1 to {MAX_PAGE}"
        )));
    };
    Ok(Json(
        desk.store
            .page(validator, after.unwrap_or(0), limit)
            .await
            .map_err(unavailable)?,
    ))
}
