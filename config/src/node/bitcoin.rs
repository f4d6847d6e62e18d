//! The `[bitcoin]` section that all daemons share.

use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_protocol::Height;
use serde::{Deserialize, Serialize};

use super::{check_duration, check_range, resolve};
use crate::FileError;
use crate::template::fields;

/// How a node's records travel.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CarrierChoice {
    /// Whole if the Bitcoin node takes that, and otherwise in pieces.
    #[default]
    Auto,
    /// Always in pieces.
    Pieces,
}

/// A daemon's own Bitcoin node, and how it posts there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BitcoinConfig {
    /// The node's RPC URL. Without one, the daemon takes no part in the fallback.
    pub rpc: Option<String>,
    /// A file with `user:password`.
    pub cookie: Option<PathBuf>,
    /// How often to ask for new blocks.
    #[serde(with = "humantime_serde")]
    pub poll_interval: Duration,
    /// The highest fee rate that a record is raised to.
    pub max_sat_per_vbyte: u32,
    /// How records travel.
    pub carrier: CarrierChoice,
    /// Where to begin looking for the fee wallet's coins, if that is before the committee's start.
    pub scan_from_height: Option<Height>,
}

impl Default for BitcoinConfig {
    fn default() -> Self {
        Self {
            rpc: None,
            cookie: None,
            poll_interval: Duration::from_secs(2),
            max_sat_per_vbyte: 200,
            carrier: CarrierChoice::Auto,
            scan_from_height: None,
        }
    }
}

const COMMENTS: &[(&str, &str)] = &[
    (
        "rpc",
        "Your own Bitcoin Core, version 28 or later. Without it, this node reads and posts nothing there. | \"http://127.0.0.1:8332\"",
    ),
    (
        "cookie",
        "Its cookie, or any file with user:password. | \"/var/lib/bitcoind/.cookie\"",
    ),
    ("poll_interval", "How often to ask for new blocks."),
    (
        "max_sat_per_vbyte",
        "A record's fee rate rises as its deadline nears, but never above this.",
    ),
    (
        "carrier",
        "\"auto\" posts a record whole if the node relays it; \"pieces\" always uses 80-byte pieces.",
    ),
    (
        "scan_from_height",
        "Set this if the fee wallet was paid before the committee's start height. | 900000",
    ),
];

impl BitcoinConfig {
    /// The section as commented TOML.
    #[doc(hidden)]
    pub fn render(&self) -> String {
        format!("\n[bitcoin]\n{}", fields(self, COMMENTS))
    }

    /// Checks the section of the config at `path`, and resolves its paths.
    #[doc(hidden)]
    pub fn finish(&mut self, path: &Path) -> Result<(), FileError> {
        resolve(path, &mut self.cookie);
        check_duration(path, "poll_interval", self.poll_interval, 300)?;
        check_range(path, "max_sat_per_vbyte", self.max_sat_per_vbyte, 1, 5_000)
    }
}
