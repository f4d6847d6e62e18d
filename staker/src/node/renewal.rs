//! Asking a node whether a renewal waits in its mempool.

use bitcoin::{OutPoint, Txid};
use covenant_chain::{ChainError, Node};

use crate::rules::renewal::is_renewal;

/// The transaction in the mempool that spends `coin`, if that is a renewal.
pub async fn waiting_renewal(node: &Node, coin: OutPoint) -> Result<Option<Txid>, ChainError> {
    let Some(txid) = node.spender(coin).await? else {
        return Ok(None);
    };
    let Some((tx, _fee)) = node.mempool_transaction(txid).await? else {
        return Ok(None);
    };
    Ok(is_renewal(&tx).then_some(txid))
}
