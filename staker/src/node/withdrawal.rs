//! What a withdrawal asks of the node and of a wallet.

use bitcoin::{Address, OutPoint};
use covenant_chain::{ChainError, Node};
use covenant_protocol::Contract;

use crate::CoreWallet;
use crate::rules::waiting_spend::WaitingSpend;

/// The transactions in the mempool that spend any of `coins`, apart from the pre-signed ones.
pub(crate) async fn waiting_spends(
    contract: &Contract,
    coins: Vec<OutPoint>,
    node: &Node,
) -> Result<Vec<WaitingSpend>, ChainError> {
    let mut found: Vec<WaitingSpend> = Vec::new();
    for coin in coins {
        if found.iter().any(|spend| spend.spends(coin)) {
            continue;
        }
        if let Some(txid) = node.spender(coin).await?
            && contract.kind_of(txid).is_none()
            && let Some((tx, fee)) = node.mempool_transaction(txid).await?
            && let Some(descendants) = node.descendants(txid).await?
        {
            found.push(WaitingSpend {
                tx,
                fee,
                descendants: descendants.count,
                descendant_fee: descendants.fee,
            });
        }
    }
    Ok(found)
}

impl CoreWallet {
    /// A fresh address for a withdrawal.
    pub(crate) async fn withdrawal_address(&self) -> Result<Address, ChainError> {
        let text = self.new_address("covenant withdrawal").await?;
        text.parse::<Address<_>>()
            .and_then(|address| address.require_network(self.rpc.network()))
            .map_err(|error| ChainError::Garbled("getnewaddress", error.to_string()))
    }
}
