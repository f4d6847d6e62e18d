//! What an operator does beside running the coordinator.

use std::path::{Path, PathBuf};

use bitcoin::Address;
use covenant_config::{
    Card, CoordinatorConfig, Location, NodeFolder, read_committee, read_public_key, read_seed,
};
use covenant_protocol::{Committee, CommitteeId, CoordinatorEntry, NodeSeed, TransportKey};
use covenant_store::{Database, Lock, Restored, StoreError, Unfinished, is_in_use};
use covenant_transport::NodeKey;
use serde::Serialize;

use crate::store::{Backend, SCHEMA, Store, copy};
use crate::{CoordinatorError, Counts, Health, health};

/// Lays out a coordinator in `dir` that signers will dial at `address`, and stakers at `url`. Returns the card and
/// the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(
    dir: &Path,
    address: &str,
    url: Option<String>,
    config: &CoordinatorConfig,
    keep_key: bool,
) -> Result<(Card, PathBuf), CoordinatorError> {
    let mut entry = CoordinatorEntry {
        address: address.to_owned(),
        transport_key: TransportKey([0; 32]),
        url,
    };
    entry.check()?;
    let folder = NodeFolder::create(dir, keep_key)?;
    entry.transport_key = NodeKey::new(folder.seed()).public();
    let card = Card::Coordinator(entry);
    let path = folder.write(&card, "coordinator.toml", &config.render())?;
    if let Location::File(file) = CoordinatorConfig::read(&path)?.database {
        Database::create(&file, SCHEMA).await?;
    }
    Ok((card, path))
}

/// This coordinator in the committee file. Of several on one seed, it is the one at its card's address.
pub(crate) fn listing(
    config: &CoordinatorConfig,
    committee: &Committee,
    seed: &NodeSeed,
) -> Result<(CoordinatorEntry, NodeKey), CoordinatorError> {
    let mut entries = committee.coordinators().to_vec();
    if let Ok(Card::Coordinator(card)) = Card::read(&config.seed.with_file_name("card.toml")) {
        entries.sort_by_key(|entry| entry.address != card.address);
    }
    let listed = entries.into_iter().find_map(|entry| {
        NodeKey::listed(seed, |key| key == entry.transport_key).map(|key| (entry, key))
    });
    listed.ok_or_else(|| CoordinatorError::NotListed(NodeKey::new(seed).public()))
}

/// The card with the transport key that follows the one in the committee file. Nothing is changed.
pub fn next_card(config: &CoordinatorConfig) -> Result<Card, CoordinatorError> {
    let seed = read_seed(&config.seed)?;
    let (entry, key) = listing(config, &read_committee(&config.committee)?, &seed)?;
    let transport_key = key
        .successor(&seed)
        .ok_or(CoordinatorError::NoMoreKeys)?
        .public();
    Ok(Card::Coordinator(CoordinatorEntry {
        transport_key,
        ..entry
    }))
}

/// A coordinator as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its committee.
    pub committee: CommitteeId,
    /// Whether it runs.
    pub running: bool,
    /// Where this machine reaches its HTTP API.
    pub url: String,
    /// The wallet that pays for challenges.
    pub fee_address: Address,
    /// What challenges have cost in the last 24 hours, if the database answers.
    pub spent_today_sat: Option<u64>,
    /// Its requests, likewise.
    pub bonds: Option<Counts>,
    /// What it knows, if it runs.
    #[serde(flatten)]
    pub health: Health,
}

/// Whether the coordinator runs on this machine.
pub fn is_running(config: &CoordinatorConfig) -> bool {
    is_in_use(&health::file(config))
}

/// Reads a coordinator's state, whether or not it runs.
pub async fn status(config: &CoordinatorConfig) -> Result<Status, CoordinatorError> {
    let committee = read_committee(&config.committee)?;
    let running = is_running(config);
    let mut health = health::read(config).filter(|_| running).unwrap_or_default();
    let stored = async {
        let store = Store::new(Backend::visit(&config.database, committee.id()).await?);
        let read = (store.spent_today().await?.to_sat(), store.counts().await?);
        store.backend.close().await;
        Ok::<_, StoreError>(read)
    };
    let (spent_today_sat, bonds) = match stored.await {
        Ok(read) => Some(read).unzip(),
        Err(error) if !running => return Err(error.into()),
        Err(error) => {
            health
                .problems
                .insert(crate::sharing::DUTY.to_owned(), error.to_string());
            (None, None)
        }
    };
    Ok(Status {
        committee: committee.id(),
        running,
        url: covenant_service::local_url(config.http_listen, &config.http),
        fee_address: read_public_key(&config.seed)?.wallet_address(committee.terms().network),
        spent_today_sat,
        bonds,
        health,
    })
}

async fn transfer(from: Backend, to: Backend) -> Result<u64, StoreError> {
    let copied = copy(&from, &to).await;
    tokio::join!(from.close(), to.close());
    copied
}

/// Writes the store, of either kind and in use or not, to the new SQLite file `out`.
pub async fn backup(config: &CoordinatorConfig, out: &Path) -> Result<(), CoordinatorError> {
    if let Location::File(path) = &config.database {
        return Ok(covenant_store::backup(path, out).await?);
    }
    let id = read_committee(&config.committee)?.id();
    let file = Unfinished::new(out)?;
    transfer(
        Backend::open(&config.database, id).await?,
        Backend::Sqlite(file.open(SCHEMA, id.to_string()).await?),
    )
    .await?;
    Ok(file.finish()?)
}

/// Puts a backup in the place of a SQLite store, and returns where that went; or into an empty PostgreSQL one.
pub async fn restore(
    config: &CoordinatorConfig,
    backup: &Path,
) -> Result<Option<PathBuf>, CoordinatorError> {
    let id = read_committee(&config.committee)?.id();
    let _idle = Lock::take(&health::file(config))?;
    if let Location::File(path) = &config.database {
        return Ok(Restored::read(backup, path, SCHEMA, id)
            .await?
            .install()
            .await?);
    }
    let restored = Restored::read(backup, &config.chain_index, SCHEMA, id).await?;
    transfer(
        Backend::Sqlite(restored.database),
        Backend::open(&config.database, id).await?,
    )
    .await?;
    Ok(None)
}

/// Copies the store of a stopped coordinator into the empty database `to`. Returns the number of requests.
pub async fn migrate(config: &CoordinatorConfig, to: &Location) -> Result<u64, CoordinatorError> {
    let id = read_committee(&config.committee)?.id();
    Ok(transfer(
        Backend::open(&config.database, id).await?,
        Backend::open(to, id).await?,
    )
    .await?)
}
