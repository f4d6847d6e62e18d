//! Holding a verified package to its deadline, by the node's present tip.

use std::time::{SystemTime, UNIX_EPOCH};

use bitcoin::Network;
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Contract, Height, Stage, VerifiedPackage};
use serde::Deserialize;
use serde_json::json;

use super::coins::{confirmed_at, is_in_utxo_set};
use crate::StakerError;
use crate::rules::deadline::Deadline;
use crate::rules::outlook;
use crate::rules::status::spent_by;

/// What the UTXO set and the mempool show of a bond's funding. No block is read for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FundingPlace {
    /// It is in no block: it waits in the mempool, or has not been sent.
    Unmined,
    /// This block holds it.
    Mined(Height),
    /// Neither the bond nor the funding's coins are there, so that only old blocks can tell.
    Untold,
}

pub(crate) async fn locate_funding(
    contract: &Contract,
    node: &Node,
) -> Result<FundingPlace, ChainError> {
    let bond = contract.outpoint(Stage::Bond);
    if let Some(height) = confirmed_at(node, bond).await? {
        return Ok(FundingPlace::Mined(height));
    }
    for coin in spent_by(contract.funding()) {
        // No block holds a transaction whose parent is in none.
        if node.in_mempool(coin.txid).await? || is_in_utxo_set(node, coin).await? {
            return Ok(FundingPlace::Unmined);
        }
    }
    Ok(FundingPlace::Untold)
}

/// Refuses to send a funding that can no longer be in time, however long ago `package` was verified.
pub(crate) async fn check_at_tip(
    package: &VerifiedPackage,
    node: &Node,
) -> Result<(), StakerError> {
    let Some(deadline) = Deadline::of_verified(package) else {
        return Ok(());
    };
    let tip = node.info().await?.tip.height;
    deadline.check_funding(tip)?;
    // A node that lacks blocks would relay the funding once it has caught up, which is too late.
    let likely = likely_tip(node).await?;
    if deadline.has_passed(likely) {
        return Err(ChainError::Behind(tip, likely).into());
    }
    Ok(())
}

/// Where the chain probably is, which is further than the node's tip if the node is behind.
pub(crate) async fn likely_tip(node: &Node) -> Result<Height, ChainError> {
    let progress: Progress = node.call("getblockchaininfo", json!([])).await?;
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let now = now.unwrap_or_default().as_secs();
    // On regtest a block comes whenever someone asks for one.
    let tip_time = progress.time.filter(|_| node.network() != Network::Regtest);
    let tip_age = tip_time.map(|time| now.saturating_sub(time));
    Ok(outlook::likely_tip(
        progress.blocks,
        progress.headers,
        tip_age,
    ))
}

/// How far a node has come.
#[derive(Deserialize)]
struct Progress {
    blocks: Height,
    headers: Height,
    /// The time of the last block, in seconds since 1970.
    time: Option<u64>,
}
