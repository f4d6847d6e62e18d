//! A stand-in for two CometBFT nodes, which serve the same blocks until they are told to fork.

mod branch;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::Uri;
use axum::{Json, Router};
use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use covenant_finality::{ChainId, ConsumerHeight};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use self::branch::Branch;
use crate::DevnetError;

const MAX_MEMPOOL: usize = 10_000;

/// One of a block source's two nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The one at `/`.
    Main,
    /// The one at `/side/`.
    Other,
}

struct Chains {
    id: tendermint::chain::Id,
    main: Branch,
    /// `None` until the fork.
    other: Option<Branch>,
}

impl Chains {
    fn branch(&mut self, side: Side) -> &mut Branch {
        self.other
            .as_mut()
            .filter(|_| side == Side::Other)
            .unwrap_or(&mut self.main)
    }

    fn produce(&mut self) -> ConsumerHeight {
        self.main.produce(&self.id, 1);
        if let Some(other) = &mut self.other {
            other.produce(&self.id, 2);
        }
        ConsumerHeight(self.main.blocks.len() as u64)
    }

    fn fork(&mut self) -> ConsumerHeight {
        self.other = Some(self.main.clone());
        ConsumerHeight(self.main.blocks.len() as u64).next()
    }

    fn call(&mut self, side: Side, method: &str, params: &Value) -> Result<Value, String> {
        let height = match &params["height"] {
            Value::Null => None,
            given => Some(
                given
                    .to_string()
                    .trim_matches(['"', '\\'])
                    .parse()
                    .map_err(|_| "height is not a number")?,
            ),
        };
        let id = self.id.clone();
        Ok(match method {
            "status" => self.branch(side).status(&id),
            "commit" => self.branch(side).at(height)?.commit(),
            "block" => self.branch(side).at(height)?.whole(),
            "broadcast_tx_sync" => {
                let tx = params["tx"]
                    .as_str()
                    .and_then(|tx| STANDARD.decode(tx).ok())
                    .ok_or("tx is not base64")?;
                let branch = self.branch(side);
                if branch.mempool.contains(&tx) {
                    return Err("tx already exists in cache".into());
                } else if branch.mempool.len() >= MAX_MEMPOOL {
                    return Err("mempool is full".into());
                }
                let hash = branch::hash(&tx);
                branch.mempool.push(tx);
                json!({"code": 0, "data": "", "log": "", "codespace": "", "hash": hash})
            }
            "produce" => json!({"height": self.produce()}),
            "fork" => json!({"from_height": self.fork()}),
            _ => return Err("Method not found".into()),
        })
    }
}

/// A running block source, which ends when this is dropped.
pub struct BlockSource {
    url: String,
    chains: Arc<Mutex<Chains>>,
    /// Whether it makes blocks only on demand, so that any pause is in order.
    pub(crate) is_on_demand: bool,
    _tasks: JoinSet<()>,
}

fn lock(chains: &Mutex<Chains>) -> MutexGuard<'_, Chains> {
    chains.lock().unwrap_or_else(PoisonError::into_inner)
}

impl BlockSource {
    /// Starts without blocks on a free loopback port. With `block_time` it produces them by itself.
    pub async fn start(
        chain_id: &ChainId,
        block_time: Option<Duration>,
    ) -> Result<Self, DevnetError> {
        let failed = |error| DevnetError::System("open the block source's port", error);
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0")
            .await
            .map_err(failed)?;
        let url = format!("http://{}", listener.local_addr().map_err(failed)?);
        let id = chain_id.as_str().parse().expect("a chain id is CometBFT's");
        let chains = Arc::new(Mutex::new(Chains {
            id,
            main: Branch::default(),
            other: None,
        }));
        let mut tasks = JoinSet::new();
        let router = Router::new()
            .fallback(handle)
            .with_state(Arc::clone(&chains));
        tasks.spawn(async move { _ = axum::serve(listener, router).await });
        if let Some(block_time) = block_time {
            let chains = Arc::clone(&chains);
            tasks.spawn(async move {
                loop {
                    tokio::time::sleep(block_time.max(Duration::from_millis(10))).await;
                    lock(&chains).produce();
                }
            });
        }
        Ok(Self {
            url,
            chains,
            is_on_demand: block_time.is_none(),
            _tasks: tasks,
        })
    }

    /// The RPC address of one node.
    pub fn url(&self, side: Side) -> String {
        format!(
            "{}{}",
            self.url,
            if side == Side::Main { "" } else { "/side" }
        )
    }

    /// Decides a block on both nodes, and returns its height.
    pub fn produce(&self) -> ConsumerHeight {
        lock(&self.chains).produce()
    }

    /// Makes the two nodes differ from the height that it returns.
    pub fn fork(&self) -> ConsumerHeight {
        lock(&self.chains).fork()
    }

    /// Gives each node the other's branch, as a restore from the wrong snapshot would.
    pub fn swap(&self) {
        let Chains { main, other, .. } = &mut *lock(&self.chains);
        if let Some(other) = other {
            std::mem::swap(main, other);
        }
    }

    /// How many transactions wait for the next block of one node.
    pub fn waiting(&self, side: Side) -> usize {
        lock(&self.chains).branch(side).mempool.len()
    }
}

/// JSON-RPC by POST, or a method in the path with its parameters in the query.
async fn handle(
    State(chains): State<Arc<Mutex<Chains>>>,
    uri: Uri,
    Query(query): Query<BTreeMap<String, String>>,
    body: Bytes,
) -> Json<Value> {
    let (side, path) = uri
        .path()
        .strip_prefix("/side")
        .map_or((Side::Main, uri.path()), |path| (Side::Other, path));
    let call = serde_json::from_slice::<Value>(&body)
        .unwrap_or_else(|_| json!({"id": -1, "method": path.trim_matches('/'), "params": query}));
    let method = call["method"].as_str().unwrap_or_default();
    let outcome = lock(&chains).call(side, method, &call["params"]);
    let mut reply = json!({"jsonrpc": "2.0", "id": call["id"]});
    match outcome {
        Ok(result) => reply["result"] = result,
        Err(data) => {
            reply["error"] = json!({"code": -32603, "message": "Internal error", "data": data});
        }
    }
    Json(reply)
}
