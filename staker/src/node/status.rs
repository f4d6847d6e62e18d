//! Asking a node where a bond's coins are. It needs no `txindex`.

use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, Contract, Height, Stage};

use super::coins::{confirmed_at, is_in_utxo_set};
use crate::rules::error::CoinsError;
use crate::rules::status::{EndingSearch, Observation, spent_by};
use crate::rules::withdrawal::StageCoin;
use crate::{StakerError, Status};

/// Looks the bond up. For one that has ended, blocks are read back from the tip to its last
/// transaction, but not below `floor`; `progress` gets each height.
pub async fn status(
    bond: &Bond,
    node: &Node,
    floor: Height,
    progress: impl FnMut(Height),
) -> Result<Status, StakerError> {
    let contract = bond.contract();
    loop {
        let tip = node.info().await?.tip;
        let live = observe_coins(contract, node).await?;
        // That took several calls, and a block between them could give an answer that was never
        // true.
        if node.info().await?.tip != tip {
            continue;
        }
        let observation = match live {
            Some(observation) => observation,
            None => observe_blocks(contract, node, floor, tip.height, progress).await?,
        };
        return Ok(Status::read(contract, tip.height, observation));
    }
}

/// What the UTXO set and the mempool show. `None` if neither the stake nor its funding's coins are
/// there.
async fn observe_coins(
    contract: &Contract,
    node: &Node,
) -> Result<Option<Observation>, ChainError> {
    for &stage in contract.stages() {
        for coin in StageCoin::expected(contract, stage) {
            if let Some(confirmed_at) = confirmed_at(node, coin.outpoint).await? {
                let spender = node.spender(coin.outpoint).await?;
                return Ok(Some(Observation::Held {
                    coin,
                    confirmed_at,
                    spender,
                }));
            }
        }
    }
    if node.in_mempool(contract.outpoint(Stage::Bond).txid).await? {
        return Ok(Some(Observation::FundingInMempool));
    }
    let mut spenders = Vec::new();
    for coin in spent_by(contract.funding()) {
        let exists = is_in_utxo_set(node, coin).await? || node.in_mempool(coin.txid).await?;
        if !exists {
            return Ok(None);
        }
        spenders.extend(node.spender(coin).await?);
    }
    Ok(Some(Observation::NotFunded { spenders }))
}

/// Reads blocks from `tip` back to `floor`, until one shows how the bond ended.
async fn observe_blocks(
    contract: &Contract,
    node: &Node,
    floor: Height,
    tip: Height,
    mut progress: impl FnMut(Height),
) -> Result<Observation, StakerError> {
    let search = EndingSearch::new(contract);
    for height in (floor.0..=tip.0).rev().map(Height) {
        progress(height);
        let block = node.block(height).await?;
        if let Some(ending) = search.find_in(&block.txdata) {
            return Ok(Observation::Ended { ending, height });
        }
    }
    if floor > Height(0) {
        return Err(CoinsError::EndedBelow(floor).into());
    }
    // The funding's coins have never been on this chain.
    Ok(Observation::NotFunded {
        spenders: Vec::new(),
    })
}
