//! The read-only web server, and the loop that keeps it at the chain's tip.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use covenant_chain::{Follower, Trouble};
use covenant_protocol::{CommitteeId, Refusal};
use covenant_service::{ChainGauges, Metrics, Probe, Server, not_ready, probes};
use futures_util::future::join_all;
use maud::Markup;
use serde::Deserialize;
use tokio::sync::watch;

use crate::{Report, page};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// No script runs, and nothing comes from another origin.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; base-uri 'self'; frame-ancestors 'none'";

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) report: Arc<Report>,
    /// The node has stopped answering, so the report may be old.
    pub(crate) stale: bool,
    synced_at: Instant,
    /// The path of this committee's overview.
    pub(crate) root: Arc<str>,
    /// The other committees that are served.
    pub(crate) others: Arc<[CommitteeId]>,
}

type Shared = State<watch::Receiver<Snapshot>>;

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: usize,
}

struct Watched(Vec<watch::Receiver<Snapshot>>);

impl Probe for Watched {
    fn readiness(&self) -> Result<(), Refusal> {
        not_ready(
            self.0
                .iter()
                .any(|now| now.borrow().stale)
                .then(|| "its Bitcoin node is down or behind".to_owned()),
        )
    }

    fn measure(&self, metrics: &mut Metrics) {
        let all: Vec<_> = self.0.iter().map(|now| now.borrow().clone()).collect();
        let height = all.iter().map(|now| now.report.height).min();
        let synced_at = all.iter().map(|now| now.synced_at).min();
        metrics.common(
            ChainGauges {
                height,
                synced_at,
                ..ChainGauges::default()
            },
            all.iter().filter(|now| now.stale).count(),
        );
        let rosters = all
            .iter()
            .map(|now| (now.report.committee, now.report.roster.len() as u64));
        metrics.gauges(
            "audited_roster_members",
            "Members that are not suspended.",
            "committee",
            rosters,
        );
    }
}

/// Serves the pages until the future is dropped: the first committee's at `/`, and each one's under `/ID/`.
/// The followers should be in sync already.
pub async fn serve(followers: Vec<Follower>, server: Server) {
    let ids: Vec<_> = followers
        .iter()
        .map(|follower| follower.ledger().committee().id())
        .collect();
    let mut router = Router::new();
    let mut watched = Vec::new();
    let mut following = Vec::new();
    for (follower, &id) in followers.into_iter().zip(&ids) {
        let root: Arc<str> = if id == ids[0] {
            "/".into()
        } else {
            format!("/{id}/").into()
        };
        let others = ids.iter().copied().filter(|&other| other != id).collect();
        let report = Arc::new(Report::new(&follower));
        let (publish, snapshots) = watch::channel(Snapshot {
            report,
            stale: false,
            synced_at: Instant::now(),
            root,
            others,
        });
        if id == ids[0] {
            router = router.merge(pages(snapshots.clone()));
        }
        router = router.nest(&format!("/{id}/"), pages(snapshots.clone()));
        watched.push(snapshots);
        following.push(follow(follower, publish));
    }
    tokio::join!(
        server.serve(router.merge(probes(Arc::new(Watched(watched)))), 0),
        join_all(following)
    );
}

fn pages(snapshots: watch::Receiver<Snapshot>) -> Router {
    Router::new()
        .route(
            "/",
            get(async |State(now): Shared, Query(paging): Query<Paging>| {
                respond(&now, |r| page::overview(r, paging.page))
            }),
        )
        .route(
            "/members/{name}",
            get(
                async |State(now): Shared,
                       Path(name): Path<String>,
                       Query(paging): Query<Paging>| {
                    respond(&now, |report| page::member(report, &name, paging.page))
                },
            ),
        )
        .route(
            "/challenges/{txid}",
            get(async |State(now): Shared, Path(txid): Path<String>| {
                respond(&now, |r| page::challenge(r, &txid))
            }),
        )
        .route("/audit.json", get(async |State(now): Shared| json(&now)))
        .route(
            "/style.css",
            get(async || ([(header::CONTENT_TYPE, "text/css")], page::STYLE)),
        )
        .route(
            "/{*rest}",
            get(async |State(now): Shared| respond(&now, |_| None)),
        )
        .with_state(snapshots)
}

async fn follow(mut follower: Follower, publish: watch::Sender<Snapshot>) {
    let mut trouble = Trouble::default();
    let mut shown = follower.tip();
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let problem = follower.sync(|_, _| ()).await.err();
        publish.send_modify(|now| {
            now.stale = problem.is_some();
            // A sync that failed half way holds a shorter history, which is never shown.
            if !now.stale {
                now.synced_at = Instant::now();
                if std::mem::replace(&mut shown, follower.tip()) != shown {
                    now.report = Arc::new(Report::new(&follower));
                }
            }
        });
        trouble.set(
            "following the chain",
            problem.map(|error| error.to_string()),
        );
    }
}

fn json(now: &watch::Receiver<Snapshot>) -> Response {
    let Snapshot { report, stale, .. } = now.borrow().clone();
    (
        if stale {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::OK
        },
        Json(&*report),
    )
        .into_response()
}

fn respond(
    now: &watch::Receiver<Snapshot>,
    render: impl FnOnce(&Report) -> Option<(String, Markup)>,
) -> Response {
    let now = now.borrow().clone();
    let (status, (title, body)) = match render(&now.report) {
        Some(page) => (StatusCode::OK, page),
        None => (StatusCode::NOT_FOUND, page::not_found()),
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (
        status,
        headers,
        Html(page::frame(&now, &title, &body).into_string()),
    )
        .into_response()
}
