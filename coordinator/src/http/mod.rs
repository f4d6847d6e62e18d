//! The HTTP API: its routes and its description.

mod bonds;
mod description;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use covenant_protocol::api::CommitteeStatus;
use covenant_service::probes;

use crate::desk::Desk;

/// The largest draft that any policy admits takes 80,000 hex digits.
pub(crate) const MAX_BODY_BYTES: usize = 128 * 1024;

pub(crate) fn router(desk: Arc<Desk>) -> Router {
    let asks_for_token = desk.config.http.token_file.is_some();
    Router::new()
        .route("/v1/bonds", get(bonds::list).post(bonds::create))
        .route("/v1/bonds/{id}", get(bonds::get))
        .route("/v1/committee", get(committee))
        .route(
            "/openapi.json",
            get(async move || Json(description::openapi(asks_for_token))),
        )
        .with_state(Arc::clone(&desk))
        .merge(probes(desk))
}

/// The committee, and who is connected or suspended.
#[utoipa::path(get, path = "/v1/committee", responses((status = 200, description = "The committee.", body = CommitteeStatus)))]
async fn committee(State(desk): State<Arc<Desk>>) -> Json<CommitteeStatus> {
    Json(desk.committee_status())
}
