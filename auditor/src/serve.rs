//! The read-only web server, and the loop that keeps it at the chain's tip.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use covenant_chain::{Follower, Trouble};
use maud::Markup;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::{Report, page};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// No script runs, and nothing comes from another origin.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) report: Arc<Report>,
    /// The node has stopped answering, so the report may be old.
    pub(crate) stale: bool,
}

type Shared = State<watch::Receiver<Snapshot>>;

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: usize,
}

/// Serves the pages on `listener` until the future is dropped. `follower` should be in sync already.
pub async fn serve(mut follower: Follower, listener: TcpListener) -> std::io::Result<()> {
    let (publish, snapshots) =
        watch::channel(Snapshot { report: Arc::new(Report::new(&follower)), stale: false });
    let router = Router::new()
        .route(
            "/",
            get(async |State(now): Shared, Query(paging): Query<Paging>| {
                respond(&now, |r| page::overview(r, paging.page))
            }),
        )
        .route(
            "/members/{name}",
            get(async |State(now): Shared, Path(name): Path<String>, Query(paging): Query<Paging>| {
                respond(&now, |report| page::member(report, &name, paging.page))
            }),
        )
        .route(
            "/challenges/{txid}",
            get(async |State(now): Shared, Path(txid): Path<String>| {
                respond(&now, |r| page::challenge(r, &txid))
            }),
        )
        .route("/audit.json", get(async |State(now): Shared| json(&now)))
        .route("/style.css", get(async || ([(header::CONTENT_TYPE, "text/css")], page::STYLE)))
        .fallback(async |State(now): Shared| respond(&now, |_| None))
        .with_state(snapshots);
    let follow = async {
        let (mut trouble, mut shown) = (Trouble::default(), follower.tip());
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let problem = follower.sync(|_, _| ()).await.err();
            // A sync that failed half way holds a shorter history, which is never shown.
            let fresh =
                (problem.is_none() && shown != follower.tip()).then(|| Arc::new(Report::new(&follower)));
            shown = if fresh.is_some() { follower.tip() } else { shown };
            publish.send_modify(|now| {
                *now = Snapshot { report: fresh.unwrap_or(Arc::clone(&now.report)), stale: problem.is_some() }
            });
            trouble.set("following the chain", problem.map(|error| error.to_string()));
        }
    };
    tokio::select! {
        served = axum::serve(listener, router).into_future() => served,
        () = follow => Ok(()),
    }
}

fn json(now: &watch::Receiver<Snapshot>) -> Response {
    let Snapshot { report, stale } = now.borrow().clone();
    (if stale { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }, Json(&*report)).into_response()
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
    let headers = [(header::CONTENT_SECURITY_POLICY, POLICY), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (status, headers, Html(page::frame(&now, &title, &body).into_string())).into_response()
}
