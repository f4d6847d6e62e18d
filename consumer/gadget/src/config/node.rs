//! `finality.toml` and `watchtower.toml`, which differ in one section.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_config::kit::{check_range, fields, read_config, resolve};
use covenant_config::{BitcoinConfig, FileError, HttpConfig};
use covenant_finality::ConsumerHeight;
use serde::{Deserialize, Serialize};

use super::{Peer, finish_peers};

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
    /// Packages, votes and evidence.
    pub database: PathBuf,
    /// The chain index.
    pub chain_index: PathBuf,
    /// A folder from which it takes packages.
    pub packages: PathBuf,
    /// Where it serves its API.
    pub http_listen: SocketAddr,
    /// The nodes with which it exchanges what it has.
    pub peers: Vec<Peer>,
    /// When votes are deleted.
    #[serde(with = "humantime_serde")]
    pub keep_votes_for: Option<Duration>,
    /// Makes it a finality node.
    pub finality: Option<FinalitySection>,
    /// Makes it a watchtower.
    pub watchtower: Option<WatchtowerSection>,
    /// The rules for its callers.
    pub http: HttpConfig,
    /// Its Bitcoin node.
    pub bitcoin: BitcoinConfig,
}

/// What only a finality node has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FinalitySection {
    /// Its CometBFT node.
    pub comet_rpc: String,
    /// Where a new database begins, if not at the chain's `first_height`.
    pub from_height: Option<ConsumerHeight>,
    /// With timestamps: how long a timestamped block may be missing before the node says that it has stopped.
    #[serde(with = "humantime_serde")]
    pub unavailable_after: Duration,
    /// With timestamps: the most that one emergency puts on Bitcoin.
    pub emergency_bytes: u32,
}

/// What only a watchtower has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WatchtowerSection {
    /// Whom to ask for more bonds of a validator that is caught.
    pub coordinators: Vec<Peer>,
    /// In how many blocks a slash's fee rises to the cap.
    pub slash_within_blocks: u16,
    /// The finality node whose periodic timestamps it pays for.
    pub timestamps_from: Option<Peer>,
}

impl Default for FinalitySection {
    fn default() -> Self {
        Self {
            comet_rpc: "http://127.0.0.1:26657".into(),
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
const FINALITY: &[(&str, &str)] = &[
    ("comet_rpc", "Your own CometBFT node, version 0.37 or 0.38."),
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
const WATCHTOWER: &[(&str, &str)] = &[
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
        check_range(
            path,
            "the number of committees",
            config.committees.len(),
            1,
            64,
        )?;
        if config.finality.is_some() == config.watchtower.is_some() {
            return Err(FileError::invalid(
                path,
                "the config must have either a [finality] or a [watchtower] section",
            ));
        }
        finish_peers(path, "peers", &mut config.peers)?;
        if let Some(section) = &mut config.watchtower {
            finish_peers(path, "coordinators", &mut section.coordinators)?;
            finish_peers(
                path,
                "timestamps_from",
                section.timestamps_from.as_mut_slice(),
            )?;
            check_range(
                path,
                "slash_within_blocks",
                section.slash_within_blocks,
                1,
                1_008,
            )?;
        }
        if let Some(section) = &config.finality {
            check_range(
                path,
                "emergency_bytes",
                section.emergency_bytes,
                0,
                100_000_000,
            )?;
            check_range(
                path,
                "unavailable_after in seconds",
                section.unavailable_after.as_secs(),
                0,
                600,
            )?;
        }
        config.http.finish(path)?;
        config.bitcoin.finish(path)?;
        Ok(config)
    }

    /// "finality" or "watchtower".
    pub fn role(&self) -> &'static str {
        if self.finality.is_some() {
            "finality"
        } else {
            "watchtower"
        }
    }

    /// The config as commented TOML.
    pub fn render(&self) -> String {
        let finality = self
            .finality
            .iter()
            .map(|section| format!("\n[finality]\n{}", fields(section, FINALITY)));
        let watchtower = self
            .watchtower
            .iter()
            .map(|section| format!("\n[watchtower]\n{}", fields(section, WATCHTOWER)));
        [fields(self, COMMENTS)]
            .into_iter()
            .chain(finality)
            .chain(watchtower)
            .chain([self.http.render(), self.bitcoin.render()])
            .collect()
    }
}
