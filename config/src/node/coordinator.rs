//! `coordinator.toml`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::location::is_connection_string;
use super::{
    BitcoinConfig, FILES, HttpConfig, Location, SEED, check_duration, check_range, read_config,
    resolve,
};
use crate::FileError;
use crate::template::fields;

const NOT_A_LOCATION: &str = "database must be a file, or a postgres:// URL such as \
    postgres://user@host/name; begin a file's path with ./ if it looks like a connection string";

/// A coordinator's settings.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CoordinatorConfig {
    format: u32,
    /// The committee file.
    pub committee: PathBuf,
    /// The seed file.
    pub seed: PathBuf,
    /// Requests and packages.
    pub database: Location,
    /// The chain index.
    pub chain_index: PathBuf,
    /// Where signers connect.
    pub quic_listen: SocketAddr,
    /// Where stakers connect.
    pub http_listen: SocketAddr,
    /// The deadline of one off-chain attempt.
    #[serde(with = "humantime_serde")]
    pub attempt_timeout: Duration,
    /// How long a request may fail off chain before it goes to Bitcoin.
    #[serde(with = "humantime_serde")]
    pub challenge_after: Duration,
    /// The most that challenges may cost in any 24 hours.
    pub daily_fee_budget_sat: u64,
    /// How many requests may be pending.
    pub max_pending: usize,
    /// How many of them may be one client's.
    pub max_client_pending: usize,
    /// How many attempts may run at once.
    pub max_attempts: usize,
    /// The rules for its callers.
    pub http: HttpConfig,
    /// The coordinator's Bitcoin node.
    pub bitcoin: BitcoinConfig,
}

impl Default for CoordinatorConfig {
    fn default() -> Self {
        Self {
            format: 1,
            committee: "committee.toml".into(),
            seed: SEED.into(),
            database: Location::File("coordinator.sqlite".into()),
            chain_index: "chain.sqlite".into(),
            quic_listen: (Ipv4Addr::LOCALHOST, 7400).into(),
            http_listen: (Ipv4Addr::LOCALHOST, 7480).into(),
            attempt_timeout: Duration::from_secs(10),
            challenge_after: Duration::from_secs(30 * 60),
            daily_fee_budget_sat: 1_000_000,
            max_pending: 10_000,
            max_client_pending: 1_000,
            max_attempts: 64,
            http: HttpConfig::default(),
            bitcoin: BitcoinConfig::default(),
        }
    }
}

const COMMENTS: &[(&str, &str)] = &[
    (
        "quic_listen",
        "The UDP address for signers. \"[::]:7400\" takes IPv4 and IPv6 on every interface.",
    ),
    (
        "http_listen",
        "The TCP address for stakers. See [http] before you open it to others.",
    ),
    ("attempt_timeout", "The deadline of one off-chain attempt."),
    (
        "challenge_after",
        "How long a request may fail off chain before it goes to Bitcoin.",
    ),
    (
        "daily_fee_budget_sat",
        "The most that challenges may cost in any 24 hours, stipends included.",
    ),
    (
        "max_pending",
        "How many requests may wait. More are refused as `busy`.",
    ),
    (
        "max_client_pending",
        "How many of them may come from one client.",
    ),
    ("max_attempts", "How many attempts run at once."),
];

impl CoordinatorConfig {
    /// Reads and checks the file. The result's paths no longer depend on where the file is.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = read_config(path)?;
        // The messages do not repeat the value, which may hold a password.
        if matches!(&config.database, Location::File(file) if is_connection_string(file)) {
            return Err(FileError::invalid(path, NOT_A_LOCATION));
        }
        if is_connection_string(&config.chain_index) {
            return Err(FileError::invalid(path, "chain_index must be a file"));
        }
        resolve(
            path,
            [
                &mut config.committee,
                &mut config.seed,
                &mut config.chain_index,
            ],
        );
        if let Location::File(file) = &mut config.database {
            resolve(path, [file]);
        }
        check_range(
            path,
            "max_client_pending",
            config.max_client_pending,
            1,
            1_000_000,
        )?;
        config.http.finish(path)?;
        check_duration(path, "attempt_timeout", config.attempt_timeout, 600)?;
        check_duration(
            path,
            "challenge_after",
            config.challenge_after,
            365 * 86_400,
        )?;
        check_range(path, "max_pending", config.max_pending, 1, 1_000_000)?;
        check_range(path, "max_attempts", config.max_attempts, 1, 256)?;
        config.bitcoin.finish(path)?;
        Ok(config)
    }

    /// The config as commented TOML.
    pub fn render(&self) -> String {
        format!(
            "# A covenant coordinator. Several can share a database such as \"postgres://user@host/name\".\n{}{}{}{}",
            fields(self, FILES),
            fields(self, COMMENTS),
            self.http.render(),
            self.bitcoin.render()
        )
    }
}
