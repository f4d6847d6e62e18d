//! Choosing and sending the transactions that spend from a bond.

use bitcoin::{Amount, Transaction, Txid};
use covenant_chain::{ChainError, Node, Rejection};
use covenant_protocol::{Bond, Stage, TxKind};

use super::{
    FeeLimit, Misuse, Observer, Remedy, Sighting, WaitingSpend, WorkflowError, sighting, status_of,
};
use crate::node::coins::is_in_utxo_set;
use crate::node::signed_coins::look_up;
use crate::node::withdrawal::waiting_spends;
use crate::rules::renewal::is_renewal;
use crate::rules::spend_warning::SpendWarning;
use crate::rules::status::spent_by;
use crate::{Spend, StakerError, Status};

/// What people and programs call `tx`, which funds `bond` or spends from it.
pub fn name_of(bond: &Bond, tx: &Transaction) -> String {
    match bond.contract().kind_of(tx.compute_txid()) {
        Some(kind) => kind.to_string(),
        None if tx.compute_txid() == bond.package().bond.outpoint.txid => "funding".to_owned(),
        None => "withdraw".to_owned(),
    }
}

/// What became of a transaction that was handed to the node.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a command makes one")]
pub enum SendOutcome {
    /// The node has taken it, or had it already.
    Taken(Sighting),
    /// It is a withdrawal, and pays too little to replace this one.
    Outbid(ChainError, WaitingSpend),
    /// The node will not take it.
    Rejected(ChainError, Remedy),
}

/// Sends `tx`, which spends from `bond`. If the node rejects it, this finds out what would help.
pub async fn send(
    bond: &Bond,
    tx: &Transaction,
    node: &Node,
    observer: &impl Observer,
) -> Result<SendOutcome, StakerError> {
    let contract = bond.contract();
    let txid = tx.compute_txid();
    let error = match node.broadcast(tx).await {
        Ok(_) if was_mined_earlier(bond, tx, node, observer).await? => {
            return Ok(SendOutcome::Taken(Sighting::InBlock));
        }
        Ok(_) => return Ok(SendOutcome::Taken(sighting(tx, node).await?)),
        Err(error @ ChainError::Rejected(_)) => error,
        Err(error) => return Err(error.into()),
    };
    let fee_too_low = error.rejection() == Some(Rejection::FeeTooLow);
    if fee_too_low && contract.kind_of(txid).is_none() {
        let mut rivals = waiting_spends(contract, spent_by(tx).collect(), node).await?;
        if let Some(rival) = rivals.pop() {
            return Ok(SendOutcome::Outbid(error, rival));
        }
    }
    let status = status_of(bond, node, observer).await?;
    Ok(match status.remedy(contract, txid, fee_too_low) {
        Some(remedy) => SendOutcome::Rejected(error, remedy),
        None => SendOutcome::Taken(Sighting::InBlock),
    })
}

/// Whether the bond's history has `tx`. A node also accepts a transaction that was mined long ago.
async fn was_mined_earlier(
    bond: &Bond,
    tx: &Transaction,
    node: &Node,
    observer: &impl Observer,
) -> Result<bool, ChainError> {
    if is_in_utxo_set(node, tx.input[0].previous_output).await? {
        return Ok(false);
    }
    // The node has the transaction, so a failed lookup must not read as a failure to send it.
    let status = status_of(bond, node, observer).await;
    Ok(status.is_ok_and(|status| status.txid == Some(tx.compute_txid())))
}

/// Whether a spend still needs its signature.
#[derive(Debug)]
pub enum Need {
    /// It does.
    Signature,
    /// The mempool holds it, as this transaction.
    InMempool(Transaction),
    /// A block holds it.
    InBlock,
    /// Its coin is not there, for the reason that this status shows.
    NoCoin(Box<Status>),
}

/// Finds out whether signing `spend` has any use, so that a second run asks nobody for a passphrase
/// or a confirmation.
pub async fn need_of(
    bond: &Bond,
    spend: &Spend,
    node: &Node,
    observer: &impl Observer,
) -> Result<Need, StakerError> {
    let tx = &spend.psbt().unsigned_tx;
    let txid = tx.compute_txid();
    if let Some((sent, _fee)) = node.mempool_transaction(txid).await? {
        return Ok(Need::InMempool(sent));
    }
    if is_in_utxo_set(node, tx.input[0].previous_output).await? {
        return Ok(Need::Signature);
    }
    let status = status_of(bond, node, observer).await?;
    let fee_too_low = false;
    Ok(match status.remedy(bond.contract(), txid, fee_too_low) {
        None => Need::InBlock,
        // The node decides whether it takes the child of a parent that waits.
        Some(Remedy::AwaitParent | Remedy::Bump) => Need::Signature,
        Some(Remedy::SeeStatus(status)) => Need::NoCoin(Box::new(status)),
    })
}

/// A signed withdrawal would replace this renewal.
#[derive(Debug, thiserror::Error)]
#[error(
    "nothing was sent: the renewal {0} waits in the mempool, and this withdrawal would void its new bond. To do that on purpose, use `covenant bond withdraw` with --from, or run this on a terminal and answer yes"
)]
struct RenewalWaits(Txid);

impl From<RenewalWaits> for StakerError {
    fn from(error: RenewalWaits) -> Self {
        Self::Coins(error.to_string())
    }
}

/// Holds a withdrawal that was signed elsewhere to `limit`, and asks before it voids a renewal.
/// Any other `tx` passes, and so does one that was sent already.
pub async fn check_broadcast(
    bond: &Bond,
    tx: &Transaction,
    limit: FeeLimit,
    node: &Node,
    observer: &impl Observer,
) -> Result<(), WorkflowError> {
    let txid = tx.compute_txid();
    if bond.contract().kind_of(txid).is_some() || node.in_mempool(txid).await? {
        return Ok(());
    }
    let mut total = Amount::ZERO;
    for outpoint in spent_by(tx) {
        // A block has spent this coin, or it has never been there. Sending will tell which.
        let Some(coin) = look_up(outpoint, node).await? else {
            return Ok(());
        };
        total = total.checked_add(coin.value).unwrap_or(Amount::MAX);
    }
    for rival in waiting_spends(bond.contract(), spent_by(tx).collect(), node).await? {
        let rival_txid = rival.tx.compute_txid();
        if is_renewal(&rival.tx) {
            // The file may be older than the renewal, so it shows no wish to void that.
            let question = format!("{} Send it?", SpendWarning::VoidsRenewal(rival_txid));
            if !observer.consents(&question) {
                return Err(RenewalWaits(rival_txid).into());
            }
        } else if rival.descendants > 0 {
            observer.warn(&SpendWarning::EvictsDescendants(rival_txid));
        }
    }
    let mut outputs = tx.output.iter();
    match outputs.try_fold(total, |left, output| left.checked_sub(output.value)) {
        Some(fee) => limit.check_sized(fee, tx.weight(), total, observer),
        // No node takes outputs above the inputs.
        None => Ok(()),
    }
}

/// The slash that spends the output `from`. By default that is where the node finds the stake, or
/// without a node the bond.
pub async fn choose_slash(
    bond: &Bond,
    from: Option<Stage>,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<TxKind, WorkflowError> {
    let kind = match (from, node) {
        (Some(Stage::Refund), _) => return Err(Misuse::SlashOfRefund.into()),
        (Some(Stage::Unbonding), _) => TxKind::SlashUnbonding,
        (Some(Stage::Bond), _) | (None, None) => TxKind::Slash,
        (None, Some(node)) => {
            let status = status_of(bond, node, observer).await?;
            status.next_slash(bond.contract())
        }
    };
    if bond.contract().adaptor(kind).is_some() {
        observer.warn(&SpendWarning::KeyRevealed);
    }
    Ok(kind)
}
