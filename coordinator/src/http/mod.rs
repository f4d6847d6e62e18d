//! The HTTP API: its routes and its description.

mod bonds;
mod committee;
mod description;
mod probes;

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};

use crate::state::Coordinator;

/// The largest draft that any policy admits takes 80,000 hex digits.
pub(crate) const MAX_BODY_BYTES: usize = 128 * 1024;

pub(crate) fn router(coordinator: Arc<Coordinator>) -> Router {
    let config = coordinator.config.http.clone();
    let describe = async move || Json(description::openapi(&config));
    Router::new()
        .route("/v1/bonds", get(bonds::list).post(bonds::create))
        .route("/v1/bonds/{id}", get(bonds::get))
        .route("/v1/committee", get(committee::committee))
        .route("/openapi.json", get(describe))
        .with_state(Arc::clone(&coordinator))
        .merge(covenant_service::probes(coordinator))
}
