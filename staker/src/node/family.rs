//! Finding a funding's relatives in the mempool, and which of their outputs a payer owns.

use std::collections::BTreeSet;

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_chain::{ChainError, Node};

use crate::FeeSource;
use crate::rules::bump::Unconfirmed;
use crate::rules::family::{Family, Owned};
use crate::rules::status::spent_by;
use crate::workflow::WorkflowError;

/// The transaction `txid`, if the mempool holds it.
pub(crate) async fn find_unconfirmed(
    txid: Txid,
    node: &Node,
) -> Result<Option<Unconfirmed>, ChainError> {
    let found = node.mempool_transaction(txid).await?;
    Ok(found.map(|(tx, fee)| Unconfirmed { tx, fee }))
}

/// The family of `funding`, which need not be in the mempool itself. Its output `stake` is the bond.
///
/// This walks from one transaction to the next, so that a node's `rpcwhitelist` needs no further
/// method. Each turn of either walk adds a member, and a family is limited in size.
pub(crate) async fn find_family(
    funding: Unconfirmed,
    stake: OutPoint,
    node: &Node,
) -> Result<Family, WorkflowError> {
    let mut downwards = vec![funding.tx.clone()];
    let mut upwards = Vec::new();
    let mut family = Family::new(funding, stake);
    while let Some(tx) = downwards.pop() {
        let children = children_of(&tx, node).await?;
        downwards.extend(add_relatives(&mut family, children, node).await?);
        upwards.push(tx);
    }
    while let Some(tx) = upwards.pop() {
        let parents = spent_by(&tx).map(|coin| coin.txid).collect();
        upwards.extend(add_relatives(&mut family, parents, node).await?);
    }
    Ok(family)
}

async fn children_of(tx: &Transaction, node: &Node) -> Result<BTreeSet<Txid>, ChainError> {
    let txid = tx.compute_txid();
    let mut children = BTreeSet::new();
    for vout in (0..).take(tx.output.len()) {
        children.extend(node.spender(OutPoint::new(txid, vout)).await?);
    }
    Ok(children)
}

/// Adds those of `txids` that are in the mempool and new to `family`, and returns them.
async fn add_relatives(
    family: &mut Family,
    txids: BTreeSet<Txid>,
    node: &Node,
) -> Result<Vec<Transaction>, WorkflowError> {
    let mut added = Vec::new();
    for txid in txids {
        if !family.contains(txid)
            && let Some(relative) = find_unconfirmed(txid, node).await?
        {
            added.push(relative.tx.clone());
            family.insert(relative)?;
        }
    }
    Ok(added)
}

/// The outputs from which `source` could lift the family's funding, spent or not.
pub(crate) async fn find_owned(
    family: &Family,
    source: &FeeSource,
    reserved: &BTreeSet<OutPoint>,
) -> Result<Vec<Owned>, ChainError> {
    let mut owned = Vec::new();
    for output in family.outputs() {
        if let Some(claim) = source.claim(output.outpoint, output.output).await? {
            owned.push(Owned {
                is_locked: reserved.contains(&claim.coin.outpoint),
                is_bump_change: claim.is_bump_change,
                coin: claim.coin,
            });
        }
    }
    Ok(owned)
}
