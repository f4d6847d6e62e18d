//! JSON-RPC calls to one Bitcoin node.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bitcoin::Network;
use covenant_config::{BitcoinConfig, FileError, read_text};
use reqwest::{RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{ChainError, Endpoint, describe_http_error, read_body};

/// The largest block with every transaction decoded stays well below this.
const MAX_ANSWER_BYTES: usize = 256 * 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(60);

/// A scan of all coins takes minutes on mainnet.
const SCAN_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// A Bitcoin node that is expected to be on one network.
#[derive(Debug, Clone)]
pub struct Node {
    endpoint: Endpoint,
    cookie: Option<PathBuf>,
    pub(crate) network: Network,
}

#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<Failure>,
}

#[derive(Deserialize)]
struct Failure {
    code: i64,
    message: String,
}

impl Node {
    /// Does not call the node yet. Without `cookie`, user and password come from the environment.
    pub fn new(url: &str, cookie: Option<&Path>, network: Network) -> Result<Self, ChainError> {
        let endpoint = Endpoint::new(url, TIMEOUT).map_err(ChainError::Url)?;
        Ok(Self {
            endpoint,
            cookie: cookie.map(Path::to_owned),
            network,
        })
    }

    /// A node that has answered, on `network` and in a version that is recent enough.
    pub async fn connect(
        url: &str,
        cookie: Option<&Path>,
        network: Network,
    ) -> Result<Self, ChainError> {
        let node = Self::new(url, cookie, network)?;
        node.check().await?;
        Ok(node)
    }

    /// A daemon's node, if its config names one. A node that is merely down is no reason not to start.
    pub async fn for_daemon(
        config: &BitcoinConfig,
        network: Network,
    ) -> Result<Option<Self>, ChainError> {
        let Some(url) = &config.rpc else {
            return Ok(None);
        };
        let node = Self::new(url, config.cookie.as_deref(), network)?;
        match tokio::time::timeout(Duration::from_secs(5), node.check()).await {
            Ok(Err(error)) if error.is_misconfiguration() => Err(error),
            _ => Ok(Some(node)),
        }
    }

    /// The same node, with calls going to its wallet `name`.
    pub fn wallet(&self, name: &str) -> Self {
        let mut node = self.clone();
        if let Ok(mut path) = node.endpoint.url.path_segments_mut() {
            path.pop_if_empty().extend(["wallet", name]);
        }
        node
    }

    /// The network that the node must be on.
    pub fn network(&self) -> Network {
        self.network
    }

    /// The cookie is read for every call, since the node writes a new one at each start.
    fn authorize(&self, request: RequestBuilder) -> Result<RequestBuilder, ChainError> {
        if let Some(path) = &self.cookie {
            let text = read_text(path, 4 * 1024).map_err(ChainError::Cookie)?;
            let malformed =
                || ChainError::Cookie(FileError::invalid(path, "expected user:password"));
            let (user, password) = text.trim().split_once(':').ok_or_else(malformed)?;
            return Ok(request.basic_auth(user, Some(password)));
        }
        Ok(
            match (
                std::env::var("COVENANT_BITCOIN_USER"),
                std::env::var("COVENANT_BITCOIN_PASSWORD").map(Zeroizing::new),
            ) {
                (Ok(user), Ok(password)) => request.basic_auth(user, Some(&*password)),
                _ => request,
            },
        )
    }

    /// Calls any method.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        let unreachable = |cause| ChainError::Unreachable(self.endpoint.url.to_string(), cause);
        let request = self.endpoint.client.post(self.endpoint.url.clone());
        let request = if method == "scantxoutset" {
            request.timeout(SCAN_TIMEOUT)
        } else {
            request
        };
        let request = self.authorize(
            request.json(&json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params})),
        )?;
        let response = request
            .send()
            .await
            .map_err(|error| unreachable(describe_http_error(&error)))?;
        let status = response.status();
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Err(ChainError::Unauthorized);
        }
        let body = read_body(response, MAX_ANSWER_BYTES)
            .await
            .map_err(unreachable)?;
        let Ok(reply) = serde_json::from_slice::<Reply<'_>>(&body) else {
            return Err(ChainError::Garbled(
                method,
                format!("HTTP status {status} without JSON-RPC"),
            ));
        };
        if let Some(Failure { code, message }) = reply.error {
            return Err(ChainError::Rpc {
                method,
                code,
                message,
            });
        }
        serde_json::from_str(reply.result.map_or("null", RawValue::get))
            .map_err(|error| ChainError::Garbled(method, error.to_string()))
    }
}
