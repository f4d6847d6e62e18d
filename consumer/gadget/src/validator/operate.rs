//! What an operator does beside running the validator: `init` and `status`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bitcoin::Address;
use covenant_config::{NodeFolder, create_key, create_private_dir, read_public_key};
use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Window};
use covenant_protocol::{Height, IdentityKey, PublicKey};
use covenant_store::{Database, Restored, is_in_use};
use serde::{Deserialize, Serialize};

use super::log::{Log, SCHEMA, owner};
use crate::comet::Comet;
use crate::{GadgetError, NodeClient, ValidatorConfig, notes, read_consumer};

/// Lays out a validator in `dir`, with `key` or a new one. Returns the config's path.
///
/// Existing keys are an error, unless `keep_key` asks to use them and make only what is missing.
pub async fn init(
    dir: &Path,
    config: &ValidatorConfig,
    key: Option<&IdentityKey>,
    keep_key: bool,
) -> Result<PathBuf, GadgetError> {
    create_private_dir(dir)?;
    Comet::new(
        &config.comet_rpc,
        &read_consumer(&dir.join(&config.consumer))?.chain_id,
    )?;
    config
        .finality_nodes
        .iter()
        .try_for_each(|node| NodeClient::new(node).map(drop))?;
    let path =
        NodeFolder::create(dir, keep_key)?.write_config("validator.toml", &config.render())?;
    let config = ValidatorConfig::read(&path)?;
    if !keep_key {
        create_key(&config.key, key)?;
    }
    let lost = !config.database.exists() && (keep_key || key.is_some());
    Database::create(&config.database, SCHEMA).await?;
    if lost {
        let db = Database::visit(&config.database).await?;
        notes::write(db.pool(), "restored", &true).await?;
        db.close().await;
    }
    Ok(path)
}

/// Puts a backup in the database's place. Returns where that went, if there was one. The validator then votes
/// only once every finality node has shown its published votes.
pub async fn restore(
    config: &ValidatorConfig,
    backup: &Path,
) -> Result<Option<PathBuf>, GadgetError> {
    let owner = owner(
        &read_consumer(&config.consumer)?,
        read_public_key(&config.key)?,
    );
    let restored = Restored::read(backup, &config.database, SCHEMA, owner).await?;
    notes::write(restored.database.pool(), "restored", &true).await?;
    Ok(restored.install().await?)
}

/// One window's root on Bitcoin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RootStatus {
    /// The window.
    pub window: Window,
    /// Its first height.
    pub first_height: ConsumerHeight,
    /// Its last.
    pub last_height: ConsumerHeight,
    /// The Bitcoin block that holds the root.
    pub posted_in: Option<Height>,
    /// Whether votes in the window count.
    pub confirmed: bool,
}

/// A validator as its files show it.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its key.
    pub validator: PublicKey,
    /// Its chain.
    pub chain_id: ChainId,
    /// Whether it runs.
    pub running: bool,
    /// The height of its last vote.
    pub voted_height: Option<ConsumerHeight>,
    /// The block of that vote.
    pub voted_block: Option<BlockHash>,
    /// The roots that it last needed.
    pub roots: Vec<RootStatus>,
    /// The wallet that pays for roots.
    pub fee_address: Address,
    /// What that held when the validator last looked.
    pub reserve_sat: u64,
    /// What is wrong, by duty.
    pub problems: BTreeMap<String, String>,
}

/// Reads a validator's state, whether or not it runs.
pub async fn status(config: &ValidatorConfig) -> Result<Status, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
    let running = is_in_use(&config.database);
    let log = Log {
        db: Database::visit(&config.database).await?,
        chain: consumer.chain_id.clone(),
    };
    let voted_height = log.last().await?;
    let (roots, reserve_sat) = notes::read(&log.db, "roots").await?.unwrap_or_default();
    let status = Status {
        validator: read_public_key(&config.key)?,
        fee_address: read_public_key(&config.seed)?.wallet_address(consumer.network),
        voted_block: log
            .votes(voted_height.unwrap_or_default(), 1)
            .await?
            .pop()
            .filter(|_| voted_height.is_some())
            .map(|vote| vote.block_hash),
        problems: notes::problems(&log.db, running).await?,
        chain_id: consumer.chain_id,
        running,
        voted_height,
        roots,
        reserve_sat,
    };
    log.db.close().await;
    Ok(status)
}
