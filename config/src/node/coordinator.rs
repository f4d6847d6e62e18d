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
use crate::template::fields;
use crate::{FileError, duration_or_off};

const NOT_A_LOCATION: &str = "database must be a file, or a postgres:// URL such as \
    postgres://user@host/name; begin a file's path with ./ if it looks like a connection string";

const EMPTY_QUOTA: &str =
    "max_client_bytes_per_day must be at least 1; remove the setting to have no quota";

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
    /// How long a member may keep requests from being signed before it is challenged on Bitcoin.
    #[serde(with = "humantime_serde")]
    pub challenge_after: Duration,
    /// How long a member may have no link, while requests wait, before it gets a roll call. A file
    /// without the setting has `None`, which calls no roll.
    #[serde(default, with = "duration_or_off")]
    pub roll_call_after: Option<Duration>,
    /// The most that challenges may cost in any 24 hours.
    pub daily_fee_budget_sat: u64,
    /// How many requests may be pending.
    pub max_pending: usize,
    /// How many of them may be one client's.
    pub max_client_pending: usize,
    /// How many bytes one client may add to the database in a day. The default is `None`, which
    /// is no quota.
    pub max_client_bytes_per_day: Option<u64>,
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
            roll_call_after: Some(Duration::from_secs(10 * 60)),
            daily_fee_budget_sat: 1_000_000,
            max_pending: 10_000,
            max_client_pending: 1_000,
            max_client_bytes_per_day: None,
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
        "How long a member may keep requests from being signed before it is challenged on Bitcoin.",
    ),
    (
        "roll_call_after",
        "How long a member may have no link, while requests wait, before it gets a roll call on Bitcoin, which\ncosts far less than a challenge. With \"off\" or no setting, or on a format 1 committee, there is none.",
    ),
    (
        "daily_fee_budget_sat",
        "The most that challenges may cost in any 24 hours, stipends included.",
    ),
    (
        "max_pending",
        "How many requests may wait. More are refused as `busy`. With `allow_anonymous`, a quarter is kept\nfor tokens.",
    ),
    (
        "max_client_pending",
        "How many of them may come from one client: a token, an IPv4 address or an IPv6 /48. Once the queue\nis half full a client gets fewer, so that a newcomer finds room.",
    ),
    (
        "max_client_bytes_per_day",
        "How much one client may add to the database in a day (UTC), before it is refused as `busy`. A bond\ntakes its draft, 1,500 bytes, and 400 for each member. Without the setting there is no quota. | 100000000",
    ),
    ("max_attempts", "How many attempts run at once."),
];

impl CoordinatorConfig {
    /// What the command `init` writes. It has a daily quota, which a program that builds on the
    /// default has not asked for.
    #[doc(hidden)]
    pub fn for_init() -> Self {
        Self {
            max_client_bytes_per_day: Some(100_000_000),
            ..Self::default()
        }
    }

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
        if let Some(wait) = config.roll_call_after {
            check_duration(path, "roll_call_after", wait, 365 * 86_400)?;
        }
        if config.max_client_bytes_per_day == Some(0) {
            return Err(FileError::invalid(path, EMPTY_QUOTA));
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<CoordinatorConfig, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("coordinator.toml");
        std::fs::write(&path, text).unwrap();
        CoordinatorConfig::read(&path).map_err(|error| error.to_string())
    }

    #[test]
    fn init_writes_a_roll_call_and_a_quota_and_a_file_without_them_has_neither() {
        let written = read(&CoordinatorConfig::for_init().render()).unwrap();
        assert_eq!(written.roll_call_after, Some(Duration::from_secs(600)));
        assert_eq!(written.max_client_bytes_per_day, Some(100_000_000));
        assert!(!written.http.allow_anonymous);

        assert_eq!(CoordinatorConfig::default().max_client_bytes_per_day, None);

        let bare = read("format = 1").unwrap();
        assert_eq!(bare.roll_call_after, None);
        assert_eq!(bare.max_client_bytes_per_day, None);
        let again = read(&bare.render()).unwrap();
        assert_eq!(again.roll_call_after, None);
        assert_eq!(again.max_client_bytes_per_day, None);
    }

    #[test]
    fn the_settings_for_strangers_need_tokens_and_are_read_back() {
        let mut config = CoordinatorConfig::default();
        config.http.allow_anonymous = true;
        let error = read(&config.render()).unwrap_err();
        assert!(error.contains("needs a token_file; set one"), "{error}");

        config.http.token_file = Some("/etc/tokens".into());
        config.http.trusted_proxies = vec![Ipv4Addr::LOCALHOST.into()];
        assert_eq!(read(&config.render()).unwrap().http, config.http);
    }

    #[test]
    fn a_roll_call_time_or_a_quota_of_zero_is_refused_by_name() {
        for (field, value) in [
            ("roll_call_after", "'0s'"),
            ("max_client_bytes_per_day", "0"),
        ] {
            let error = read(&format!("format = 1\n{field} = {value}")).unwrap_err();
            assert!(error.contains(field), "{error}");
        }
    }
}
