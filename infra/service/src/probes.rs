//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use covenant_protocol::{Refusal, Tag};

use crate::{Failure, Metrics, Server};

/// A daemon that can describe itself.
pub trait Probe: Send + Sync + 'static {
    /// Why it could not do its job now, if it could not.
    fn readiness(&self) -> Result<(), Refusal>;
    /// Adds its metrics.
    fn measure(&self, metrics: &mut Metrics);
}

/// The three routes.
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

async fn metrics<P: Probe>(State(daemon): State<Arc<P>>) -> impl IntoResponse {
    let mut metrics = Metrics::default();
    metrics.gauge(
        "ready",
        "Whether the daemon can do its job.",
        u64::from(daemon.readiness().is_ok()),
    );
    daemon.measure(&mut metrics);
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
    problem.map_or(Ok(()), |problem| Err(Refusal::new(Tag::NotReady, problem)))
}
