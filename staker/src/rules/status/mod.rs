//! How a bond's status is read from what the chain shows, and what follows from a status.

mod heights;
pub(crate) mod memory;
pub(crate) mod search;

use bitcoin::{OutPoint, Transaction, Txid};
use covenant_protocol::{Contract, Height, Stage, TxKind};
use serde::Serialize;

use self::memory::{End, Ending};
use super::withdrawal::StageCoin;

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
    /// What the transaction `txid` does, given that it spends the stake.
    fn of(contract: &Contract, txid: Txid) -> Self {
        match contract.kind_of(txid) {
            Some(TxKind::Unbond) => Self::Unbond,
            Some(TxKind::Slash | TxKind::SlashUnbonding) => Self::Slash,
            // Only the owner can spend the stake without the committee's signature.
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
    /// Whether the withdrawal, in a block or waiting for one, pays the stake into a new bond.
    #[serde(skip_serializing_if = "is_false")]
    pub renewed: bool,
    /// A coin of the unsent funding that the node does not know, and that no block since the bond
    /// was made has spent. Its transaction was replaced or never sent, or is another chain's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_coin: Option<OutPoint>,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// What the chain and the mempool show of a bond.
#[derive(Debug, Clone)]
pub(crate) enum Observation {
    /// One of the contract's own coins is confirmed and unspent.
    Held {
        coin: StageCoin,
        confirmed_at: Height,
        /// The transaction in the mempool that spends it.
        spender: Option<Txid>,
    },
    /// The funding transaction is in the mempool.
    FundingInMempool,
    /// No block has spent a coin of the funding.
    NotFunded {
        /// The transactions in the mempool that spend such a coin.
        spenders: Vec<Txid>,
    },
    /// A block has spent the stake, or a coin that the funding needed.
    Ended(Ending),
    /// The funding needs this coin, which the node does not know.
    CoinMissing(OutPoint),
}

impl Status {
    /// Reads the status from what was observed while the chain was at `tip`.
    pub(crate) fn read(contract: &Contract, tip: Height, observation: Observation) -> Self {
        let funding = contract.outpoint(Stage::Bond).txid;
        let mut status = Self {
            state: Place::Unfunded,
            height: tip,
            stage: None,
            amount_sat: None,
            txid: None,
            since_height: None,
            withdraw_height: None,
            waiting: None,
            waiting_txid: None,
            renewed: false,
            missing_coin: None,
        };
        match observation {
            Observation::Held {
                coin,
                confirmed_at,
                spender,
            } => {
                let coin = coin.confirmed_at(contract, confirmed_at);
                status.state = match coin.stage {
                    Stage::Refund => Place::Slashed,
                    _ if tip >= coin.free_at => Place::Withdrawable,
                    Stage::Bond => Place::Bonded,
                    Stage::Unbonding => Place::Unbonding,
                };
                status.stage = Some(coin.stage);
                status.amount_sat = Some(coin.value.to_sat());
                status.txid = Some(coin.outpoint.txid);
                status.since_height = Some(confirmed_at);
                status.withdraw_height = Some(coin.free_at);
                status.waiting = spender.map(|txid| Step::of(contract, txid));
                status.waiting_txid = spender;
            }
            Observation::FundingInMempool => {
                status.state = Place::InMempool;
                status.txid = Some(funding);
            }
            Observation::NotFunded { spenders } => {
                // The funding itself may have arrived while the node was being asked.
                if let Some(rival) = spenders.into_iter().rfind(|&txid| txid != funding) {
                    status.waiting = Some(Step::Void);
                    status.waiting_txid = Some(rival);
                }
            }
            Observation::Ended(ending) => {
                status.state = ending.how.place();
                status.txid = Some(ending.txid);
                status.since_height = Some(ending.block.height);
                status.renewed = ending.how == End::Renewed;
            }
            Observation::CoinMissing(coin) => status.missing_coin = Some(coin),
        }
        status
    }

    /// Whether the funding transaction is in the mempool or a block.
    pub(crate) fn was_funded(&self) -> bool {
        !matches!(self.state, Place::Unfunded | Place::Voided)
    }

    /// Whether the owner has withdrawn all that the bond left: the stake, or a slash's refund.
    pub(crate) fn is_paid_out(&self, contract: &Contract) -> bool {
        match self.state {
            Place::Withdrawn => true,
            Place::Slashed => self.stage.is_none() && contract.refund(TxKind::Slash).is_some(),
            _ => false,
        }
    }

    /// The slash that burns the stake where it is. For a bond that is slashed already, it is the
    /// slash that did so.
    pub(crate) fn next_slash(&self, contract: &Contract) -> TxKind {
        // `slash` cannot replace an unbond that waits at the same fee, but `slash_unbonding` can
        // follow it.
        if self.stage == Some(Stage::Unbonding) || self.waiting == Some(Step::Unbond) {
            return TxKind::SlashUnbonding;
        }
        match self.txid.and_then(|txid| contract.kind_of(txid)) {
            Some(TxKind::SlashUnbonding) => TxKind::SlashUnbonding,
            _ => TxKind::Slash,
        }
    }

    /// What to do about the spend `txid`, which a node has rejected while the bond had this status.
    /// `None` if it was rejected because it is in a block already.
    pub(crate) fn remedy(
        &self,
        contract: &Contract,
        txid: Txid,
        fee_too_low: bool,
    ) -> Option<Remedy> {
        if self.txid == Some(txid) {
            return None;
        }
        let kind = contract.kind_of(txid);
        let follows_unbond =
            kind == Some(TxKind::SlashUnbonding) && self.waiting == Some(Step::Unbond);
        Some(if follows_unbond || self.state == Place::InMempool {
            Remedy::AwaitParent
        } else if kind.is_some() && fee_too_low {
            Remedy::Bump
        } else {
            Remedy::SeeStatus(*self)
        })
    }
}

/// What a staker can do about a spend that the node has rejected.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Send it again once the coin that it spends is in a block.
    AwaitParent,
    /// Send it with a child that pays, since its fixed fee is too low.
    Bump,
    /// Neither would help. The status may show why.
    SeeStatus(Status),
}

/// The coins that `tx` spends.
pub(crate) fn spent_by(tx: &Transaction) -> impl Iterator<Item = OutPoint> {
    tx.input.iter().map(|input| input.previous_output)
}

#[cfg(test)]
mod tests;
