//! Finding out where a node shows a transaction that it has just been handed.

use bitcoin::{OutPoint, Transaction};
use covenant_chain::{ChainError, Node};
use covenant_protocol::Height;
use serde::Serialize;

use super::coins::is_in_utxo_set;

/// The outputs that are looked for in the UTXO set, at one call each.
const MAX_OUTPUTS: usize = 100;

/// A node refuses a transaction whose coins an older block has spent, so one that it has just taken
/// can only be in the newest few.
const NEWEST_BLOCKS: u32 = 3;

/// Where a node shows a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sighting {
    /// It waits for a block.
    InMempool,
    /// A block holds it.
    InBlock,
    /// In neither place. A node with `-privatebroadcast` does not add its own transactions to its
    /// mempool, and any node may have dropped one for a rival.
    NotShown,
}

impl Sighting {
    /// What to tell a person after "Handed … to the node", in place of "Sent".
    pub const NOT_SHOWN: &str = "The node shows it neither in its mempool nor in a block. With -privatebroadcast that is normal, until a peer relays it back.";

    /// Whether the transaction may be called sent.
    pub fn is_shown(self) -> bool {
        self != Self::NotShown
    }
}

/// Looks for `tx`, which `node` has just accepted. Only the transaction's own txid counts as proof:
/// a rival could have spent its coins.
pub async fn sighting(tx: &Transaction, node: &Node) -> Result<Sighting, ChainError> {
    let txid = tx.compute_txid();
    // The mempool comes first, so that a block between two questions cannot hide the transaction.
    if node.in_mempool(txid).await? {
        return Ok(Sighting::InMempool);
    }
    for vout in (0..).take(tx.output.len().min(MAX_OUTPUTS)) {
        if is_in_utxo_set(node, OutPoint::new(txid, vout)).await? {
            return Ok(Sighting::InBlock);
        }
    }
    if let Some(input) = tx.input.first()
        && is_in_utxo_set(node, input.previous_output).await?
    {
        return Ok(Sighting::NotShown);
    }
    // The outputs can be spent as soon as they are made, and a slash's burn never enters the set.
    let tip = node.info().await?.tip.height;
    for height in (tip.minus(NEWEST_BLOCKS - 1).0..=tip.0).rev() {
        let block = node.block(Height(height)).await?;
        if block.txdata.iter().any(|held| held.compute_txid() == txid) {
            return Ok(Sighting::InBlock);
        }
    }
    Ok(Sighting::NotShown)
}
