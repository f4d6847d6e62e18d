//! JSON-RPC calls to one Bitcoin node. The submodules wrap its methods, and handle Bitcoin Core's
//! quirks once.

mod blocks;
mod coins;
mod mempool;
mod rates;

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

pub use self::blocks::ChainInfo;
pub use self::coins::{Scanned, Utxo};
use crate::{ChainError, Endpoint, describe_http_error, read_body};

/// The largest block with every transaction decoded stays well below this.
const MAX_ANSWER_BYTES: usize = 256 * 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(60);

/// How long a daemon waits for its node's first answer before it starts without one.
const START_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_COOKIE_BYTES: u64 = 4 * 1024;

/// A scan of all coins takes minutes on mainnet.
const SCAN_TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// A Bitcoin node that is expected to be on one network.
#[derive(Debug, Clone)]
pub struct Node {
    endpoint: Endpoint,
    cookie: Option<PathBuf>,
    network: Network,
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
    /// Makes a client, without calling the node. Without `cookie`, user and password come from the
    /// environment.
    pub fn new(url: &str, cookie: Option<&Path>, network: Network) -> Result<Self, ChainError> {
        let endpoint = Endpoint::new(url, TIMEOUT).map_err(ChainError::Url)?;
        Ok(Self {
            endpoint,
            cookie: cookie.map(Path::to_owned),
            network,
        })
    }

    /// Makes a client, and checks that the node answers, is on `network`, and is recent enough.
    pub async fn connect(
        url: &str,
        cookie: Option<&Path>,
        network: Network,
    ) -> Result<Self, ChainError> {
        let node = Self::new(url, cookie, network)?;
        node.check().await?;
        Ok(node)
    }

    /// Returns a daemon's node, if its config names one. A node that is merely down is no reason
    /// not to start.
    pub async fn for_daemon(
        config: &BitcoinConfig,
        network: Network,
    ) -> Result<Option<Self>, ChainError> {
        let Some(url) = &config.rpc else {
            return Ok(None);
        };
        let node = Self::new(url, config.cookie.as_deref(), network)?;
        match tokio::time::timeout(START_TIMEOUT, node.check()).await {
            Ok(Err(error)) if error.is_misconfiguration() => Err(error),
            _ => Ok(Some(node)),
        }
    }

    /// Returns a client of the same node, whose calls go to its wallet `name`.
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

    /// Adds the credentials. The cookie is read for every call, because the node writes another at
    /// each start.
    fn authorize(&self, request: RequestBuilder) -> Result<RequestBuilder, ChainError> {
        if let Some(path) = &self.cookie {
            let text = read_text(path, MAX_COOKIE_BYTES).map_err(ChainError::Cookie)?;
            let malformed =
                || ChainError::Cookie(FileError::invalid(path, "expected user:password"));
            let (user, password) = text.trim().split_once(':').ok_or_else(malformed)?;
            return Ok(request.basic_auth(user, Some(password)));
        }
        let user = std::env::var("COVENANT_BITCOIN_USER");
        let password = std::env::var("COVENANT_BITCOIN_PASSWORD").map(Zeroizing::new);
        if let Ok(user) = user
            && let Ok(password) = password
        {
            return Ok(request.basic_auth(user, Some(&*password)));
        }
        Ok(request)
    }

    /// Calls any method, and parses its result.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, ChainError> {
        let unreachable = |cause| ChainError::Unreachable(self.endpoint.url.to_string(), cause);
        let call = json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params});
        let url = self.endpoint.url.clone();
        let mut request = self.endpoint.client.post(url).json(&call);
        if method == "scantxoutset" {
            request = request.timeout(SCAN_TIMEOUT);
        }
        let response = self
            .authorize(request)?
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
        let result = reply.result.map_or("null", RawValue::get);
        serde_json::from_str(result).map_err(|error| ChainError::Garbled(method, error.to_string()))
    }
}
