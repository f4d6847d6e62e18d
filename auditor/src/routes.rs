//! The web server's routes: each committee's pages, and the probes.

use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use covenant_protocol::Refusal;
use covenant_service::{ChainGauges, Metrics, Probe, not_ready, probes};
use serde::Deserialize;
use tokio::sync::watch;

use crate::Report;
use crate::page::{self, Page};
use crate::snapshot::Snapshot;

/// No script runs, and nothing comes from another origin.
const CONTENT_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; base-uri 'self'; frame-ancestors 'none'";

/// One committee's latest snapshot.
type Latest = watch::Receiver<Snapshot>;

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: usize,
}

/// Routes the first committee's pages at `/`, and each committee's under `/ID/`.
pub(crate) fn router(committees: Vec<Latest>) -> Router {
    let mut router = match committees.first() {
        Some(first) => committee_routes(first.clone()),
        None => Router::new(),
    };
    for latest in &committees {
        let id = latest.borrow().report.committee;
        router = router.nest(&format!("/{id}/"), committee_routes(latest.clone()));
    }
    router.merge(probes(Arc::new(AllCommittees(committees))))
}

fn committee_routes(latest: Latest) -> Router {
    Router::new()
        .route("/", get(overview))
        .route("/members/{name}", get(member))
        .route("/challenges/{txid}", get(challenge))
        .route("/audit.json", get(json))
        .route("/style.css", get(style))
        .route("/{*rest}", get(not_found))
        .with_state(latest)
}

async fn overview(State(latest): State<Latest>, Query(paging): Query<Paging>) -> Response {
    respond(&latest, |report| page::overview(report, paging.page))
}

async fn member(
    State(latest): State<Latest>,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Response {
    respond(&latest, |report| page::member(report, &name, paging.page))
}

async fn challenge(State(latest): State<Latest>, Path(txid): Path<String>) -> Response {
    respond(&latest, |report| page::challenge(report, &txid))
}

async fn not_found(State(latest): State<Latest>) -> Response {
    respond(&latest, |_| None)
}

async fn style() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/css")], page::STYLE)
}

async fn json(State(latest): State<Latest>) -> Response {
    let snapshot = latest.borrow().clone();
    // A program does not see the page's notice, so the status tells it that the report may be old.
    let status = if snapshot.is_stale {
        StatusCode::SERVICE_UNAVAILABLE
    } else {
        StatusCode::OK
    };
    (status, Json(&*snapshot.report)).into_response()
}

/// Sends the page that `render` makes of the latest report, or a 404 if it makes none.
fn respond(latest: &Latest, render: impl FnOnce(&Report) -> Option<Page>) -> Response {
    let snapshot = latest.borrow().clone();
    let (status, page) = match render(&snapshot.report) {
        Some(page) => (StatusCode::OK, page),
        None => (StatusCode::NOT_FOUND, page::not_found()),
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let html = page::frame(&snapshot, &page).into_string();
    (status, headers, Html(html)).into_response()
}

/// What the probes describe. The committee that is furthest behind sets the gauges.
struct AllCommittees(Vec<Latest>);

impl Probe for AllCommittees {
    fn readiness(&self) -> Result<(), Refusal> {
        let is_stale = self.0.iter().any(|latest| latest.borrow().is_stale);
        not_ready(is_stale.then(|| "its Bitcoin node is down or behind".to_owned()))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let snapshots: Vec<_> = self
            .0
            .iter()
            .map(|latest| latest.borrow().clone())
            .collect();
        let gauges = ChainGauges {
            height: snapshots
                .iter()
                .map(|snapshot| snapshot.report.height)
                .min(),
            synced_at: snapshots.iter().map(|snapshot| snapshot.synced_at).min(),
            ..ChainGauges::default()
        };
        let stale = snapshots.iter().filter(|snapshot| snapshot.is_stale);
        metrics.common(gauges, stale.count());
        let rosters = snapshots
            .iter()
            .map(|Snapshot { report, .. }| (report.committee, report.roster.len() as u64));
        metrics.gauges(
            "audited_roster_members",
            "Members that are not suspended.",
            "committee",
            rosters,
        );
    }
}
