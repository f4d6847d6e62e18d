//! `signer.toml`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{BitcoinConfig, FILES, SEED, check_duration, check_range, read_config, resolve};
use crate::FileError;
use crate::template::fields;

/// A signer's settings.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SignerConfig {
    format: u32,
    /// The committee file.
    pub committee: PathBuf,
    /// The seed file.
    pub seed: PathBuf,
    /// The log.
    pub database: PathBuf,
    /// The chain index.
    pub chain_index: PathBuf,
    /// Whether this signer signs off chain only, while another with the same seed is the primary.
    pub standby: bool,
    /// A memory-backed folder for the one-time secrets of on-chain attempts.
    pub runtime_dir: Option<PathBuf>,
    /// How many off-chain attempts may hold secrets at once.
    pub max_attempts: usize,
    /// How long each may.
    #[serde(with = "humantime_serde")]
    pub secret_lifetime: Duration,
    /// Below this much free disk, no off-chain attempt begins.
    pub min_free_disk_mb: u64,
    /// Whether to rejoin without being told.
    pub auto_rejoin: bool,
    /// Whether other processes of the same user may read this one's memory.
    pub allow_inspection: bool,
    /// Whether to refuse new attempts, and only answer challenges until the committee ends.
    pub drain: bool,
    /// Where to serve metrics and probes.
    pub metrics_listen: Option<SocketAddr>,
    /// The signer's Bitcoin node.
    pub bitcoin: BitcoinConfig,
}

impl Default for SignerConfig {
    fn default() -> Self {
        Self {
            format: 1,
            committee: "committee.toml".into(),
            seed: SEED.into(),
            database: "signer.sqlite".into(),
            chain_index: "chain.sqlite".into(),
            standby: false,
            runtime_dir: None,
            max_attempts: 512,
            secret_lifetime: Duration::from_secs(30),
            min_free_disk_mb: 128,
            auto_rejoin: true,
            allow_inspection: false,
            drain: false,
            metrics_listen: None,
            bitcoin: BitcoinConfig::default(),
        }
    }
}

const COMMENTS: &[(&str, &str)] = &[
    (
        "standby",
        "A standby signs off chain when the member's primary does not, and posts nothing on Bitcoin.\nExactly one of a member's signers must have `false` here.",
    ),
    (
        "runtime_dir",
        "Where the seed of an on-chain attempt outlives a restart. It must be memory that cannot be swapped\nout. The default is a folder in /dev/shm. | \"/run/covenant\"",
    ),
    (
        "max_attempts",
        "How many off-chain attempts may hold secrets at once. More are refused as `busy`.",
    ),
    (
        "secret_lifetime",
        "When an attempt's secrets are erased if round 2 has not come.",
    ),
    (
        "min_free_disk_mb",
        "Below this much free disk, new off-chain attempts are refused, so that challenges can still be logged.",
    ),
    (
        "auto_rejoin",
        "After a suspension, rejoin as soon as the back-off has passed. Otherwise run `covenant signer rejoin`.",
    ),
    (
        "allow_inspection",
        "Let debuggers of the same user read this process's memory. For audits only.",
    ),
    (
        "drain",
        "Refuse new off-chain attempts, and only answer challenges until the committee's end_height.",
    ),
    (
        "metrics_listen",
        "Where to serve /metrics, /healthz and /readyz. | \"127.0.0.1:7481\"",
    ),
];

impl SignerConfig {
    /// Reads and checks the file. The result's paths no longer depend on where the file is.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = read_config(path)?;
        resolve(
            path,
            [
                &mut config.committee,
                &mut config.seed,
                &mut config.database,
                &mut config.chain_index,
            ],
        );
        resolve(path, &mut config.runtime_dir);
        check_range(path, "max_attempts", config.max_attempts, 1, 65_536)?;
        check_duration(path, "secret_lifetime", config.secret_lifetime, 600)?;
        config.bitcoin.finish(path)?;
        Ok(config)
    }

    /// The config as commented TOML.
    pub fn render(&self) -> String {
        format!(
            "# A covenant signer.\n{}{}{}",
            fields(self, FILES),
            fields(self, COMMENTS),
            self.bitcoin.render()
        )
    }
}
