//! Asking a node where a bond's coins are. It needs no index.

use bitcoin::OutPoint;
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, Contract, Height, Stage};

use super::coins::{confirmed_at, is_in_utxo_set};
use super::history::{History, LookupError};
use crate::cache::BlockCache;
use crate::rules::status::search::{Lack, Unanswered};
use crate::rules::status::{Observation, spent_by};
use crate::rules::withdrawal::StageCoin;
use crate::{StakerError, Status};

/// Looks the bond up. For one that has ended, its last transaction is looked for with the node's
/// indexes, or else by reading blocks, but none below `floor`; `progress` gets each height.
pub async fn status(
    bond: &Bond,
    node: &Node,
    floor: Height,
    progress: impl FnMut(Height),
) -> Result<Status, StakerError> {
    let history = History::new(node, BlockCache::none());
    match history.look_up(bond, floor, progress).await {
        // Callers of this function know a pruned node by this variant.
        Err(LookupError::Unanswered(Unanswered::Lacking(Lack::Pruned(height)))) => {
            Err(ChainError::Pruned(height).into())
        }
        outcome => Ok(outcome?),
    }
}

/// What the UTXO set and the mempool show of a bond.
pub(super) enum Present {
    /// They show enough for a status.
    Known(Observation),
    /// They have neither the stake nor these coins of its funding.
    Gone(Vec<OutPoint>),
}

pub(super) async fn observe_coins(contract: &Contract, node: &Node) -> Result<Present, ChainError> {
    for &stage in contract.stages() {
        for coin in StageCoin::expected(contract, stage) {
            if let Some(confirmed_at) = confirmed_at(node, coin.outpoint).await? {
                let spender = node.spender(coin.outpoint).await?;
                return Ok(Present::Known(Observation::Held {
                    coin,
                    confirmed_at,
                    spender,
                }));
            }
        }
    }
    if node.in_mempool(contract.outpoint(Stage::Bond).txid).await? {
        return Ok(Present::Known(Observation::FundingInMempool));
    }
    let mut spenders = Vec::new();
    let mut gone = Vec::new();
    for coin in spent_by(contract.funding()) {
        if is_in_utxo_set(node, coin).await? || node.in_mempool(coin.txid).await? {
            spenders.extend(node.spender(coin).await?);
        } else {
            gone.push(coin);
        }
    }
    Ok(if gone.is_empty() {
        Present::Known(Observation::NotFunded { spenders })
    } else {
        Present::Gone(gone)
    })
}
