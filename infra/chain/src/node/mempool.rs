//! The RPC methods that look into the mempool and send transactions to it.

use std::collections::BTreeMap;

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, Denomination, OutPoint, Transaction, Txid};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use crate::{ChainError, Node, Rejection, RpcFailure};

/// The highest fee rate at which Core takes a transaction, which is its argument `maxfeerate`.
#[derive(Clone, Copy)]
enum RateLimit {
    /// Core's default of 10,000 sat/vB, which guards against a mistake in a wallet's transaction.
    Default,
    /// No limit, for a fee that has been held to a cap already. Core looks at each transaction's
    /// own rate, and that of a child which pays for its ancestors is many times the cap.
    Lifted,
}

impl RateLimit {
    fn argument(self) -> Value {
        match self {
            Self::Default => Value::Null,
            Self::Lifted => json!(0),
        }
    }
}

impl Node {
    /// Calls a `method` that takes a txid. A transaction that the node does not know gives `None`.
    async fn look_up<T: DeserializeOwned>(
        &self,
        method: &'static str,
        txid: Txid,
    ) -> Result<Option<T>, ChainError> {
        match self.call(method, json!([txid])).await {
            Ok(found) => Ok(Some(found)),
            Err(error) if error.rpc_failure() == Some(RpcFailure::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether the mempool holds `txid`.
    pub async fn in_mempool(&self, txid: Txid) -> Result<bool, ChainError> {
        let entry = self.look_up::<IgnoredAny>("getmempoolentry", txid).await?;
        Ok(entry.is_some())
    }

    /// Returns a transaction and its fee, if the mempool holds it.
    pub async fn mempool_transaction(
        &self,
        txid: Txid,
    ) -> Result<Option<(Transaction, Amount)>, ChainError> {
        #[derive(Deserialize)]
        struct Entry {
            fees: Fees,
        }
        #[derive(Deserialize)]
        struct Fees {
            #[serde(with = "as_btc")]
            base: Amount,
        }
        let Some(entry) = self.look_up::<Entry>("getmempoolentry", txid).await? else {
            return Ok(None);
        };
        // The transaction can leave the mempool between the two calls.
        let Some(hex) = self.look_up::<String>("getrawtransaction", txid).await? else {
            return Ok(None);
        };
        let tx = deserialize_hex(&hex)
            .map_err(|error| ChainError::Garbled("getrawtransaction", error.to_string()))?;
        Ok(Some((tx, entry.fees.base)))
    }

    /// Returns the transaction in the mempool that spends `outpoint`, if there is one.
    pub async fn spender(&self, outpoint: OutPoint) -> Result<Option<Txid>, ChainError> {
        #[derive(Deserialize)]
        struct Spent {
            spendingtxid: Option<Txid>,
            /// A node with an index of spenders also reports confirmed ones.
            blockhash: Option<IgnoredAny>,
        }
        const METHOD: &str = "gettxspendingprevout";
        let outputs = json!([{"txid": outpoint.txid, "vout": outpoint.vout}]);
        let [spent]: [Spent; 1] = match self.call(METHOD, json!([outputs])).await {
            // From version 31 the call fails while `txospenderindex` is being built, unless it is
            // told to leave the index alone. Earlier versions refuse that option.
            Err(error) if error.rpc_failure() == Some(RpcFailure::Other) => {
                let params = json!([outputs, {"mempool_only": true}]);
                self.call(METHOD, params).await.map_err(|_| error)?
            }
            answer => answer?,
        };
        if spent.blockhash.is_some() {
            return Ok(None);
        }
        Ok(spent.spendingtxid)
    }

    /// Returns Core's reason why the mempool would not accept `tx`, or `None` if it would.
    pub async fn objection(&self, tx: &Transaction) -> Result<Option<String>, ChainError> {
        self.test(tx, RateLimit::Default).await
    }

    async fn test(&self, tx: &Transaction, limit: RateLimit) -> Result<Option<String>, ChainError> {
        #[derive(Deserialize)]
        struct Tested {
            #[serde(rename = "reject-reason")]
            reason: Option<String>,
        }
        let params = json!([[serialize_hex(tx)], limit.argument()]);
        let [tested]: [Tested; 1] = self.call("testmempoolaccept", params).await?;
        Ok(tested.reason)
    }

    /// Returns why the mempool would not accept `tx` from [`Self::broadcast_capped`].
    pub(crate) async fn rejection(
        &self,
        tx: &Transaction,
    ) -> Result<Option<Rejection>, ChainError> {
        let reason = self.test(tx, RateLimit::Lifted).await?;
        Ok(reason.as_deref().map(Rejection::parse))
    }

    /// Sends `tx`, and allows it to burn exactly what it does. It is no error if the node has `tx`
    /// already.
    pub async fn broadcast(&self, tx: &Transaction) -> Result<Txid, ChainError> {
        self.send(tx, RateLimit::Default).await
    }

    /// Like [`Self::broadcast`], without Core's limit on the fee rate. The caller has held the fee
    /// to a cap of its own.
    pub(crate) async fn broadcast_capped(&self, tx: &Transaction) -> Result<Txid, ChainError> {
        self.send(tx, RateLimit::Lifted).await
    }

    async fn send(&self, tx: &Transaction, limit: RateLimit) -> Result<Txid, ChainError> {
        let params = json!([serialize_hex(tx), limit.argument(), burned_btc(tx)]);
        match self.call("sendrawtransaction", params).await {
            Err(error) if error.rpc_failure() == Some(RpcFailure::AlreadyConfirmed) => {
                Ok(tx.compute_txid())
            }
            answer => answer.map_err(name_rejection),
        }
    }

    /// Sends a parent with the child that pays for it (CPFP). Core's limit on the fee rate is not
    /// applied, since it would judge the child alone, so the caller must bound the child's fee.
    pub async fn broadcast_package(
        &self,
        parent: &Transaction,
        child: &Transaction,
    ) -> Result<(), ChainError> {
        #[derive(Deserialize)]
        struct Submitted {
            package_msg: String,
            #[serde(rename = "tx-results", default)]
            results: BTreeMap<String, Outcome>,
        }
        #[derive(Deserialize)]
        struct Outcome {
            error: Option<String>,
        }
        let package = [serialize_hex(parent), serialize_hex(child)];
        let params = json!([package, RateLimit::Lifted.argument(), burned_btc(parent)]);
        let submitted: Submitted = self
            .call("submitpackage", params)
            .await
            .map_err(name_rejection)?;
        // Core answers a package that it rejects with a result, not with an error.
        if submitted.package_msg == "success" {
            return Ok(());
        }
        let mut reasons = vec![submitted.package_msg];
        for outcome in submitted.results.into_values() {
            reasons.extend(outcome.error);
        }
        Err(ChainError::Rejected(reasons.join("; ")))
    }
}

/// What `tx` pays to `OP_RETURN` outputs. Core refuses to send a transaction that burns more than
/// the caller names.
fn burned_btc(tx: &Transaction) -> String {
    let burned: Amount = tx
        .output
        .iter()
        .filter(|output| output.script_pubkey.is_op_return())
        .map(|output| output.value)
        .sum();
    burned.to_string_in(Denomination::Bitcoin)
}

/// Tells a node's refusal of a transaction apart from its other errors.
fn name_rejection(error: ChainError) -> ChainError {
    let is_rejection = error.rpc_failure() == Some(RpcFailure::Rejected);
    match error {
        ChainError::Rpc { message, .. } if is_rejection => ChainError::Rejected(message),
        other => other,
    }
}
