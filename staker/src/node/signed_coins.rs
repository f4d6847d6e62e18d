//! Asking a node which coins a signed transaction spends, since a signer may drop or misstate them.

use bitcoin::{OutPoint, TxOut};
use covenant_chain::{ChainError, Node};

use crate::Signed;
use crate::rules::status::spent_by;

/// An input takes at least 41 vB, and no node relays more than 100,000 vB.
const MAX_COINS: usize = 2_500;

impl Signed {
    /// Fills in the coins that the inputs spend, as `node` knows them. A coin that a block has
    /// spent stays as the signer gave it.
    #[doc(hidden)]
    pub async fn restore(mut self, node: &Node) -> Result<Self, ChainError> {
        let outpoints: Vec<_> = spent_by(self.transaction()).take(MAX_COINS).collect();
        for (index, outpoint) in outpoints.into_iter().enumerate() {
            if let Some(coin) = look_up(outpoint, node).await? {
                self.set_spent(index, coin);
            }
        }
        Ok(self)
    }
}

/// The coin at `outpoint`, also if it is unconfirmed, or if the mempool spends it.
pub(crate) async fn look_up(outpoint: OutPoint, node: &Node) -> Result<Option<TxOut>, ChainError> {
    if let Some(confirmed) = node.utxo(outpoint, false).await? {
        return Ok(Some(confirmed.output));
    }
    if let Some((parent, _)) = node.mempool_transaction(outpoint.txid).await? {
        return Ok(parent.output.get(outpoint.vout as usize).cloned());
    }
    // A block may have taken the parent between the two questions.
    let just_confirmed = node.utxo(outpoint, false).await?;
    Ok(just_confirmed.map(|utxo| utxo.output))
}
