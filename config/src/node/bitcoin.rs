//! The `[bitcoin]` section that all daemons share.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_protocol::Height;
use serde::{Deserialize, Serialize};

use super::{check_duration, check_range, resolve};
use crate::FileError;
use crate::template::fields;

const HOUR: Duration = Duration::from_secs(3_600);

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
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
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
    /// A node whose newest block is older than this is stale. With `None`, no node is.
    #[serde(with = "crate::duration_or_off")]
    pub max_tip_age: Option<Duration>,
}

impl fmt::Debug for BitcoinConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BitcoinConfig")
            // The URL of a hosted node holds its token.
            .field("rpc", &self.rpc.as_ref().map(|_| "…"))
            .field("cookie", &self.cookie)
            .field("poll_interval", &self.poll_interval)
            .field("max_sat_per_vbyte", &self.max_sat_per_vbyte)
            .field("carrier", &self.carrier)
            .field("scan_from_height", &self.scan_from_height)
            .field("max_tip_age", &self.max_tip_age)
            .finish()
    }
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
            // Bitcoin goes two hours without a block about once in three years, and three hours
            // about once in a thousand.
            max_tip_age: Some(3 * HOUR),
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
    (
        "max_tip_age",
        "The daemon is not ready while the node's newest block is older than this. \"off\" suits an idle test chain.",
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
        if self.max_tip_age.is_some_and(|age| age.as_secs() == 0) {
            let flaw = "max_tip_age must be at least a second, or \"off\"";
            return Err(FileError::invalid(path, flaw));
        }
        check_range(path, "max_sat_per_vbyte", self.max_sat_per_vbyte, 1, 5_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<BitcoinConfig, String> {
        let mut config: BitcoinConfig = toml::from_str(text).map_err(|error| error.to_string())?;
        let checked = config.finish(Path::new("signer.toml"));
        checked.map_err(|error| error.to_string())?;
        Ok(config)
    }

    #[test]
    fn the_tip_age_is_three_hours_unless_it_is_set_or_off() {
        for (text, age) in [
            ("", Some(3 * HOUR)),
            ("max_tip_age = '1day'", Some(24 * HOUR)),
            ("max_tip_age = 'off'", None),
            ("max_tip_age = 'OFF'", None),
        ] {
            let config = read(text).unwrap();
            assert_eq!(config.max_tip_age, age);
            let written = config.render().replace("[bitcoin]", "");
            assert_eq!(read(&written).unwrap(), config);
        }
    }

    #[test]
    fn other_ways_to_turn_the_tip_age_off_are_told_the_right_one() {
        for value in ["0", "false", "'0s'", "'never'", "''"] {
            let error = read(&format!("max_tip_age = {value}")).unwrap_err();
            assert!(error.contains("or \"off\""), "{error}");
        }
    }
}
