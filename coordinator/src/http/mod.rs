//! The HTTP API: its routes, and the one shape of its errors.

mod bonds;
mod probes;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use covenant_protocol::api::ErrorBody;
use covenant_protocol::{Refusal, Tag};
use utoipa::OpenApi;

use crate::desk::Desk;

/// The largest draft that any policy admits takes 80,000 hex digits.
const MAX_BODY_BYTES: usize = 128 * 1024;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "covenant coordinator",
        description = "Pre-signed covenant transactions for Bitcoin staking. Verify every package."
    ),
    paths(
        bonds::create,
        bonds::get,
        bonds::list,
        probes::committee,
        probes::healthz,
        probes::readyz,
        probes::metrics
    )
)]
struct Api;

pub(crate) fn router(desk: Arc<Desk>) -> Router {
    let wrong =
        |status, message: &'static str| async move { Failure(status, Refusal::new(Tag::NotFound, message)) };
    Router::new()
        .route("/v1/bonds", get(bonds::list).post(bonds::create))
        .route("/v1/bonds/{id}", get(bonds::get))
        .route("/v1/committee", get(probes::committee))
        .route("/openapi.json", get(async || Json(Api::openapi())))
        .route("/healthz", get(probes::healthz))
        .route("/readyz", get(probes::readyz))
        .route("/metrics", get(probes::metrics))
        .fallback(move || wrong(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json"))
        .method_not_allowed_fallback(move || {
            wrong(StatusCode::METHOD_NOT_ALLOWED, "this route has no such method")
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(desk)
}

struct Failure(StatusCode, Refusal);

impl Failure {
    /// A body, path or query that cannot be read.
    fn malformed(status: StatusCode, message: &str) -> Self {
        let status =
            if status == StatusCode::UNPROCESSABLE_ENTITY { StatusCode::BAD_REQUEST } else { status };
        Self(status, Refusal::new(Tag::Malformed, covenant_protocol::printable(message)))
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.tag {
            Tag::NotFound => StatusCode::NOT_FOUND,
            Tag::Busy => StatusCode::TOO_MANY_REQUESTS,
            Tag::StoreUnwritable | Tag::ChainUnknown | Tag::TooFewMembers => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self(status, refusal)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let passing = matches!(self.0, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE);
        (self.0, passing.then_some([(header::RETRY_AFTER, "5")]), Json(ErrorBody { error: self.1 }))
            .into_response()
    }
}
