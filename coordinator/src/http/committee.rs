//! `/v1/committee`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use covenant_protocol::api::{CommitteeDetails, CommitteeStatus};

use crate::state::Coordinator;

/// The committee, and who is connected or suspended.
// The tag is published, and generated clients name their classes after it.
#[utoipa::path(get, path = "/v1/committee", tag = "super", responses(
    (status = 200, description = "The committee.", body = CommitteeStatus),
))]
pub(super) async fn committee(
    State(coordinator): State<Arc<Coordinator>>,
) -> Json<CommitteeDetails> {
    let status = coordinator.scheduler.lock().committee_status();
    Json(CommitteeDetails::new(status, &coordinator.committee))
}
