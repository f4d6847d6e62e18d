//! Finding the coins at a bond's addresses.

use bitcoin::OutPoint;
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, Contract, Height, Stage};

use crate::rules::withdrawal::StageCoin;
use crate::{BondCoin, StakerError};

/// Finds every confirmed coin at the bond's addresses, however it came there, which takes minutes
/// on mainnet. With `only` it looks for just the stake in that output, which takes no time.
pub async fn find_coins(
    bond: &Bond,
    node: &Node,
    only: Option<Stage>,
) -> Result<Vec<BondCoin>, StakerError> {
    let contract = bond.contract();
    let Some(stage) = only else {
        return Ok(scan(contract, node).await?);
    };
    let mut coins = Vec::new();
    for coin in StageCoin::expected(contract, stage) {
        if let Some(height) = confirmed_at(node, coin.outpoint).await? {
            coins.push(coin.confirmed_at(contract, height));
        }
    }
    Ok(coins)
}

async fn scan(contract: &Contract, node: &Node) -> Result<Vec<BondCoin>, ChainError> {
    let stages = contract.stages();
    let scripts: Vec<_> = stages
        .iter()
        .map(|&stage| contract.address(stage).script_pubkey())
        .collect();
    let mut coins = Vec::new();
    for found in node.scan(&scripts).await? {
        let Some(index) = scripts
            .iter()
            .position(|script| *script == found.output.script_pubkey)
        else {
            continue;
        };
        let coin = StageCoin {
            stage: stages[index],
            outpoint: found.outpoint,
            value: found.output.value,
        };
        coins.push(coin.confirmed_at(contract, found.height));
    }
    Ok(coins)
}

/// The height of the block that holds `coin`, unless a block has spent it. The mempool is ignored.
pub(crate) async fn confirmed_at(
    node: &Node,
    coin: OutPoint,
) -> Result<Option<Height>, ChainError> {
    let utxo = node.utxo(coin, false).await?;
    Ok(utxo.and_then(|utxo| utxo.height))
}

/// Whether a block holds `coin`, and no block has spent it. The mempool is ignored.
pub(crate) async fn is_in_utxo_set(node: &Node, coin: OutPoint) -> Result<bool, ChainError> {
    Ok(node.utxo(coin, false).await?.is_some())
}
