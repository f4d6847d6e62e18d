//! A proxy in front of a Bitcoin node, which answers some calls itself and alters the node's answers
//! to others. With it a test makes a node look busy, stale, restricted or hosted.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use bitcoin::BlockHash;
use covenant_chain::Endpoint;
use covenant_devnet::RpcAccess;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// One call that has reached the proxy.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub(crate) method: String,
    pub(crate) params: Value,
    /// The path and the query, as they were sent.
    pub(crate) target: String,
}

/// An answer that the proxy gives in the node's place.
pub(crate) struct Reply(Response);

impl Reply {
    /// A plain HTTP answer.
    pub(crate) fn status(status: u16, body: &str) -> Self {
        let status = StatusCode::from_u16(status).unwrap();
        Self((status, body.to_owned()).into_response())
    }

    /// A JSON-RPC error.
    pub(crate) fn error(code: i64, message: &str) -> Self {
        Self(Json(json!({"error": {"code": code, "message": message}})).into_response())
    }

    /// A JSON-RPC result.
    pub(crate) fn result(result: Value) -> Self {
        Self(Json(json!({"result": result})).into_response())
    }

    /// A permanent redirect.
    pub(crate) fn redirect(location: &str) -> Self {
        Self(axum::response::Redirect::permanent(location).into_response())
    }
}

type Intercept = Box<dyn FnMut(&Call) -> Option<Reply> + Send>;
type Alter = Box<dyn FnMut(&Call, &mut Value) + Send>;

#[derive(Default)]
struct Script {
    intercept: Option<Intercept>,
    alter: Option<Alter>,
    calls: Vec<Call>,
}

/// A running proxy. Dropping this stops it.
pub(crate) struct Proxy {
    access: RpcAccess,
    script: Arc<Mutex<Script>>,
    server: JoinHandle<()>,
}

impl Proxy {
    /// Starts a proxy that passes every call on to `node`, whatever its path.
    pub(crate) async fn start(node: &RpcAccess) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let access = RpcAccess {
            url: format!("http://{}", listener.local_addr().unwrap()),
            cookie: node.cookie.clone(),
        };
        let script = Arc::<Mutex<Script>>::default();
        let node = Endpoint::new(&node.url, Duration::from_secs(60)).unwrap();
        let router = Router::new()
            .fallback(handle)
            .layer(DefaultBodyLimit::disable())
            .with_state((node, Arc::clone(&script)));
        Self {
            access,
            script,
            server: tokio::spawn(async { _ = axum::serve(listener, router).await }),
        }
    }

    /// Returns how to reach the node through this proxy. The cookie is the node's own.
    pub(crate) fn access(&self) -> RpcAccess {
        self.access.clone()
    }

    /// Answers the calls for which `intercept` has a reply, in place of any earlier one.
    pub(crate) fn intercept(&self, intercept: impl FnMut(&Call) -> Option<Reply> + Send + 'static) {
        self.script.lock().unwrap().intercept = Some(Box::new(intercept));
    }

    /// Lets `alter` change each of the node's results, in place of any earlier one.
    pub(crate) fn alter(&self, alter: impl FnMut(&Call, &mut Value) + Send + 'static) {
        self.script.lock().unwrap().alter = Some(Box::new(alter));
    }

    /// Makes the node look as if it had pruned this block.
    pub(crate) fn prune(&self, block: BlockHash) {
        self.intercept(move |call| {
            let is_pruned = call.method == "getblock" && call.params[0] == json!(block);
            is_pruned.then(|| Reply::error(-1, "Block not available (pruned data)"))
        });
    }

    /// Passes every call and every answer on unchanged again.
    pub(crate) fn heal(&self) {
        let mut script = self.script.lock().unwrap();
        script.intercept = None;
        script.alter = None;
    }

    /// Returns every call so far.
    pub(crate) fn calls(&self) -> Vec<Call> {
        self.script.lock().unwrap().calls.clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn handle(
    State((node, script)): State<(Endpoint, Arc<Mutex<Script>>)>,
    uri: Uri,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Response {
    let call = Call {
        method: body["method"].as_str().unwrap().to_owned(),
        params: body["params"].clone(),
        target: uri.to_string(),
    };
    let intercepted = {
        let mut script = script.lock().unwrap();
        script.calls.push(call.clone());
        let intercept = script.intercept.as_mut();
        intercept.and_then(|intercept| intercept(&call))
    };
    if let Some(Reply(response)) = intercepted {
        return response;
    }

    // What comes before a wallet's path is the proxy's own, as a hosted node's token is.
    let wallet_start = uri.path().find("/wallet/");
    let wallet_path = wallet_start.map_or("/", |start| &uri.path()[start..]);
    let url = node.url.join(wallet_path).unwrap();
    let mut request = node.client.post(url).json(&body);
    if let Some(authorization) = headers.get(header::AUTHORIZATION) {
        request = request.header(header::AUTHORIZATION, authorization);
    }
    let Ok(response) = request.send().await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    let status = response.status();
    let Ok(mut answer) = response.json::<Value>().await else {
        return status.into_response();
    };
    if answer["error"].is_null()
        && let Some(alter) = &mut script.lock().unwrap().alter
    {
        alter(&call, &mut answer["result"]);
    }
    (status, Json(answer)).into_response()
}
