//! JSON-RPC calls to one Bitcoin node. The submodules wrap its methods, and handle Bitcoin Core's
//! quirks once.

mod blocks;
mod call;
mod coins;
mod mempool;
mod rates;
mod reply;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bitcoin::Network;
use covenant_config::BitcoinConfig;
use reqwest::{Client, Url};

pub use self::blocks::ChainInfo;
pub use self::coins::{Scanned, Utxo};
use crate::http::client_for;
use crate::url::{parse_url, show, with_wallet};
use crate::{ChainError, RpcFailure};

const TIMEOUT: Duration = Duration::from_secs(60);

/// How long a daemon waits for its node's first answer before it starts without one.
const START_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a command waits for a node that is loading its block index and its wallets.
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(5 * 60);

/// The pause between two calls to a node that has asked us to wait.
const WAIT_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A Bitcoin node that is expected to be on one network.
#[derive(Clone)]
pub struct Node {
    /// This may hold a token, so it is never shown whole.
    url: Url,
    /// The form of `url` at which the node has answered.
    working_url: Arc<OnceLock<Url>>,
    outages: Arc<AtomicUsize>,
    client: Client,
    /// How long a call waits for its answer, if not the client's usual time.
    timeout: Option<Duration>,
    cookie: Option<PathBuf>,
    network: Network,
    recent_rate: rates::RecentRateCache,
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("url", &show(&self.url))
            .field("cookie", &self.cookie)
            .field("network", &self.network)
            .finish_non_exhaustive()
    }
}

impl Node {
    /// Makes a client, without calling the node. Without `cookie`, user and password come from the
    /// environment.
    ///
    /// The path and the query of `url` are sent as they are, and appear in no error.
    pub fn new(url: &str, cookie: Option<&Path>, network: Network) -> Result<Self, ChainError> {
        let url = parse_url(url).map_err(ChainError::Url)?;
        let client = client_for(&url, TIMEOUT).map_err(ChainError::Url)?;
        Ok(Self {
            url,
            working_url: Arc::default(),
            outages: Arc::default(),
            client,
            timeout: None,
            cookie: cookie.map(Path::to_owned),
            network,
            recent_rate: rates::RecentRateCache::default(),
        })
    }

    /// Makes a client, and checks that the node answers, is on `network`, and is recent enough. It
    /// waits up to five minutes for a node that is starting.
    pub async fn connect(
        url: &str,
        cookie: Option<&Path>,
        network: Network,
    ) -> Result<Self, ChainError> {
        let node = Self::new(url, cookie, network)?;
        let mut patience = Patience::new(RpcFailure::WarmingUp, WARM_UP_TIMEOUT);
        while let Err(error) = node.check().await {
            patience.wait(error, "to finish starting").await?;
        }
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
        let url = with_wallet(&self.url, name);
        Self {
            // Core would take a final slash for a part of the wallet's name.
            working_url: Arc::new(url.clone().into()),
            url,
            ..self.clone()
        }
    }

    /// Returns a client of the same node or wallet, whose calls wait `timeout` for their answers.
    #[doc(hidden)]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout),
            ..self.clone()
        }
    }

    /// The network that the node must be on.
    pub fn network(&self) -> Network {
        self.network
    }
}

/// Waits out one kind of failure that passes by itself, for a limited time.
struct Patience {
    passing: RpcFailure,
    deadline: Instant,
    has_waited: bool,
}

impl Patience {
    fn new(passing: RpcFailure, longest: Duration) -> Self {
        Self {
            passing,
            deadline: Instant::now() + longest,
            has_waited: false,
        }
    }

    /// Pauses if another try may help, and otherwise gives `error` back. The first pause is logged
    /// as a wait for the node `to_do` something.
    async fn wait(&mut self, error: ChainError, to_do: &str) -> Result<(), ChainError> {
        if error.rpc_failure() != Some(self.passing) || Instant::now() >= self.deadline {
            return Err(error);
        }
        if !self.has_waited {
            tracing::info!("waiting for the Bitcoin node {to_do}");
            self.has_waited = true;
        }
        tokio::time::sleep(WAIT_POLL_INTERVAL).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn debug_output_shows_no_token() {
        let url = "http://node:1/Tok3n?key=Tok3n";
        let node = Node::new(url, None, Network::Regtest).unwrap();
        let api = crate::Api::new(url, None).unwrap();
        let mut config = BitcoinConfig::default();
        config.rpc = Some(url.to_owned());
        let shown = format!("{node:?} {:?} {api:?} {config:?}", node.wallet("a"));
        assert!(shown.contains("node:1"), "{shown}");
        assert!(!shown.contains("Tok3n"), "{shown}");
    }

    #[test]
    fn patience_ends_at_its_deadline_and_at_any_other_failure() {
        for (code, longest) in [(-28, Duration::ZERO), (-1, WARM_UP_TIMEOUT)] {
            let error = ChainError::Rpc {
                method: "getblockchaininfo",
                code,
                message: String::new(),
            };
            let mut patience = Patience::new(RpcFailure::WarmingUp, longest);
            let waited = patience.wait(error, "").now_or_never();
            assert!(matches!(waited, Some(Err(ChainError::Rpc { .. }))));
        }
    }
}
