//! Makes a validator's files, or restores its database from a backup.

use std::path::{Path, PathBuf};

use covenant_config::kit::KeySetup;
use covenant_config::{create_private_dir, read_public_key};
use covenant_protocol::IdentityKey;
use covenant_store::{Database, Restored};

use super::finality_nodes::FinalityNodes;
use super::log::{SCHEMA, mark_restored, owner};
use crate::comet::Comet;
use crate::{GadgetError, ValidatorConfig, read_consumer};

/// Lays out a validator in `dir`, with `key` or a new one. Returns the config's path.
///
/// Existing keys are an error, unless `keep_key` asks to use them and make only what is missing.
/// With a new database, the validator votes only once every finality node has shown its votes.
pub async fn init(
    dir: &Path,
    config: &ValidatorConfig,
    key: Option<&IdentityKey>,
    keep_key: bool,
) -> Result<PathBuf, GadgetError> {
    init_with(dir, config, key, KeySetup::from_flags(keep_key, false)).await
}

/// Does what [`init`] does, and can also write the key and the seed under a passphrase.
#[doc(hidden)]
pub async fn init_with(
    dir: &Path,
    config: &ValidatorConfig,
    key: Option<&IdentityKey>,
    keys: KeySetup,
) -> Result<PathBuf, GadgetError> {
    create_private_dir(dir)?;
    // The URLs are checked before any key is made, so that a corrected command can run.
    let chain = read_consumer(&dir.join(&config.consumer))?.chain_id;
    Comet::new(&config.comet_rpc, &chain)?;
    FinalityNodes::new(&config.finality_nodes, &chain)?;

    let folder = keys.create_folder(dir)?;
    let path = folder.write_config("validator.toml", &config.render())?;
    let config = ValidatorConfig::read(&path)?;
    keys.create_key(&config.key, key)?;
    Database::create(&config.database, SCHEMA).await?;
    Ok(path)
}

/// Puts a backup in the database's place. Returns where the old database went, if there was one.
///
/// The validator then votes only once every finality node has shown its published votes.
pub async fn restore(
    config: &ValidatorConfig,
    backup: &Path,
) -> Result<Option<PathBuf>, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
    let owner = owner(&consumer, read_public_key(&config.key)?);
    let restored = Restored::read(backup, &config.database, SCHEMA, owner).await?;
    mark_restored(&restored.database).await?;
    Ok(restored.install().await?)
}
