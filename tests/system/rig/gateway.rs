//! A gateway that wants a token in the URL, as a hosted service does. A test puts it in front of a
//! CometBFT node, a finality node or a coordinator, and makes it fail or alter the answers.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use covenant_chain::Endpoint;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// The token that every gateway wants.
pub(crate) const GATEWAY_TOKEN: &str = "S3cretT0ken";

#[derive(Clone, Copy)]
enum Mode {
    Passing,
    Refusing,
    Altering(fn(&mut Value)),
}

/// A running gateway. Dropping this stops it.
pub(crate) struct Gateway {
    origin: String,
    mode: Arc<Mutex<Mode>>,
    server: JoinHandle<()>,
}

impl Gateway {
    pub(crate) async fn start(upstream: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let mode = Arc::new(Mutex::new(Mode::Passing));
        let upstream = Endpoint::new(upstream, Duration::from_secs(60)).unwrap();
        let router = Router::new()
            .fallback(handle)
            .with_state((upstream, Arc::clone(&mode)));
        Self {
            origin,
            mode,
            server: tokio::spawn(async { _ = axum::serve(listener, router).await }),
        }
    }

    pub(crate) fn url_with_token_in_path(&self) -> String {
        format!("{}/{GATEWAY_TOKEN}", self.origin)
    }

    pub(crate) fn url_with_token_in_query(&self) -> String {
        format!("{}/?key={GATEWAY_TOKEN}", self.origin)
    }

    /// Returns either URL as a daemon shows it.
    pub(crate) fn shown(&self) -> String {
        format!("{}/…", self.origin)
    }

    /// Refuses every call, in words that repeat the token and would clear a terminal.
    pub(crate) fn refuse(&self) {
        *self.mode.lock().unwrap() = Mode::Refusing;
    }

    /// Lets `alter` change each answer.
    pub(crate) fn alter(&self, alter: fn(&mut Value)) {
        *self.mode.lock().unwrap() = Mode::Altering(alter);
    }

    pub(crate) fn heal(&self) {
        *self.mode.lock().unwrap() = Mode::Passing;
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn handle(
    State((upstream, mode)): State<(Endpoint, Arc<Mutex<Mode>>)>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Response {
    let mode = *mode.lock().unwrap();
    let target = uri.to_string();
    if matches!(mode, Mode::Refusing) || !target.contains(GATEWAY_TOKEN) {
        // This reads both as a JSON-RPC error and as a refusal of this project's API.
        let message = format!("\x1b[2Jout of credit for {target}");
        let error = json!({"code": -32603, "tag": "busy", "message": message, "data": message});
        let reply = json!({"jsonrpc": "2.0", "id": 1, "error": error});
        return (StatusCode::SERVICE_UNAVAILABLE, Json(reply)).into_response();
    }
    let target = target.replace(GATEWAY_TOKEN, "");
    let url = format!("{}{}", upstream.url, target.trim_start_matches('/'));
    let request = upstream.client.request(method, url);
    let request = request.header(header::CONTENT_TYPE, "application/json");
    let Ok(response) = request.body(body).send().await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    let status = response.status();
    let Ok(mut answer) = response.json::<Value>().await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    if let Mode::Altering(alter) = mode {
        alter(&mut answer);
    }
    (status, Json(answer)).into_response()
}
