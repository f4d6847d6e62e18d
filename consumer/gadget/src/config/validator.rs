//! `validator.toml`, the settings of a validator.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_chain::shown_url;
use covenant_config::kit::{duration_or_off, fields, read_config, resolve};
use covenant_config::{BitcoinConfig, FileError};
use serde::{Deserialize, Serialize};

use super::block_age;
use super::peer::{Peer, finish_peers};

/// A validator's settings.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ValidatorConfig {
    format: u32,
    /// The consumer file.
    pub consumer: PathBuf,
    /// The validator's private key.
    pub key: PathBuf,
    /// The seed of its fee wallet.
    pub seed: PathBuf,
    /// The database that holds its votes.
    pub database: PathBuf,
    /// The chain index.
    pub chain_index: PathBuf,
    /// The RPC address of its CometBFT node.
    pub comet_rpc: String,
    /// A CometBFT node whose latest block is older than this is stale. With `None`, no node is.
    #[serde(with = "duration_or_off")]
    pub max_block_age: Option<Duration>,
    /// The nodes to which it sends its votes.
    pub finality_nodes: Vec<Peer>,
    /// Where to serve metrics and probes.
    pub metrics_listen: Option<SocketAddr>,
    /// Its Bitcoin node.
    pub bitcoin: BitcoinConfig,
}

impl fmt::Debug for ValidatorConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValidatorConfig")
            .field("format", &self.format)
            .field("consumer", &self.consumer)
            .field("key", &self.key)
            .field("seed", &self.seed)
            .field("database", &self.database)
            .field("chain_index", &self.chain_index)
            // The URL may hold a token.
            .field("comet_rpc", &shown_url(&self.comet_rpc))
            .field("max_block_age", &self.max_block_age)
            .field("finality_nodes", &self.finality_nodes)
            .field("metrics_listen", &self.metrics_listen)
            .field("bitcoin", &self.bitcoin)
            .finish()
    }
}

impl Default for ValidatorConfig {
    fn default() -> Self {
        Self {
            format: 1,
            consumer: "consumer.toml".into(),
            key: "validator.key".into(),
            seed: "seed".into(),
            database: "validator.sqlite".into(),
            chain_index: "chain.sqlite".into(),
            comet_rpc: "http://127.0.0.1:26657".into(),
            max_block_age: block_age::DEFAULT,
            finality_nodes: Vec::new(),
            metrics_listen: None,
            bitcoin: BitcoinConfig::default(),
        }
    }
}

/// The comment that is written above each field. A `|` is followed by an example of a value.
const COMMENTS: &[(&str, &str)] = &[
    (
        "format",
        "A covenant validator. Paths are relative to this file.",
    ),
    ("consumer", "The consumer file."),
    (
        "key",
        "The validator's private key. It can burn every bond. Back it up, and run it in one place only.",
    ),
    (
        "seed",
        "The seed of the wallet that pays for roots. It is apart, since a slash makes the key public.",
    ),
    (
        "database",
        "Every vote. The validator does not start without this.",
    ),
    (
        "chain_index",
        "Blocks read and roots being posted. It is made again if it is lost.",
    ),
    (
        "comet_rpc",
        "Your own CometBFT node, version 0.37 or 0.38. The validator signs what this one decides.",
    ),
    block_age::COMMENT,
    (
        "finality_nodes",
        "Where votes go, and where they are looked up at each start. Each is a URL, or\n{ url = \"…\", token_file = \"…\" }.",
    ),
    (
        "metrics_listen",
        "Where to serve /metrics, /healthz and /readyz. | \"127.0.0.1:7483\"",
    ),
];

impl ValidatorConfig {
    /// Reads and checks the file. The result's paths no longer depend on where the file is.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = read_config(path)?;
        resolve(
            path,
            [
                &mut config.consumer,
                &mut config.key,
                &mut config.seed,
                &mut config.database,
                &mut config.chain_index,
            ],
        );
        if config.finality_nodes.is_empty() {
            return Err(FileError::invalid(path, "finality_nodes must name a node"));
        }
        finish_peers(path, "finality_nodes", &mut config.finality_nodes)?;
        block_age::check(path, config.max_block_age)?;
        config.bitcoin.finish(path)?;
        Ok(config)
    }

    /// Renders the config as commented TOML.
    pub fn render(&self) -> String {
        fields(self, COMMENTS) + &self.bitcoin.render()
    }
}
