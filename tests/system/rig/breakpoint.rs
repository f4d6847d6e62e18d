//! A proxy in front of both the node and the coordinator, which stops a command at one of its calls
//! as a debugger's breakpoint would. The test then kills the command, fails the call, or lets
//! another command overtake it.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;
use covenant_chain::Endpoint;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::Net;

/// On which side of a call's effect the command stops. It never sees the answer meanwhile.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    Before,
    After,
}

/// What becomes of a call that was stopped.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Resumption {
    Proceed,
    /// The call fails: with an error if it has had no effect, and otherwise by losing its answer.
    Fail,
    /// The call fails, and so does every later call to the node.
    Outage,
}

/// A call that has stopped. Dropping this fails it.
pub(crate) struct Stopped(oneshot::Sender<Resumption>);

impl Stopped {
    pub(crate) fn resume(self, resumption: Resumption) {
        _ = self.0.send(resumption);
    }
}

struct Breakpoint {
    call: usize,
    moment: Moment,
    hit: oneshot::Sender<Stopped>,
}

type SendWatcher = Box<dyn FnMut(Transaction) + Send>;

#[derive(Default)]
struct Session {
    /// The RPC method or the API path of each call.
    calls: Vec<String>,
    breakpoint: Option<Breakpoint>,
    is_node_down: bool,
    send_watcher: Option<SendWatcher>,
}

struct Shared {
    node: Endpoint,
    coordinator: Endpoint,
    session: Mutex<Session>,
}

impl Shared {
    fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap()
    }
}

/// A running proxy. Dropping this stops it.
pub(crate) struct BreakpointProxy {
    /// The address of the node, and of the coordinator.
    pub(crate) url: String,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

impl BreakpointProxy {
    pub(crate) async fn start(net: &Net) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = |url| Endpoint::new(url, Duration::from_secs(60)).unwrap();
        let shared = Arc::new(Shared {
            node: endpoint(&net.bitcoin.access.url),
            coordinator: endpoint(&net.manifest().coordinator_url),
            session: Mutex::default(),
        });
        let router = Router::new()
            .fallback(handle)
            .with_state(Arc::clone(&shared));
        Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            shared,
            server: tokio::spawn(async { _ = axum::serve(listener, router).await }),
        }
    }

    /// Shows `watcher` each transaction that is sent, before the node sees it.
    pub(crate) fn watch_sends(&self, watcher: impl FnMut(Transaction) + Send + 'static) {
        self.shared.session().send_watcher = Some(Box::new(watcher));
    }

    /// Forgets the calls so far, and ends any breakpoint or outage.
    pub(crate) fn reset(&self) {
        let mut session = self.shared.session();
        session.calls.clear();
        session.breakpoint = None;
        session.is_node_down = false;
    }

    /// Stops the call with this number, counted from 0 since the last reset.
    pub(crate) fn stop_at(&self, call: usize, moment: Moment) -> oneshot::Receiver<Stopped> {
        let (hit, stopped) = oneshot::channel();
        self.shared.session().breakpoint = Some(Breakpoint { call, moment, hit });
        stopped
    }

    /// Returns the RPC method or the API path of each call since the last reset.
    pub(crate) fn calls(&self) -> Vec<String> {
        self.shared.session().calls.clone()
    }
}

impl Drop for BreakpointProxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

fn sent_transactions(call: &Value) -> Vec<Transaction> {
    let hexes = match call["method"].as_str() {
        Some("sendrawtransaction") => std::slice::from_ref(&call["params"][0]),
        Some("submitpackage") => call["params"][0].as_array().unwrap(),
        _ => &[],
    };
    let decode = |hex: &Value| deserialize_hex(hex.as_str().unwrap()).unwrap();
    hexes.iter().map(decode).collect()
}

/// An answer that says nothing of the call's fate, and that no client retries after a pause.
fn lost_answer() -> Response {
    StatusCode::INTERNAL_SERVER_ERROR.into_response()
}

async fn handle(
    State(shared): State<Arc<Shared>>,
    method: Method,
    uri: Uri,
    mut headers: HeaderMap,
    body: Bytes,
) -> Response {
    let is_for_node = !uri.path().starts_with("/v1/");
    let call: Value = serde_json::from_slice(&body).unwrap_or_default();
    let breakpoint = {
        let mut session = shared.session();
        let number = session.calls.len();
        let name = call["method"].as_str().unwrap_or(uri.path());
        session.calls.push(name.to_owned());
        if let Some(watcher) = &mut session.send_watcher {
            sent_transactions(&call).into_iter().for_each(watcher);
        }
        if is_for_node && session.is_node_down {
            return lost_answer();
        }
        session.breakpoint.take_if(|set| set.call == number)
    };

    let server = if is_for_node {
        &shared.node
    } else {
        &shared.coordinator
    };
    headers.remove(header::HOST);
    let url = server.url.join(&uri.to_string()).unwrap();
    let request = server.client.request(method, url);
    let request = request.headers(headers).body(body);
    match breakpoint {
        None => forward(request).await,
        Some(breakpoint) if breakpoint.moment == Moment::After => {
            let answer = forward(request).await;
            if may_proceed(breakpoint, &shared).await {
                answer
            } else {
                lost_answer()
            }
        }
        Some(breakpoint) => {
            if may_proceed(breakpoint, &shared).await {
                forward(request).await
            } else if is_for_node {
                let error = json!({"code": -32603, "message": "Internal error"});
                Json(json!({"error": error})).into_response()
            } else {
                lost_answer()
            }
        }
    }
}

/// Tells the test that its breakpoint is hit, and waits for its decision.
async fn may_proceed(breakpoint: Breakpoint, shared: &Shared) -> bool {
    let (resume, resumption) = oneshot::channel();
    _ = breakpoint.hit.send(Stopped(resume));
    match resumption.await {
        Ok(Resumption::Proceed) => true,
        Ok(Resumption::Outage) => {
            shared.session().is_node_down = true;
            false
        }
        Ok(Resumption::Fail) | Err(_) => false,
    }
}

async fn forward(request: reqwest::RequestBuilder) -> Response {
    let Ok(answer) = request.send().await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    let status = answer.status();
    let body = answer.bytes().await.unwrap_or_default();
    (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
}
