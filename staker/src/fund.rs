//! Sending the funding transaction, which is the step that cannot be taken back.

use covenant_chain::Node;
use covenant_protocol::{Lock, Refusal, Stage, Tag, VerifiedPackage};
use serde::Serialize;

use crate::{Signed, StakerError};

/// What [`fund`] found or did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Funding {
    /// The node has taken the transaction.
    Sent,
    /// The node had it already.
    AlreadySent,
}

/// Broadcasts `signed` if it is exactly the transaction that the committee signed for.
///
/// Verify `package` just before: one that lacks members stops counting as its roster ages.
pub async fn fund(
    package: &VerifiedPackage,
    signed: Signed,
    node: &Node,
) -> Result<Funding, StakerError> {
    package.bond().check_slashable()?;
    let contract = package.bond().contract();
    let expected = contract.outpoint(Stage::Bond).txid;
    let tx = signed.finish()?;
    let txid = tx.compute_txid();
    if txid != expected {
        let hint = if txid == contract.request().funding.compute_txid() {
            "it is the draft"
        } else {
            "it is another bond's, or the wallet has changed it"
        };
        return Err(StakerError::Signed(format!(
            "this transaction is {txid}, and the package is for {expected}: {hint}. Sign the funding PSBT exactly as it is"
        )));
    }
    let mut known = node.in_mempool(txid).await?;
    for stage in [Stage::Bond, Stage::Unbonding] {
        known |= node.utxo(contract.outpoint(stage), false).await?.is_some();
    }
    if known {
        return Ok(Funding::AlreadySent);
    }
    let tip = node.info().await?.tip.height;
    if let Lock::Until(end) = contract.lock(Stage::Bond)
        && end <= tip
    {
        return Err(Refusal::new(
            Tag::LockTooShort,
            format!("the bond's lock ended at block {end}, so it would bind nothing"),
        )
        .into());
    }
    for coin in tx.input.iter().map(|input| input.previous_output) {
        if !node.is_unspent(coin).await? {
            return Err(StakerError::Coins(format!(
                "coin {coin} of the funding is spent or unknown; see `covenant bond status`"
            )));
        }
    }
    node.broadcast(&tx).await?;
    Ok(Funding::Sent)
}
