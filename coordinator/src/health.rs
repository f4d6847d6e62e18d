//! What a running coordinator answers to `status`, and where it is asked.

use std::collections::BTreeMap;
use std::path::PathBuf;

use covenant_config::CoordinatorConfig;
use covenant_protocol::Height;
use covenant_protocol::api::MemberStatus;
use serde::{Deserialize, Serialize};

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

/// The path whose lock a running coordinator holds, and beside which it listens for `status`.
///
/// The first release described itself in a file of this name. The name stays, so that the two
/// releases cannot run in one folder at once.
pub(crate) fn file(config: &CoordinatorConfig) -> PathBuf {
    config.chain_index.with_extension("health")
}
