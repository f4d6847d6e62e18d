//! A stand-in for the way to a Bitcoin node, which a test can cut, or make the node look restarted or behind.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use bitcoin::base64::Engine;
use covenant_config::HttpConfig;
use covenant_devnet::RpcAccess;
use covenant_service::Server;
use serde_json::{Value, json};
use tempfile::TempDir;

pub(crate) struct Relay {
    node: RpcAccess,
    address: SocketAddr,
    dir: TempDir,
    pub(crate) behind: Arc<AtomicBool>,
    task: Option<tokio::task::JoinHandle<()>>,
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

    pub(crate) fn access(&self) -> RpcAccess {
        RpcAccess {
            url: format!("http://{}", self.address),
            cookie: Some(self.dir.path().join("cookie")),
        }
    }

    pub(crate) async fn stop(&mut self) {
        if let Some(task) = self.task.take() {
            task.abort();
            _ = task.await;
            std::fs::remove_file(self.dir.path().join("cookie")).unwrap();
        }
    }

    /// With a new cookie, as Bitcoin Core does.
    pub(crate) async fn restart(&mut self) {
        self.stop().await;
        let basic = |cookie: &str| {
            format!(
                "Basic {}",
                bitcoin::base64::engine::general_purpose::STANDARD.encode(cookie)
            )
        };
        let cookie = format!("__cookie__:{}", covenant_devnet::new_key().0.public());
        std::fs::write(self.dir.path().join("cookie"), &cookie).unwrap();
        let ours = basic(&cookie);
        let theirs = basic(
            std::fs::read_to_string(self.node.cookie.as_ref().unwrap())
                .unwrap()
                .trim(),
        );
        let node =
            covenant_chain::Endpoint::new(&self.node.url, std::time::Duration::from_secs(60))
                .unwrap();
        let behind = Arc::clone(&self.behind);
        let pass = async move |headers: HeaderMap, Json(call): Json<Value>| {
            if headers["authorization"] != ours {
                return Err(StatusCode::UNAUTHORIZED);
            }
            let reply = node
                .client
                .post(node.url)
                .header("authorization", theirs)
                .json(&call)
                .send()
                .await;
            let mut reply: Value = reply.unwrap().json().await.unwrap();
            if call["method"] == "getblockchaininfo" && behind.load(Ordering::Relaxed) {
                reply["result"]["headers"] = json!(900_000);
            }
            Ok(Json(reply))
        };
        let mut config = HttpConfig::default();
        config.max_client_requests_per_second = 1_000_000;
        let server = Server::bind(self.address, &config).await.unwrap();
        self.task = Some(tokio::spawn(server.serve(
            axum::Router::new().route("/", axum::routing::post(pass)),
            1 << 24,
        )));
    }
}
