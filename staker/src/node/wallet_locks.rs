//! Locking and unlocking coins in a wallet of Bitcoin Core.

use bitcoin::{OutPoint, Txid};
use covenant_chain::{ChainError, RpcFailure};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::core_wallet::outpoint_json;
use crate::rules::status::spent_by;
use crate::{CoreWallet, Draft};

/// A coin as the wallet lists it.
#[derive(Deserialize)]
pub(super) struct Listed {
    txid: Txid,
    vout: u32,
}

impl Listed {
    pub(super) fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }
}

/// The three things that `lockunspent` does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    /// This is refused if a coin is locked already.
    LockInMemory,
    /// This is not.
    LockOnDisk,
    Unlock,
}

impl CoreWallet {
    /// Locks the draft's coins, so that the wallet does not spend them elsewhere even after a
    /// restart. With `reserve` false, it unlocks them.
    pub async fn reserve(&self, draft: &Draft, reserve: bool) -> Result<(), ChainError> {
        let change = if reserve {
            Change::LockOnDisk
        } else {
            Change::Unlock
        };
        // Core refuses a whole list for one coin, so each has a call of its own.
        for coin in spent_by(draft.transaction()) {
            self.change_locks(&[coin], change).await?;
        }
        Ok(())
    }

    /// Locks all of `coins` until the node restarts. If one is locked already or spent, this locks
    /// none and returns false. Of two callers who want one coin, therefore, only one gets it.
    pub(crate) async fn try_lock(&self, coins: &[OutPoint]) -> Result<bool, ChainError> {
        self.change_locks(coins, Change::LockInMemory).await
    }

    /// Unlocks `coin` for good, and returns whether it was locked.
    pub(crate) async fn unlock(&self, coin: OutPoint) -> Result<bool, ChainError> {
        if !self.change_locks(&[coin], Change::Unlock).await? {
            return Ok(false);
        }
        // If a lock began in memory, Core can overlook the copy that it wrote to disk later, and
        // that comes back when the wallet is loaded. Removing a lock that began on disk erases it.
        self.change_locks(&[coin], Change::LockOnDisk).await?;
        self.change_locks(&[coin], Change::Unlock).await?;
        Ok(true)
    }

    /// Returns false if the wallet refuses, as it does for a coin that is spent or in that state
    /// already.
    async fn change_locks(&self, coins: &[OutPoint], change: Change) -> Result<bool, ChainError> {
        let coins: Vec<_> = coins.iter().map(outpoint_json).collect();
        let unlock = change == Change::Unlock;
        let persistent = change != Change::LockInMemory;
        let params = json!([unlock, coins, persistent]);
        match self.rpc.call::<IgnoredAny>("lockunspent", params).await {
            Ok(_) => Ok(true),
            Err(error) if error.rpc_failure() == Some(RpcFailure::InvalidParameter) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Every lock of the wallet. Some may be on coins that have been spent.
    pub(crate) async fn locked_coins(&self) -> Result<Vec<OutPoint>, ChainError> {
        let locked: Vec<Listed> = self.rpc.call("listlockunspent", json!([])).await?;
        Ok(locked.iter().map(Listed::outpoint).collect())
    }

    /// Those of `coins` that are locked. If the node does not let this user list the locks, it is
    /// those that the wallet does not offer, which takes in any that are spent.
    pub(crate) async fn locked_among(
        &self,
        mut coins: Vec<OutPoint>,
    ) -> Result<Vec<OutPoint>, ChainError> {
        match self.locked_coins().await {
            Ok(locked) => coins.retain(|coin| locked.contains(coin)),
            Err(error) if error.is_method_unavailable() => {
                let free = self.coins().await?;
                coins.retain(|coin| free.iter().all(|(other, _)| other != coin));
            }
            Err(error) => return Err(error),
        }
        Ok(coins)
    }

    /// Has the wallet give up a transaction that is in no mempool or block, which it would otherwise
    /// send again. Returns false if it has no such transaction.
    pub(crate) async fn give_up(&self, txid: Txid) -> Result<bool, ChainError> {
        let params = json!([txid]);
        match self
            .rpc
            .call::<IgnoredAny>("abandontransaction", params)
            .await
        {
            Ok(_) => Ok(true),
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotFound) => Ok(false),
            Err(error) if error.is_method_unavailable() => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Whether the wallet has seen this transaction, even if no mempool or block has it.
    pub(crate) async fn has_seen(&self, txid: Txid) -> Result<bool, ChainError> {
        let params = json!([txid]);
        match self.rpc.call::<IgnoredAny>("gettransaction", params).await {
            Ok(_) => Ok(true),
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotFound) => Ok(false),
            Err(error) if error.is_method_unavailable() => Ok(false),
            Err(error) => Err(error),
        }
    }
}
