//! The embedded chain: a regtest Bitcoin in memory, behind the part of Core's RPC that the product
//! uses.

mod blocks;
mod clock;
mod consensus;
mod mempool;
mod policy;
mod relay;
mod rpc;
mod state;
mod tips;
mod wallet;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Bytes;
use axum::extract::{self, DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use bitcoin::base64::Engine;
use bitcoin::hex::DisplayHex;
use covenant_config::{Access, replace_file};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use self::state::Chain;
use self::wallet::Wallets;
use crate::{DevnetError, RpcAccess, new_key};

const MAX_BODY_BYTES: usize = 16 * 1024 * 1024;

/// The relay rules that nodes differ in.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ChainOptions {
    /// Core's `-datacarriersize`.
    pub datacarrier_bytes: usize,
    /// Core's `-minrelaytxfee`, in sat per 1,000 vB.
    pub min_relay_sat_per_kvb: u64,
}

impl Default for ChainOptions {
    /// Core 30's.
    fn default() -> Self {
        Self {
            datacarrier_bytes: 100_000,
            min_relay_sat_per_kvb: 100,
        }
    }
}

/// Why a call failed, in Core's code and words.
#[derive(Debug, Clone)]
struct Failure(i32, String);

impl Failure {
    fn rejected(reason: &str) -> Self {
        Self(-26, reason.to_owned())
    }
}

/// A running chain, which ends when this is dropped.
pub struct EmbeddedChain {
    access: RpcAccess,
    server: JoinHandle<()>,
}

struct Server {
    state: Mutex<(Chain, Wallets)>,
    authorization: String,
}

impl EmbeddedChain {
    /// Starts at the genesis block on a free loopback port, and writes its cookie to `cookie`.
    pub async fn start(cookie: &Path, options: ChainOptions) -> Result<Self, DevnetError> {
        let credentials = format!("__cookie__:{}", new_key().1.as_hex());
        replace_file(cookie, credentials.as_bytes(), Access::Private)?;
        let failed = |error| DevnetError::System("open the embedded chain's port", error);
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0")
            .await
            .map_err(failed)?;
        let url = format!("http://{}", listener.local_addr().map_err(failed)?);

        let authorization = format!(
            "Basic {}",
            bitcoin::base64::engine::general_purpose::STANDARD.encode(credentials)
        );
        let server = Arc::new(Server {
            state: Mutex::new((Chain::new(options), Wallets::default())),
            authorization,
        });
        let router = Router::new()
            .route("/wallet/{*name}", post(handle_wallet))
            .fallback(handle)
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(server);
        let server = tokio::spawn(async move { _ = axum::serve(listener, router).await });
        Ok(Self {
            access: RpcAccess {
                url,
                cookie: Some(cookie.to_owned()),
            },
            server,
        })
    }

    /// How to reach it.
    pub fn access(&self) -> &RpcAccess {
        &self.access
    }
}

impl Drop for EmbeddedChain {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn handle(State(server): State<Arc<Server>>, headers: HeaderMap, body: Bytes) -> Response {
    answer(&server, None, &headers, &body)
}

async fn handle_wallet(
    State(server): State<Arc<Server>>,
    extract::Path(name): extract::Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    answer(&server, Some(&name), &headers, &body)
}

fn answer(server: &Server, wallet: Option<&str>, headers: &HeaderMap, body: &[u8]) -> Response {
    if headers
        .get(header::AUTHORIZATION)
        .is_none_or(|given| *given != server.authorization)
    {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let call: Value = serde_json::from_slice(body).unwrap_or_default();
    let outcome = match (call["method"].as_str(), &call["params"]) {
        (None, _) => Err(Failure(-32600, "Invalid Request".into())),
        (_, Value::Object(named)) if !named.is_empty() => Err(Failure(
            -32602,
            "the embedded chain takes parameters by position".into(),
        )),
        (Some(method), params) => {
            let mut state = server.state.lock().unwrap_or_else(PoisonError::into_inner);
            let (chain, wallets) = &mut *state;
            wallets.serve(chain, wallet, method, params)
        }
    };
    let (result, error) = match outcome {
        Ok(result) => (result, Value::Null),
        Err(Failure(code, message)) => (Value::Null, json!({"code": code, "message": message})),
    };
    Json(json!({"result": result, "error": error, "id": call["id"]})).into_response()
}
