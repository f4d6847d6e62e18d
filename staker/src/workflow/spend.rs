//! Choosing and sending the transactions that spend from a bond.

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, FeeRate, Transaction};
use covenant_chain::{ChainError, Node, Rejection};
use covenant_protocol::{Bond, Height, Stage, TxKind};

use super::{Misuse, Observer, Remedy, WorkflowError};
use crate::node::coins::is_in_utxo_set;
use crate::rules::withdrawal::StageCoin;
use crate::{BondCoin, Spend, StakerError, Status, find_coins};

/// A bump is for a transaction that is urgent, so it aims for the next blocks.
const BUMP_TARGET_BLOCKS: u32 = 2;

/// A withdrawal can wait for an hour.
const WITHDRAWAL_TARGET_BLOCKS: u32 = 6;

/// What became of a transaction that was handed to the node.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a command makes one")]
pub enum SendOutcome {
    /// It waits for a block.
    InMempool,
    /// A block holds it already.
    InBlock,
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
    let txid = tx.compute_txid();
    let error = match node.broadcast(tx).await {
        // With `-privatebroadcast`, a node sends a transaction without adding it to its mempool.
        Ok(_) if node.is_unspent(tx.input[0].previous_output).await? => {
            return Ok(SendOutcome::InMempool);
        }
        Ok(_) if node.in_mempool(txid).await? => return Ok(SendOutcome::InMempool),
        Ok(_) => return Ok(SendOutcome::InBlock),
        Err(error @ ChainError::Rejected(_)) => error,
        Err(error) => return Err(error.into()),
    };
    let status = super::status_of(bond, node, observer).await?;
    let fee_too_low = error.rejection() == Some(Rejection::FeeTooLow);
    Ok(match status.remedy(bond.contract(), txid, fee_too_low) {
        Some(remedy) => SendOutcome::Rejected(error, remedy),
        None => SendOutcome::InBlock,
    })
}

/// Whether the first coin that `spend` takes is in a block, and no block has spent it.
pub async fn has_confirmed_coin(spend: &Spend, node: &Node) -> Result<bool, ChainError> {
    let coin = spend.psbt().unsigned_tx.input[0].previous_output;
    is_in_utxo_set(node, coin).await
}

/// The slash that spends the output `from`. By default that is where the node finds the stake, or
/// without a node the bond.
pub async fn choose_slash(
    bond: &Bond,
    from: Option<Stage>,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<TxKind, WorkflowError> {
    match (from, node) {
        (Some(Stage::Refund), _) => Err(Misuse::SlashOfRefund.into()),
        (Some(Stage::Unbonding), _) => Ok(TxKind::SlashUnbonding),
        (Some(Stage::Bond), _) | (None, None) => Ok(TxKind::Slash),
        (None, Some(node)) => {
            let status = super::status_of(bond, node, observer).await?;
            Ok(status.next_slash(bond.contract()))
        }
    }
}

/// The rate for a bump: the one `given`, or else the node's estimate.
pub async fn bump_rate(given: Option<FeeRate>, node: &Node) -> Result<FeeRate, ChainError> {
    given_or_estimated(given, BUMP_TARGET_BLOCKS, node).await
}

async fn given_or_estimated(
    given: Option<FeeRate>,
    blocks: u32,
    node: &Node,
) -> Result<FeeRate, ChainError> {
    match given {
        Some(rate) => Ok(rate),
        None => Ok(node.fee_rates(blocks).await?.market()),
    }
}

/// What there is to withdraw.
#[derive(Debug)]
pub enum WithdrawalOutcome {
    /// This transaction takes the coins that are free.
    Ready(Box<Withdrawal>),
    /// The owner has withdrawn everything already.
    PaidOut(Status),
    /// The bond has no confirmed coin, for the reason that its status shows.
    NoCoin(Status),
}

/// A withdrawal that waits for the owner's signature.
#[derive(Debug)]
pub struct Withdrawal {
    /// The transaction.
    pub spend: Spend,
    /// The address that it pays.
    pub to: Address,
    /// What arrives there.
    pub amount: Amount,
    /// Its fee.
    pub fee: Amount,
    /// The coins that it leaves, since their lock has not passed.
    pub locked: Vec<BondCoin>,
}

impl Withdrawal {
    fn new(
        bond: &Bond,
        coins: &[BondCoin],
        tip: Height,
        to: Address,
        rate: FeeRate,
    ) -> Result<Self, StakerError> {
        let spend = Spend::withdrawal(bond, coins, tip, &to, rate)?;
        Ok(Self {
            to,
            amount: spend.psbt().unsigned_tx.output[0].value,
            fee: spend
                .psbt()
                .fee()
                .expect("a withdrawal pays less than the coins that it names"),
            locked: coins
                .iter()
                .copied()
                .filter(|coin| coin.free_at > tip)
                .collect(),
            spend,
        })
    }
}

/// Plans the withdrawal of the stake in the output `from`, or by default of every coin at the
/// bond's addresses. Without a node, `from` and `rate` must be given.
pub async fn plan_withdrawal(
    bond: &Bond,
    to: Address<NetworkUnchecked>,
    from: Option<Stage>,
    rate: Option<FeeRate>,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<WithdrawalOutcome, WorkflowError> {
    let network = bond.package().network;
    let to = to
        .require_network(network)
        .map_err(|_| WorkflowError::AddressOnOtherNetwork(network))?;
    let Some(node) = node else {
        let withdrawal = plan_offline(bond, to, from, rate)?;
        return Ok(WithdrawalOutcome::Ready(Box::new(withdrawal)));
    };
    let rate = given_or_estimated(rate, WITHDRAWAL_TARGET_BLOCKS, node).await?;
    let coins = find_coins(bond, node, from).await?;
    if coins.is_empty() {
        let status = super::status_of(bond, node, observer).await?;
        return Ok(if status.is_paid_out(bond.contract()) {
            WithdrawalOutcome::PaidOut(status)
        } else {
            WithdrawalOutcome::NoCoin(status)
        });
    }
    let tip = node.info().await?.tip.height;
    let withdrawal = Withdrawal::new(bond, &coins, tip, to, rate)?;
    Ok(WithdrawalOutcome::Ready(Box::new(withdrawal)))
}

fn plan_offline(
    bond: &Bond,
    to: Address,
    from: Option<Stage>,
    rate: Option<FeeRate>,
) -> Result<Withdrawal, WorkflowError> {
    let stage = from.ok_or(Misuse::WithdrawalWithoutNode)?;
    if stage == Stage::Refund {
        return Err(Misuse::RefundWithoutNode.into());
    }
    let rate = rate.ok_or(Misuse::WithdrawalWithoutNode)?;
    // Nothing tells when the stake was confirmed, so it is taken as free. Bitcoin enforces the
    // lock.
    let tip = Height(0);
    let expected = StageCoin::expected(bond.contract(), stage);
    let coins: Vec<_> = expected.into_iter().map(|coin| coin.free_at(tip)).collect();
    Ok(Withdrawal::new(bond, &coins, tip, to, rate)?)
}
