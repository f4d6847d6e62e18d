//! Sending the funding transaction, which is the step that cannot be taken back.

use bitcoin::{Amount, OutPoint, Transaction, TxOut};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Contract, Stage, VerifiedPackage};
use serde::Serialize;

use super::coins::is_in_utxo_set;
use super::node_view::observe;
use crate::rules::draft_check::{self, NodeView};
use crate::rules::error::CoinsError;
use crate::rules::funding;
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

/// What [`check_funding`] found.
pub(crate) enum Checked {
    Ready(Box<ReadyFunding>),
    AlreadySent,
    /// As in [`FundAttempt::CoinGone`].
    CoinGone(OutPoint),
}

/// A funding transaction that only remains to be sent.
pub(crate) struct ReadyFunding {
    pub(crate) tx: Transaction,
    /// The fee, going by the node's coins and not by the wallet's word.
    pub(crate) fee: Amount,
    pub(crate) spent: Vec<TxOut>,
    pub(crate) view: NodeView,
}

/// Broadcasts `signed` if it is exactly the transaction that the committee signed for, and if every
/// input has signatures that cover all of it (`SIGHASH_ALL` or `SIGHASH_DEFAULT`). With any other,
/// whoever saw the transaction could change its txid.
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
    Ok(match check_funding(package, signed, node).await? {
        Checked::Ready(ready) => {
            node.broadcast(&ready.tx).await?;
            FundAttempt::Done(Funding::Sent)
        }
        Checked::AlreadySent => FundAttempt::Done(Funding::AlreadySent),
        Checked::CoinGone(coin) => FundAttempt::CoinGone(coin),
    })
}

/// Makes every check of [`fund`], and sends nothing.
pub(crate) async fn check_funding(
    package: &VerifiedPackage,
    signed: Signed,
    node: &Node,
) -> Result<Checked, StakerError> {
    funding::check(package, &signed)?;
    let contract = package.bond().contract();
    // The coins come before the witnesses: a PSBT that lacks its coins cannot be finished once a
    // block has spent them.
    if is_funded(contract, node).await? {
        return Ok(Checked::AlreadySent);
    }
    let view = observe(contract.funding(), node).await?;
    let spent = match view.spent(contract.funding()) {
        Ok(spent) => spent,
        Err(coin) => return Ok(Checked::CoinGone(coin)),
    };
    let tx = funding::finish(package, signed.restore(node).await?)?;
    let fee = draft_check::fee(&spent, &tx)?;
    super::deadline::check_at_tip(package, node).await?;
    Ok(Checked::Ready(Box::new(ReadyFunding {
        tx,
        fee,
        spent,
        view,
    })))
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
