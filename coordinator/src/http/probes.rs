//! The routes that describe the coordinator itself.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use covenant_protocol::api::{CommitteeStatus, ErrorBody};
use covenant_protocol::{MemberName, Refusal, Tag};

use super::Failure;
use crate::desk::Desk;

/// The committee, and who is connected or suspended.
#[utoipa::path(get, path = "/v1/committee", responses((status = 200, description = "The committee.", body = CommitteeStatus)))]
pub(super) async fn committee(State(desk): State<Arc<Desk>>) -> Json<CommitteeStatus> {
    Json(desk.committee_status())
}

/// Whether the process is alive.
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It is.", body = String)))]
pub(super) async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether at least `min_members` of the roster are connected.
///
/// A few absent members leave it ready: only a request that reaches it can start the fallback.
#[utoipa::path(get, path = "/readyz", responses(
    (status = 200, description = "They are.", body = String),
    (status = 503, description = "They are not.", body = ErrorBody),
))]
pub(super) async fn readyz(State(desk): State<Arc<Desk>>) -> Result<&'static str, Failure> {
    let roster = desk.view.borrow().roster.clone();
    desk.committee.check_quorum(roster.len())?;
    let missing = desk.committee.names(desk.links.missing(&roster));
    let waiting =
        |_| Refusal::new(Tag::TooFewMembers, format!("not connected: {}", MemberName::list(&missing)));
    desk.committee.check_quorum(roster.len() - missing.len()).map_err(waiting)?;
    Ok("ready\n")
}

/// Metrics in Prometheus's text format.
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The metrics.", body = String)))]
pub(super) async fn metrics(State(desk): State<Arc<Desk>>) -> impl IntoResponse {
    let (status, counters) = (desk.committee_status(), &desk.counters);
    let connected = status.members.iter().filter(|member| member.connected).count() as u64;
    let roster = status.members.iter().filter(|member| !member.suspended).count() as u64;
    let metrics = [
        ("members", "Members of the committee.", status.members.len() as u64),
        ("roster_members", "Members that are not suspended.", roster),
        ("signers_connected", "Members whose signer is connected.", connected),
        ("requests_pending", "Requests that are not signed yet.", status.pending as u64),
        (
            "attempts_signed_total",
            "Off-chain attempts that made a package.",
            counters.attempts_signed.load(Ordering::Relaxed),
        ),
        (
            "attempts_failed_total",
            "Off-chain attempts that failed.",
            counters.attempts_failed.load(Ordering::Relaxed),
        ),
    ];
    let render = |(name, help, value): (&str, &str, u64)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP covenant_{name} {help}\n# TYPE covenant_{name} {kind}\ncovenant_{name} {value}\n")
    };
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics.map(render).concat())
}
