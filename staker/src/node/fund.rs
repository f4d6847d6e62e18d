//! Sending the funding transaction, which is the step that cannot be taken back.

use bitcoin::OutPoint;
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Contract, Stage, VerifiedPackage};
use serde::Serialize;

use super::coins::is_in_utxo_set;
use crate::rules::error::CoinsError;
use crate::rules::funding;
use crate::rules::status::spent_by;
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

/// What [`try_fund`] found or did.
pub(crate) enum FundAttempt {
    Done(Funding),
    /// This coin of the funding is spent or unknown. The funding of a bond that has ended looks so
    /// too.
    CoinGone(OutPoint),
}

/// Broadcasts `signed` if it is exactly the transaction that the committee signed for.
///
/// Verify `package` just before: one that lacks members stops counting as its roster ages.
pub async fn fund(
    package: &VerifiedPackage,
    signed: Signed,
    node: &Node,
) -> Result<Funding, StakerError> {
    match try_fund(package, signed, node).await? {
        FundAttempt::Done(funding) => Ok(funding),
        FundAttempt::CoinGone(coin) => Err(CoinsError::FundingCoinGone(coin).into()),
    }
}

/// Like [`fund`], for a caller that goes on to find out why a coin is gone.
pub(crate) async fn try_fund(
    package: &VerifiedPackage,
    signed: Signed,
    node: &Node,
) -> Result<FundAttempt, StakerError> {
    let contract = package.bond().contract();
    let tx = funding::finish(package, signed)?;
    if is_funded(contract, node).await? {
        return Ok(FundAttempt::Done(Funding::AlreadySent));
    }
    let tip = node.info().await?.tip.height;
    funding::check_lock_ahead(contract.lock(Stage::Bond), tip)?;
    for coin in spent_by(&tx) {
        if !node.is_unspent(coin).await? {
            return Ok(FundAttempt::CoinGone(coin));
        }
    }
    super::deadline::check_at_tip(package, node).await?;
    node.broadcast(&tx).await?;
    Ok(FundAttempt::Done(Funding::Sent))
}

/// Whether the funding is in the mempool, or the stake is in the bond or its unbonding output.
async fn is_funded(contract: &Contract, node: &Node) -> Result<bool, ChainError> {
    // The questions follow the stake's own path, so that a block between two of them cannot hide
    // it.
    let bond = contract.outpoint(Stage::Bond);
    Ok(node.in_mempool(bond.txid).await?
        || is_in_utxo_set(node, bond).await?
        || is_in_utxo_set(node, contract.outpoint(Stage::Unbonding)).await?)
}
