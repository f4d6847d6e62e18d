//! What an operator does beside running the coordinator: `init` and `status`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use bitcoin::Address;
use covenant_config::{Card, CoordinatorConfig, NodeFolder, read_committee, read_seed};
use covenant_protocol::{CommitteeId, CoordinatorEntry, TransportKey};
use covenant_store::{Database, is_in_use};
use covenant_transport::NodeKey;
use serde::Serialize;

use crate::store::{SCHEMA, Store};
use crate::{CoordinatorError, Counts};

/// Lays out a coordinator in `dir` that signers will dial at `address`. Returns the card and the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(
    dir: &Path,
    address: &str,
    config: &CoordinatorConfig,
    keep_key: bool,
) -> Result<(Card, PathBuf), CoordinatorError> {
    let mut entry = CoordinatorEntry { address: address.to_owned(), transport_key: TransportKey([0; 32]) };
    entry.check()?;
    let folder = NodeFolder::create(dir, keep_key)?;
    entry.transport_key = NodeKey::new(folder.seed()).public();
    let card = Card::Coordinator(entry);
    let path = folder.write(&card, "coordinator.toml", &config.render())?;
    Database::create(&CoordinatorConfig::read(&path)?.database, SCHEMA).await?;
    Ok((card, path))
}

/// A coordinator as its files show it.
#[derive(Debug, Serialize)]
pub struct Status {
    /// Its committee.
    pub committee: CommitteeId,
    /// Whether it runs.
    pub running: bool,
    /// Where this machine reaches its HTTP API.
    pub url: String,
    /// The wallet that pays for challenges.
    pub fee_address: Address,
    /// What challenges have cost in the last 24 hours.
    pub spent_today_sat: u64,
    /// Its requests.
    pub bonds: Counts,
}

/// Reads a coordinator's state, whether or not it runs.
pub async fn status(config: &CoordinatorConfig) -> Result<Status, CoordinatorError> {
    let (committee, seed) = (read_committee(&config.committee)?, read_seed(&config.seed)?);
    let (running, store) = (is_in_use(&config.database), Store(Database::visit(&config.database).await?));
    let mut local = config.http_listen;
    match local {
        _ if !local.ip().is_unspecified() => {}
        SocketAddr::V4(_) => local.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => local.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    let status = Status {
        committee: committee.id(),
        running,
        url: format!("http://{local}"),
        fee_address: seed.identity().public().wallet_address(committee.terms().network),
        spent_today_sat: store.spent_today().await?.to_sat(),
        bonds: store.counts().await?,
    };
    store.0.close().await;
    Ok(status)
}
