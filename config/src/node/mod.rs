//! The configs of the two daemons, and the folder that `init` lays out for one.

mod bitcoin;
mod coordinator;
mod http;
mod location;
mod signer;

use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_protocol::NodeSeed;

pub use self::bitcoin::{BitcoinConfig, CarrierChoice};
pub use self::coordinator::CoordinatorConfig;
pub use self::http::HttpConfig;
pub use self::location::Location;
pub use self::signer::SignerConfig;
use crate::key_file::create_seed;
use crate::read::parse_toml;
use crate::{
    Access, Card, FileError, create_file, create_private_dir, read_seed, read_text, replace_file,
};

const MAX_BYTES: u64 = 64 * 1024;
const SEED: &str = "seed";

const FILES: &[(&str, &str)] = &[
    ("format", "Paths are relative to this file."),
    ("committee", "The committee file."),
    ("seed", "The node's one secret. Back it up."),
    (
        "database",
        "What the node has done. It does not start without this.",
    ),
    (
        "chain_index",
        "Blocks read and records being posted. It is made again if it is lost.",
    ),
];

/// Reads a config that states `format = 1`.
pub fn read_config<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(path, &read_text(path, MAX_BYTES)?)
}

/// Makes `paths`, which are relative to the file `config`, independent of it.
pub fn resolve<'a>(config: &Path, paths: impl IntoIterator<Item = &'a mut PathBuf>) {
    for path in paths {
        *path = config.parent().unwrap_or(Path::new("")).join(&*path);
    }
}

/// Refuses a field outside its range.
pub fn check_range<T: PartialOrd + std::fmt::Debug>(
    path: &Path,
    field: &str,
    value: T,
    min: T,
    max: T,
) -> Result<(), FileError> {
    if value < min || value > max {
        return Err(FileError::invalid(
            path,
            format!("{field} must be from {min:?} to {max:?}"),
        ));
    }
    Ok(())
}

/// Refuses a time below 10 ms or above `max_secs`.
pub fn check_duration(
    path: &Path,
    field: &str,
    value: Duration,
    max_secs: u64,
) -> Result<(), FileError> {
    check_range(
        path,
        field,
        value,
        Duration::from_millis(10),
        Duration::from_secs(max_secs),
    )
}

/// A node's private folder while `init` fills it.
pub struct NodeFolder {
    path: PathBuf,
    seed: NodeSeed,
}

impl NodeFolder {
    /// Makes the folder and a new seed in it; or, with `keep_key`, takes the seed that is there.
    pub fn create(path: &Path, keep_key: bool) -> Result<Self, FileError> {
        let seed = if keep_key {
            read_seed(&path.join(SEED))?
        } else {
            create_private_dir(path)?;
            create_seed(&path.join(SEED))?
        };
        Ok(Self {
            path: path.to_owned(),
            seed,
        })
    }

    /// The node's seed.
    pub fn seed(&self) -> &NodeSeed {
        &self.seed
    }

    /// Writes `card.toml`, and the config `name` unless it is there. Returns the config's path.
    pub fn write(&self, card: &Card, name: &str, config: &str) -> Result<PathBuf, FileError> {
        replace_file(
            &self.path.join("card.toml"),
            card.render().as_bytes(),
            Access::Public,
        )?;
        self.write_config(name, config)
    }

    /// Writes the config `name` unless it is there, and returns its path.
    pub fn write_config(&self, name: &str, config: &str) -> Result<PathBuf, FileError> {
        let path = self.path.join(name);
        match create_file(&path, config.as_bytes(), Access::Private) {
            Ok(()) | Err(FileError::Exists(_)) => Ok(path),
            Err(error) => Err(error),
        }
    }
}
