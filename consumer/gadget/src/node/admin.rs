//! What an operator does before running the node: `init` and `restore`.

use std::path::{Path, PathBuf};

use covenant_config::kit::KeySetup;
use covenant_config::{FileError, create_private_dir, read_committee, read_json};
use covenant_finality::{Consumer, Proof};
use covenant_store::{Database, Restored};

use super::collector::Feed;
use super::setup::check_terms;
use crate::comet::Comet;
use crate::{
    FinalitySection, GadgetError, NodeClient, NodeConfig, Peer, WatchtowerSection, read_consumer,
};

/// One above a finality node's, so that both run on one machine as they are.
const WATCHTOWER_PORT: u16 = 7491;
/// A proof with 10,000 votes takes 16 MB.
const MAX_PROOF_BYTES: u64 = 64 * 1024 * 1024;

/// The default config of a finality node beside the CometBFT node at `comet_rpc`.
pub fn finality_config(comet_rpc: String) -> NodeConfig {
    let mut config = NodeConfig::default();
    config.finality = Some(FinalitySection {
        comet_rpc,
        ..FinalitySection::default()
    });
    config
}

/// The default config of a watchtower.
pub fn watchtower_config(coordinators: Vec<Peer>, timestamps_from: Option<Peer>) -> NodeConfig {
    let mut config = NodeConfig::default();
    config.http_listen.set_port(WATCHTOWER_PORT);
    config.watchtower = Some(WatchtowerSection {
        coordinators,
        timestamps_from,
        ..WatchtowerSection::default()
    });
    config
}

/// Reads a proof of finality from a file, and does not verify it.
pub fn read_proof(path: &Path) -> Result<Proof, FileError> {
    read_json(path, MAX_PROOF_BYTES)
}

/// Lays out a finality node or a watchtower in `dir`, and returns the config's path.
///
/// An existing seed is an error, unless `keep_key` asks to use it and make only what is missing.
pub async fn init(dir: &Path, config: &NodeConfig, keep_key: bool) -> Result<PathBuf, GadgetError> {
    init_with(dir, config, KeySetup::from_flags(keep_key, false)).await
}

/// Like [`init`], and can also put the new seed under a passphrase.
pub async fn init_with(
    dir: &Path,
    config: &NodeConfig,
    keys: KeySetup,
) -> Result<PathBuf, GadgetError> {
    create_private_dir(dir)?;
    // Everything is checked before the seed is made, so that a mistake leaves none behind.
    let consumer = read_consumer(&dir.join(&config.consumer))?;
    let mut committees = Vec::new();
    for path in &config.committees {
        committees.push(read_committee(&dir.join(path))?);
    }
    check_terms(config, &consumer, &committees)?;
    check_urls(config, &consumer)?;

    let name = format!("{}.toml", config.role());
    let path = keys
        .create_folder(dir)?
        .write_config(&name, &config.render())?;
    // A config that was there already has been kept, and decides where the rest goes.
    let config = NodeConfig::read(&path)?;
    create_private_dir(&config.packages)?;
    Database::create(&config.database, Feed::schema(&config)).await?;
    Ok(path)
}

fn check_urls(config: &NodeConfig, consumer: &Consumer) -> Result<(), GadgetError> {
    if let Some(section) = &config.finality {
        Comet::new(&section.comet_rpc, &consumer.chain_id)?;
    }
    for peer in &config.peers {
        NodeClient::new(peer)?;
    }
    if let Some(section) = &config.watchtower {
        for peer in section.coordinators.iter().chain(&section.timestamps_from) {
            NodeClient::new(peer)?;
        }
    }
    Ok(())
}

/// Puts a backup in the database's place. Returns the path to which the old database was moved, if
/// there was one.
pub async fn restore(config: &NodeConfig, backup: &Path) -> Result<Option<PathBuf>, GadgetError> {
    let owner = Feed::owner(&read_consumer(&config.consumer)?);
    let restored = Restored::read(backup, &config.database, Feed::schema(config), owner).await?;
    // The items after the backup are lost and their numbers will be given out again, so peers must
    // see another feed.
    Feed::forget_id(&restored.database).await?;
    Ok(restored.install().await?)
}
