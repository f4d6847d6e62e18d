//! A proxy in front of a Bitcoin node. With it a test makes the node look down, restarted or
//! behind.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router};
use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use covenant_chain::Endpoint;
use covenant_config::HttpConfig;
use covenant_devnet::RpcAccess;
use covenant_service::Server;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::task::JoinHandle;

const MAX_BODY_BYTES: usize = 1 << 24;

pub(crate) struct Relay {
    node: RpcAccess,
    address: SocketAddr,
    dir: TempDir,
    /// While this is set, the node claims to know far more headers than it has blocks.
    pub(crate) behind: Arc<AtomicBool>,
    task: Option<JoinHandle<()>>,
}

fn basic_authorization(cookie: &str) -> String {
    format!("Basic {}", STANDARD.encode(cookie.trim()))
}

impl Relay {
    pub(crate) async fn start(node: &RpcAccess, address: SocketAddr) -> Self {
        let mut relay = Self {
            node: node.clone(),
            address,
            dir: TempDir::new().unwrap(),
            behind: Arc::default(),
            task: None,
        };
        relay.restart().await;
        relay
    }

    /// Returns how to reach the node through this relay.
    pub(crate) fn access(&self) -> RpcAccess {
        RpcAccess {
            url: format!("http://{}", self.address),
            cookie: Some(self.cookie_path()),
        }
    }

    fn cookie_path(&self) -> PathBuf {
        self.dir.path().join("cookie")
    }

    /// Stops answering and deletes the cookie, as Bitcoin Core does when it stops.
    pub(crate) async fn stop(&mut self) {
        if let Some(task) = self.task.take() {
            task.abort();
            _ = task.await;
            std::fs::remove_file(self.cookie_path()).unwrap();
        }
    }

    /// Starts again with a new cookie, as Bitcoin Core does.
    pub(crate) async fn restart(&mut self) {
        self.stop().await;
        let cookie = format!("__cookie__:{}", covenant_devnet::new_key().0.public());
        std::fs::write(self.cookie_path(), &cookie).unwrap();
        let router = self.router(&cookie);
        // Every daemon of the net is the same client here.
        let mut config = HttpConfig::default();
        config.max_client_requests_per_second = 1_000_000;
        let server = Server::bind(self.address, &config).await.unwrap();
        self.task = Some(tokio::spawn(server.serve(router, MAX_BODY_BYTES)));
    }

    fn router(&self, cookie: &str) -> Router {
        let expected = basic_authorization(cookie);
        let node_cookie = std::fs::read_to_string(self.node.cookie.as_ref().unwrap()).unwrap();
        let node = Endpoint::new(&self.node.url, Duration::from_secs(60)).unwrap();
        let behind = Arc::clone(&self.behind);
        let forward = async move |headers: HeaderMap, Json(call): Json<Value>| {
            if headers["authorization"] != expected {
                return Err(StatusCode::UNAUTHORIZED);
            }
            let response = node
                .client
                .post(node.url)
                .header("authorization", basic_authorization(&node_cookie))
                .json(&call)
                .send()
                .await;
            let mut reply: Value = response.unwrap().json().await.unwrap();
            if call["method"] == "getblockchaininfo" && behind.load(Ordering::Relaxed) {
                reply["result"]["headers"] = json!(900_000);
            }
            Ok(Json(reply))
        };
        Router::new().route("/", axum::routing::post(forward))
    }
}
