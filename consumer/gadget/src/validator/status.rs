//! What `validator status` shows, read from the validator's files.

use std::collections::BTreeMap;

use bitcoin::Address;
use covenant_config::read_public_key;
use covenant_finality::{BlockHash, ChainId, ConsumerHeight, Window};
use covenant_protocol::{Height, PublicKey};
use covenant_store::{Database, StoreError, is_in_use};
use serde::{Deserialize, Serialize};

use super::log::Log;
use crate::{GadgetError, ValidatorConfig, notes, read_consumer};

/// One window's root on Bitcoin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RootStatus {
    /// The window.
    pub window: Window,
    /// Its first height.
    pub first_height: ConsumerHeight,
    /// Its last height.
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
    /// Whether the validator is running.
    pub running: bool,
    /// The height of its last vote.
    pub voted_height: Option<ConsumerHeight>,
    /// The block of that vote.
    pub voted_block: Option<BlockHash>,
    /// The roots that it last needed.
    pub roots: Vec<RootStatus>,
    /// The wallet that pays for roots.
    pub fee_address: Address,
    /// The fee wallet's balance when the validator last looked.
    pub reserve_sat: u64,
    /// What is wrong, by duty.
    pub problems: BTreeMap<String, String>,
}

/// The roots and the fee wallet's balance in satoshis, as a running validator leaves them for
/// [`status`]. It is stored as a JSON pair.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RootsNote(pub(super) Vec<RootStatus>, pub(super) u64);

impl RootsNote {
    const NAME: &str = "roots";

    async fn read(db: &Database) -> Result<Self, StoreError> {
        Ok(notes::read(db, Self::NAME).await?.unwrap_or_default())
    }

    pub(super) async fn write(&self, db: &Database) -> Result<(), StoreError> {
        notes::write(db.pool(), Self::NAME, self).await
    }
}

/// Reads a validator's state, whether or not it runs.
pub async fn status(config: &ValidatorConfig) -> Result<Status, GadgetError> {
    let consumer = read_consumer(&config.consumer)?;
    let running = is_in_use(&config.database);
    let log = Log::visit(&config.database, &consumer).await?;
    let voted_height = log.last_height().await?;
    let voted_block = match voted_height {
        Some(height) => log.block_at(height).await?,
        None => None,
    };
    let RootsNote(roots, reserve_sat) = RootsNote::read(log.database()).await?;
    let status = Status {
        validator: read_public_key(&config.key)?,
        chain_id: consumer.chain_id,
        running,
        voted_height,
        voted_block,
        roots,
        fee_address: read_public_key(&config.seed)?.wallet_address(consumer.network),
        reserve_sat,
        problems: notes::problems(log.database(), running).await?,
    };
    log.database().close().await;
    Ok(status)
}
