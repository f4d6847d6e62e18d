//! A relay to a Bitcoin node that holds chosen calls for as long as a test wants.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use covenant_chain::Endpoint;
use covenant_devnet::RpcAccess;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;

#[derive(Default)]
struct Holding {
    /// A call is held if its body has all of these. `None` holds nothing.
    words: Option<Vec<String>>,
    /// How many calls have been held.
    held: usize,
    /// How many of those were released, or given up by their caller.
    ended: usize,
}

/// Counts a held call as ended. The server drops a call's future when its caller hangs up.
struct HeldCall(watch::Sender<Holding>);

impl Drop for HeldCall {
    fn drop(&mut self) {
        self.0.send_modify(|holding| holding.ended += 1);
    }
}

pub(super) struct HoldingRelay {
    pub(super) url: String,
    holding: watch::Sender<Holding>,
    server: JoinHandle<std::io::Result<()>>,
}

impl HoldingRelay {
    /// Callers use the node's own cookie.
    pub(super) async fn start(node: &RpcAccess) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let holding = watch::Sender::default();
        let router = Router::new()
            .fallback(relay)
            .with_state((node.url.clone(), holding.clone()));
        Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            holding,
            server: tokio::spawn(axum::serve(listener, router).into_future()),
        }
    }

    /// Holds every call that has all of `words`.
    pub(super) fn hold(&self, words: &[&str]) {
        let words = words.iter().map(ToString::to_string).collect();
        self.holding
            .send_modify(|holding| holding.words = Some(words));
    }

    /// Whether a call has been held, and its caller still waits. A caller that got on only by
    /// timing out fails this.
    pub(super) fn is_holding(&self) -> bool {
        let holding = self.holding.borrow();
        holding.held > 0 && holding.ended == 0
    }

    pub(super) fn release(&self) {
        self.holding.send_modify(|holding| holding.words = None);
    }
}

impl Drop for HoldingRelay {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn relay(
    State((node_url, holding)): State<(String, watch::Sender<Holding>)>,
    headers: HeaderMap,
    call: String,
) -> (StatusCode, String) {
    let is_held = match &holding.borrow().words {
        Some(words) => words.iter().all(|word| call.contains(word)),
        None => false,
    };
    if is_held {
        holding.send_modify(|holding| holding.held += 1);
        let _held = HeldCall(holding.clone());
        let mut changes = holding.subscribe();
        _ = changes.wait_for(|holding| holding.words.is_none()).await;
    }
    let node = Endpoint::new(&node_url, Duration::from_secs(60)).unwrap();
    let request = node
        .client
        .post(node.url)
        .header(header::AUTHORIZATION, &headers[header::AUTHORIZATION])
        .header(header::CONTENT_TYPE, "application/json")
        .body(call);
    let reply = request.send().await.unwrap();
    (reply.status(), reply.text().await.unwrap())
}
