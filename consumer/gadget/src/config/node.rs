//! `finality.toml` and `watchtower.toml`, which differ in one section.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_chain::shown_url;
use covenant_config::kit::{check_range, duration_or_off, fields, read_config, resolve};
use covenant_config::{BitcoinConfig, FileError, HttpConfig};
use covenant_finality::ConsumerHeight;
use serde::{Deserialize, Serialize};

use super::block_age;
use super::peer::{Peer, finish_peers};

/// The settings of a finality node or a watchtower.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NodeConfig {
    format: u32,
    /// The consumer file.
    pub consumer: PathBuf,
    /// The committees whose bonds count.
    pub committees: Vec<PathBuf>,
    /// The seed of its fee wallet.
    pub seed: PathBuf,
    /// The database that holds its packages, votes and evidence.
    pub database: PathBuf,
    /// The chain index.
    pub chain_index: PathBuf,
    /// A folder from which it takes packages.
    pub packages: PathBuf,
    /// Where it serves its API.
    pub http_listen: SocketAddr,
    /// The nodes with which it exchanges what it has.
    pub peers: Vec<Peer>,
    /// How long it keeps votes. Without a value it keeps them for good.
    #[serde(with = "humantime_serde")]
    pub keep_votes_for: Option<Duration>,
    /// The section that makes it a finality node.
    pub finality: Option<FinalitySection>,
    /// The section that makes it a watchtower.
    pub watchtower: Option<WatchtowerSection>,
    /// The rules for its callers.
    pub http: HttpConfig,
    /// Its Bitcoin node.
    pub bitcoin: BitcoinConfig,
}

/// The settings that only a finality node has.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FinalitySection {
    /// The RPC address of its CometBFT node.
    pub comet_rpc: String,
    /// A CometBFT node whose latest block is older than this is stale. With `None`, no node is.
    #[serde(with = "duration_or_off")]
    pub max_block_age: Option<Duration>,
    /// Where a new database begins, if not at the chain's `first_height`.
    pub from_height: Option<ConsumerHeight>,
    /// On a chain with timestamps, how long a timestamped block may be missing before the node says
    /// that it has stopped.
    #[serde(with = "humantime_serde")]
    pub unavailable_after: Duration,
    /// On a chain with timestamps, the most bytes that one emergency puts on Bitcoin.
    pub emergency_bytes: u32,
}

/// The settings that only a watchtower has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WatchtowerSection {
    /// The coordinators to ask for more bonds of a validator that is caught.
    pub coordinators: Vec<Peer>,
    /// In how many blocks a slash's fee rises to the cap.
    pub slash_within_blocks: u16,
    /// The finality node whose periodic timestamps it pays for.
    pub timestamps_from: Option<Peer>,
}

impl fmt::Debug for FinalitySection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FinalitySection")
            // The URL may hold a token.
            .field("comet_rpc", &shown_url(&self.comet_rpc))
            .field("max_block_age", &self.max_block_age)
            .field("from_height", &self.from_height)
            .field("unavailable_after", &self.unavailable_after)
            .field("emergency_bytes", &self.emergency_bytes)
            .finish()
    }
}

impl Default for FinalitySection {
    fn default() -> Self {
        Self {
            comet_rpc: "http://127.0.0.1:26657".into(),
            max_block_age: block_age::DEFAULT,
            from_height: None,
            unavailable_after: Duration::from_secs(60),
            emergency_bytes: 130_000,
        }
    }
}

impl Default for WatchtowerSection {
    fn default() -> Self {
        Self {
            coordinators: Vec::new(),
            slash_within_blocks: 36,
            timestamps_from: None,
        }
    }
}

impl Default for NodeConfig {
    fn default() -> Self {
        Self {
            format: 1,
            consumer: "consumer.toml".into(),
            committees: vec!["committee.toml".into()],
            seed: "seed".into(),
            database: "node.sqlite".into(),
            chain_index: "chain.sqlite".into(),
            packages: "packages".into(),
            http_listen: (Ipv4Addr::LOCALHOST, 7490).into(),
            peers: Vec::new(),
            keep_votes_for: None,
            finality: None,
            watchtower: None,
            http: HttpConfig::default(),
            bitcoin: BitcoinConfig::default(),
        }
    }
}

/// The comment that is written above each field. A `|` is followed by an example of a value.
const COMMENTS: &[(&str, &str)] = &[
    ("format", "Paths are relative to this file."),
    ("consumer", "The consumer file."),
    ("committees", "The committees whose bonds count."),
    ("seed", "The seed of the node's fee wallet. Back it up."),
    (
        "database",
        "Packages, votes and evidence. The node does not start without this.",
    ),
    (
        "chain_index",
        "Blocks read. It is made again if it is lost.",
    ),
    (
        "packages",
        "Every *.json in this folder is taken as a package, once its bond is funded.",
    ),
    ("http_listen", "The TCP address of the API."),
    (
        "peers",
        "Finality nodes and watchtowers. Each is a URL, or { url = \"…\", token_file = \"…\" }.",
    ),
    (
        "keep_votes_for",
        "Delete votes, and with them proofs, after this long. A vote takes about 800 bytes. | \"60days\"",
    ),
];
const FINALITY_COMMENTS: &[(&str, &str)] = &[
    ("comet_rpc", "Your own CometBFT node, version 0.37 or 0.38."),
    block_age::COMMENT,
    (
        "from_height",
        "Where a new database begins, taking that block's parent on trust. The default is first_height. | 1000000",
    ),
    (
        "unavailable_after",
        "With timestamps: how long a timestamped block may be missing before that counts as an emergency.",
    ),
    (
        "emergency_bytes",
        "With timestamps: the most that one stop or shutdown puts on Bitcoin, at about a vbyte each. 0 sends nothing.",
    ),
];
const WATCHTOWER_COMMENTS: &[(&str, &str)] = &[
    (
        "coordinators",
        "Whom to ask for more bonds of a validator that is caught.",
    ),
    (
        "slash_within_blocks",
        "A slash's fee rate rises to max_sat_per_vbyte over this many blocks, or sooner if its lock ends sooner.",
    ),
    (
        "timestamps_from",
        "Your own finality node, if this watchtower is to post and pay for the periodic timestamps. | \"127.0.0.1:7490\"",
    ),
];

impl FinalitySection {
    fn check(&self, path: &Path) -> Result<(), FileError> {
        block_age::check(path, self.max_block_age)?;
        let bytes = self.emergency_bytes;
        check_range(path, "emergency_bytes", bytes, 0, 100_000_000)?;
        let seconds = self.unavailable_after.as_secs();
        check_range(path, "unavailable_after in seconds", seconds, 0, 600)
    }
}

impl WatchtowerSection {
    /// Checks the section, and resolves its paths against that of the config.
    fn finish(&mut self, path: &Path) -> Result<(), FileError> {
        finish_peers(path, "coordinators", &mut self.coordinators)?;
        finish_peers(path, "timestamps_from", self.timestamps_from.as_mut_slice())?;
        let blocks = self.slash_within_blocks;
        check_range(path, "slash_within_blocks", blocks, 1, 1_008)
    }
}

impl NodeConfig {
    /// Reads and checks the file. The result's paths no longer depend on where the file is.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = read_config(path)?;
        resolve(
            path,
            [
                &mut config.consumer,
                &mut config.seed,
                &mut config.database,
                &mut config.chain_index,
                &mut config.packages,
            ],
        );
        resolve(path, &mut config.committees);
        let committees = config.committees.len();
        check_range(path, "the number of committees", committees, 1, 64)?;
        if config.finality.is_some() == config.watchtower.is_some() {
            return Err(FileError::invalid(
                path,
                "the config must have either a [finality] or a [watchtower] section",
            ));
        }
        finish_peers(path, "peers", &mut config.peers)?;
        if let Some(section) = &mut config.watchtower {
            section.finish(path)?;
        }
        if let Some(section) = &config.finality {
            section.check(path)?;
        }
        config.http.finish(path)?;
        config.bitcoin.finish(path)?;
        Ok(config)
    }

    /// Returns the name of its role: "finality" or "watchtower".
    pub fn role(&self) -> &'static str {
        if self.finality.is_some() {
            "finality"
        } else {
            "watchtower"
        }
    }

    /// Renders the config as commented TOML.
    pub fn render(&self) -> String {
        let mut text = fields(self, COMMENTS);
        if let Some(section) = &self.finality {
            text += "\n[finality]\n";
            text += &fields(section, FINALITY_COMMENTS);
        }
        if let Some(section) = &self.watchtower {
            text += "\n[watchtower]\n";
            text += &fields(section, WATCHTOWER_COMMENTS);
        }
        text + &self.http.render() + &self.bitcoin.render()
    }
}
