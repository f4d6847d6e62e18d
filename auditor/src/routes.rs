//! The web server's routes: each committee's pages, and the probes.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use covenant_protocol::{Refusal, Tag};
use covenant_service::{ChainGauges, Failure, Metrics, Probe, not_ready, probes};
use serde::Deserialize;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Report;
use crate::page::{self, Route};
use crate::snapshot::Snapshot;
use crate::updater::Latest;

/// No script runs, and nothing comes from another origin.
const CONTENT_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; base-uri 'self'; frame-ancestors 'none'";

/// How long a request waits for the first scan, which is short when the blocks are cached.
const START_TIMEOUT: Duration = Duration::from_secs(20);
const STARTING: &str = "the auditor is still reading the chain";

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: usize,
}

/// The snapshot that a request is answered from.
struct Current(Arc<Snapshot>);

impl FromRequestParts<watch::Receiver<Latest>> for Current {
    type Rejection = Failure;

    async fn from_request_parts(
        _: &mut Parts,
        latest: &watch::Receiver<Latest>,
    ) -> Result<Self, Failure> {
        let mut latest = latest.clone();
        let first_scan = latest.wait_for(|latest| latest.snapshot.is_some());
        _ = timeout(START_TIMEOUT, first_scan).await;
        let snapshot = latest.borrow().snapshot.clone();
        let starting = || Refusal::new(Tag::NotReady, STARTING).into();
        snapshot.map(Self).ok_or_else(starting)
    }
}

/// Routes the first committee's pages at `/`, and each committee's under `/ID/`.
pub(crate) fn router(committees: Vec<watch::Receiver<Latest>>) -> Router {
    let mut router = match committees.first() {
        Some(first) => committee_routes(first.clone()),
        None => Router::new(),
    };
    for latest in &committees {
        let id = latest.borrow().committee;
        router = router.nest(&format!("/{id}/"), committee_routes(latest.clone()));
    }
    router.merge(probes(Arc::new(AllCommittees(committees))))
}

fn committee_routes(latest: watch::Receiver<Latest>) -> Router {
    Router::new()
        .route("/", get(overview))
        .route("/members/{name}", get(member))
        .route("/challenges/{txid}", get(challenge))
        .route("/roll-calls", get(roll_calls))
        .route("/roll-calls/{txid}", get(roll_call))
        .route("/rules", get(rules))
        .route("/audit.json", get(json))
        .route("/style.css", get(style))
        .route("/{*rest}", get(not_found))
        .with_state(latest)
}

async fn overview(current: Current, Query(Paging { page }): Query<Paging>) -> Response {
    respond(current, Some(Route::Overview { page })).await
}

async fn member(
    current: Current,
    Path(name): Path<String>,
    Query(Paging { page }): Query<Paging>,
) -> Response {
    respond(current, Some(Route::Member { name, page })).await
}

async fn challenge(current: Current, Path(txid): Path<String>) -> Response {
    respond(current, txid.parse().ok().map(Route::Challenge)).await
}

async fn roll_calls(current: Current, Query(Paging { page }): Query<Paging>) -> Response {
    respond(current, Some(Route::RollCalls { page })).await
}

async fn roll_call(current: Current, Path(txid): Path<String>) -> Response {
    respond(current, txid.parse().ok().map(Route::RollCall)).await
}

async fn rules(current: Current) -> Response {
    respond(current, Some(Route::Rules)).await
}

async fn not_found(current: Current) -> Response {
    respond(current, None).await
}

async fn style() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/css")], page::STYLE)
}

async fn json(Current(snapshot): Current) -> Response {
    // A program does not see the page's notice, so the status tells it that the report may be old.
    let status = match snapshot.grave_problem() {
        Some(_) => StatusCode::SERVICE_UNAVAILABLE,
        None => StatusCode::OK,
    };
    let headers = [(header::CONTENT_TYPE, "application/json")];
    (status, headers, snapshot.json.clone()).into_response()
}

/// Sends the page at `route`, or a 404 if there is none.
async fn respond(Current(snapshot): Current, route: Option<Route>) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    if let Some(route) = route
        && let Some(html) = snapshot.page(route).await
    {
        return (headers, Html(html)).into_response();
    }
    let html = page::frame(&snapshot, &page::not_found()).into_string();
    (StatusCode::NOT_FOUND, headers, Html(html)).into_response()
}

/// What the probes describe. The committee that is furthest behind sets the gauges.
struct AllCommittees(Vec<watch::Receiver<Latest>>);

impl AllCommittees {
    fn latest(&self) -> Vec<Latest> {
        self.0
            .iter()
            .map(|latest| latest.borrow().clone())
            .collect()
    }
}

impl Probe for AllCommittees {
    fn readiness(&self) -> Result<(), Refusal> {
        let problem_of = |latest: &Latest| match &latest.snapshot {
            Some(snapshot) => snapshot.grave_problem().map(str::to_owned),
            None => Some(STARTING.to_owned()),
        };
        not_ready(self.latest().iter().find_map(problem_of))
    }

    fn measure(&self, metrics: &mut Metrics) {
        let all = self.latest();
        let snapshots = || all.iter().filter_map(|latest| latest.snapshot.as_deref());
        let reports = || snapshots().map(|snapshot| &snapshot.report);
        let gauges = ChainGauges {
            height: reports().map(|report| report.height).min(),
            synced_at: all.iter().map(|latest| latest.synced_at).min(),
            ..ChainGauges::default()
        };
        let starting = all.len() - snapshots().count();
        let problems: usize = snapshots().map(|snapshot| snapshot.problems.len()).sum();
        metrics.common(gauges, starting + problems);
        metrics.gauges(
            "audited_roster_members",
            "Members that are not suspended.",
            "committee",
            reports().map(|report| (report.committee, report.roster.len() as u64)),
        );
        metrics.gauges(
            "audited_called_members",
            "Members that an open roll call is still waiting for.",
            "committee",
            reports().map(|report| (report.committee, awaited_members(report))),
        );
    }
}

/// Counts the members that have been called and can still answer.
fn awaited_members(report: &Report) -> u64 {
    let called = report.roll_calls.iter().flat_map(|call| &call.members);
    called.filter(|member| member.verdict.is_none()).count() as u64
}
