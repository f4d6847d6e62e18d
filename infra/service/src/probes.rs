//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Router};
use covenant_protocol::{Refusal, Tag};

use crate::refusals::Refusals;
use crate::{Failure, Metrics, Server};

/// A daemon that can describe itself.
pub trait Probe: Send + Sync + 'static {
    /// Refuses, with the reason, if the daemon could not do its job at present.
    fn readiness(&self) -> Result<(), Refusal>;
    /// Adds the daemon's metrics to a scrape.
    fn measure(&self, metrics: &mut Metrics);
}

/// Makes the routes `/healthz`, `/readyz` and `/metrics`.
pub fn probes<P: Probe>(daemon: Arc<P>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readyz::<P>))
        .route("/metrics", get(metrics::<P>))
        .with_state(daemon)
}

async fn readyz<P: Probe>(State(daemon): State<Arc<P>>) -> Result<&'static str, Failure> {
    daemon
        .readiness()
        .map(|()| "ready\n")
        .map_err(|refusal| Failure(StatusCode::SERVICE_UNAVAILABLE, refusal))
}

async fn metrics<P: Probe>(
    State(daemon): State<Arc<P>>,
    refusals: Option<Extension<Refusals>>,
) -> impl IntoResponse {
    let mut metrics = Metrics::default();
    metrics.gauge(
        "ready",
        "Whether the daemon can do its job.",
        u64::from(daemon.readiness().is_ok()),
    );
    daemon.measure(&mut metrics);
    // A program may serve these routes with a server of its own.
    if let Some(Extension(refusals)) = refusals {
        refusals.measure(&mut metrics);
    }
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        metrics.render(),
    )
}

/// Serves nothing but the three routes, if there is a `server`, and never returns.
pub async fn serve_probes(server: Option<Server>, daemon: Arc<impl Probe>) {
    match server {
        Some(server) => server.serve(probes(daemon), 0).await,
        None => std::future::pending().await,
    }
}

/// Refuses if there is a `problem`.
pub fn not_ready(problem: Option<String>) -> Result<(), Refusal> {
    match problem {
        Some(problem) => Err(Refusal::new(Tag::NotReady, problem)),
        None => Ok(()),
    }
}
