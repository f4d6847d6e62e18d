//! Where a bond's coins are, and what can happen next. It needs no `txindex`.

use bitcoin::Txid;
use covenant_chain::Node;
use covenant_protocol::{Bond, Contract, Height, Stage, TxKind};
use serde::Serialize;

use crate::withdraw::expected_coins;
use crate::{StakerError, history};

/// Where the stake is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    /// The funding transaction has not been sent.
    Unfunded,
    /// The funding transaction waits for a block.
    InMempool,
    /// In the bond, and locked.
    Bonded,
    /// In the unbonding output, and locked.
    Unbonding,
    /// In either, with its lock passed.
    Withdrawable,
    /// The owner has taken it.
    Withdrawn,
    /// Burned; of a delegation, the `slash_rate`.
    Slashed,
    /// Another transaction spent a coin of the funding, which can therefore never confirm.
    Voided,
}

/// What a transaction does to a bond.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Begins the unbonding delay.
    Unbond,
    /// Burns the stake.
    Slash,
    /// Returns it to the owner.
    Withdraw,
    /// Spends a coin that the funding needs.
    Void,
}

impl Step {
    /// What the transaction `txid` that spends the stake does. Only the owner can make any but the three.
    pub(crate) fn of(contract: &Contract, txid: Txid) -> Self {
        match contract.kind_of(txid) {
            Some(TxKind::Unbond) => Self::Unbond,
            Some(_) => Self::Slash,
            None => Self::Withdraw,
        }
    }
}

/// A bond as one node sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Where the stake is.
    pub state: Place,
    /// The node's height.
    pub height: Height,
    /// The output that holds it, while one does.
    pub stage: Option<Stage>,
    /// What that output holds.
    pub amount_sat: Option<u64>,
    /// The transaction that put it there.
    pub txid: Option<Txid>,
    /// That transaction's block.
    pub since_height: Option<Height>,
    /// The first tip at which a withdrawal is taken.
    pub withdraw_height: Option<Height>,
    /// What a transaction in the mempool is about to do.
    pub waiting: Option<Step>,
    /// That transaction.
    pub waiting_txid: Option<Txid>,
}

/// Looks the bond up. For one that has ended, blocks are read back from the tip to its last transaction,
/// but not below `floor`; `progress` gets each height.
pub async fn status(
    bond: &Bond,
    node: &Node,
    floor: Height,
    mut progress: impl FnMut(Height),
) -> Result<Status, StakerError> {
    // The answer takes several calls, and a block between them could make it one that was never true.
    loop {
        let tip = node.info().await?.tip;
        let unfunded = Status {
            state: Place::Unfunded,
            height: tip.height,
            stage: None,
            amount_sat: None,
            txid: None,
            since_height: None,
            withdraw_height: None,
            waiting: None,
            waiting_txid: None,
        };
        let seen = unspent(bond.contract(), node, unfunded).await?;
        if node.info().await?.tip != tip {
            continue;
        }
        if let Some(status) = seen {
            return Ok(status);
        }
        let end =
            history::find_end(bond.contract(), node, floor..=tip.height, &mut progress).await?;
        return Ok(end.map_or(unfunded, |(state, txid, height)| Status {
            state,
            txid: Some(txid),
            since_height: Some(height),
            ..unfunded
        }));
    }
}

/// The status, if unspent coins and the mempool tell it.
async fn unspent(
    contract: &Contract,
    node: &Node,
    unfunded: Status,
) -> Result<Option<Status>, StakerError> {
    let coins = |&stage: &Stage| {
        expected_coins(contract, stage)
            .into_iter()
            .map(move |coin| (stage, coin))
    };
    for (stage, (outpoint, value)) in contract.stages().iter().flat_map(coins).collect::<Vec<_>>() {
        let Some(since) = node
            .utxo(outpoint, false)
            .await?
            .and_then(|utxo| utxo.height)
        else {
            continue;
        };
        let free_at = contract.lock(stage).free_at(since);
        let waiting_txid = node.spender(outpoint).await?;
        return Ok(Some(Status {
            state: match stage {
                Stage::Refund => Place::Slashed,
                _ if unfunded.height >= free_at => Place::Withdrawable,
                Stage::Bond => Place::Bonded,
                Stage::Unbonding => Place::Unbonding,
            },
            amount_sat: Some(value.to_sat()),
            stage: Some(stage),
            txid: Some(outpoint.txid),
            since_height: Some(since),
            withdraw_height: Some(free_at),
            waiting: waiting_txid.map(|txid| Step::of(contract, txid)),
            waiting_txid,
            ..unfunded
        }));
    }
    let funding = contract.outpoint(Stage::Bond).txid;
    if node.in_mempool(funding).await? {
        return Ok(Some(Status {
            state: Place::InMempool,
            txid: Some(funding),
            ..unfunded
        }));
    }
    let mut status = unfunded;
    for coin in contract
        .funding()
        .input
        .iter()
        .map(|input| input.previous_output)
    {
        if node.utxo(coin, false).await?.is_none() && !node.in_mempool(coin.txid).await? {
            return Ok(None);
        }
        if let Some(rival) = node
            .spender(coin)
            .await?
            .filter(|&spender| spender != funding)
        {
            (status.waiting, status.waiting_txid) = (Some(Step::Void), Some(rival));
        }
    }
    Ok(Some(status))
}
