//! The file in which a running coordinator describes itself for `status`.
//!
//! It is a file, and not a row, so that it can say that the database is down.

use std::collections::BTreeMap;
use std::path::PathBuf;

use covenant_config::{Access, CoordinatorConfig, FileError, read_bytes, replace_file};
use covenant_protocol::Height;
use covenant_protocol::api::MemberStatus;
use serde::{Deserialize, Serialize};

const MAX_FILE_BYTES: u64 = 2 * 1024 * 1024;

/// A running coordinator's view of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// Whether it is the one that runs attempts and spends the fee wallet.
    pub leading: bool,
    /// Who is connected or suspended.
    pub members: Vec<MemberStatus>,
    /// Its node's height, unless that is down or behind.
    pub height: Option<Height>,
    /// The fee wallet's confirmed coins.
    pub reserve_sat: Option<u64>,
    /// What is wrong and what to do, by label.
    pub problems: BTreeMap<String, String>,
}

/// Where the file is. A running coordinator holds its lock.
pub(crate) fn file(config: &CoordinatorConfig) -> PathBuf {
    config.chain_index.with_extension("health")
}

/// What the file says, if it is there and can be read.
pub(crate) fn read(config: &CoordinatorConfig) -> Option<Health> {
    let bytes = read_bytes(&file(config), MAX_FILE_BYTES).ok()?;
    serde_json::from_slice(&bytes).ok()
}

/// Replaces the file. It blocks until the disk has it.
pub(crate) fn write(config: &CoordinatorConfig, health: &Health) -> Result<(), FileError> {
    let json = serde_json::json!(health).to_string();
    replace_file(&file(config), json.as_bytes(), Access::Private)
}
