//! Sending a pre-signed transaction with a child that pays for it.

use std::collections::BTreeSet;

use bitcoin::{Address, Amount, OutPoint, Transaction};
use covenant_chain::fees::{Paid, Rival, Selection};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, TxKind};

use super::coins::is_in_utxo_set;
use crate::rules::bump::{Child, ChildPlan, EarlierChild, MAX_COINS, Parent};
use crate::rules::error::{CoinGone, CoinsError};
use crate::rules::fee_wallet::WalletCoin;
use crate::rules::status::spent_by;
use crate::{Bid, Bumped, FeeSource, StakerError};

/// No pre-signed transaction has more outputs. A rival with more is the owner's withdrawal.
const MAX_RIVAL_OUTPUTS: u32 = 3;

/// What [`try_bump`] did.
#[doc(hidden)]
#[derive(Debug, Clone, Copy)]
pub enum BumpOutcome {
    /// The transaction is in the mempool, and pays the rate.
    Bumped(Bumped),
    /// The transaction has no coin to spend.
    CoinGone(CoinGone),
}

/// The bond's pre-signed transaction that is in the mempool. Of two, it is the parent.
pub async fn waiting_transaction(
    bond: &Bond,
    node: &Node,
) -> Result<Option<Transaction>, StakerError> {
    for kind in TxKind::ALL {
        let txid = bond.contract().transaction(kind).compute_txid();
        if let Some((tx, _)) = node.mempool_transaction(txid).await? {
            return Ok(Some(tx));
        }
    }
    Ok(None)
}

/// Brings the signed `parent`, in the mempool or not, to the rate of `bid`. It replaces any child
/// that it has, and any other spend of its coin that waits in the mempool.
pub async fn bump(
    bond: &Bond,
    parent: &Transaction,
    source: &FeeSource,
    bid: impl Into<Bid>,
    node: &Node,
) -> Result<Bumped, StakerError> {
    match try_bump(bond, parent, source, bid, node).await? {
        BumpOutcome::Bumped(bumped) => Ok(bumped),
        BumpOutcome::CoinGone(gone) => Err(CoinsError::from(gone).into()),
    }
}

/// Like [`bump`], for a caller to whom a spent coin is no error.
#[doc(hidden)]
pub async fn try_bump(
    bond: &Bond,
    parent: &Transaction,
    source: &FeeSource,
    bid: impl Into<Bid>,
    node: &Node,
) -> Result<BumpOutcome, StakerError> {
    let bid = bid.into();
    let parent = Parent::new(bond.contract(), parent)?;
    if !is_in_utxo_set(node, parent.coin()).await? {
        return Ok(BumpOutcome::CoinGone(CoinGone::Missing(parent.kind)));
    }
    let sent = |child| {
        BumpOutcome::Bumped(Bumped {
            sent: true,
            ..parent.with_child(child)
        })
    };

    let earlier = find_child(parent, node).await?;
    let present = parent.with_child(earlier.as_ref());
    if present.pays(bid.rate) {
        if node.in_mempool(parent.txid).await? {
            return Ok(BumpOutcome::Bumped(present));
        }
        // The node may still refuse the parent alone, for a rival or a full mempool. Then a child
        // pays.
        if earlier.is_none() && node.broadcast(parent.tx).await.is_ok() {
            return Ok(sent(None));
        }
    }

    let child = make_child(parent, earlier.as_ref(), source, bid, node).await?;
    let Err(error) = node.broadcast_package(parent.tx, &child.tx).await else {
        return Ok(sent(Some(&child)));
    };
    let is_mined = is_in_utxo_set(node, parent.anchor()).await?;
    if is_mined || !is_in_utxo_set(node, parent.coin()).await? {
        return Ok(BumpOutcome::CoinGone(CoinGone::JustSpent(parent.kind)));
    }
    Err(error.into())
}

/// The transaction in the mempool that spends the parent's anchor.
async fn find_child(parent: Parent<'_>, node: &Node) -> Result<Option<Child>, ChainError> {
    let Some(txid) = node.spender(parent.anchor()).await? else {
        return Ok(None);
    };
    let found = node.mempool_transaction(txid).await?;
    Ok(found.map(|(tx, fee)| Child { tx, fee }))
}

/// Another spend of the parent's coin in the mempool, with its children.
async fn find_rival(parent: Parent<'_>, node: &Node) -> Result<Option<Rival>, ChainError> {
    let spender = node.spender(parent.coin()).await?;
    let Some(txid) = spender.filter(|&txid| txid != parent.txid) else {
        return Ok(None);
    };
    let Some((rival, fee)) = node.mempool_transaction(txid).await? else {
        return Ok(None);
    };
    // One child may spend several outputs, and counts once.
    let mut child_txids = BTreeSet::new();
    for vout in (0..MAX_RIVAL_OUTPUTS).take(rival.output.len()) {
        child_txids.extend(node.spender(OutPoint::new(txid, vout)).await?);
    }
    let mut children = Vec::new();
    for txid in child_txids {
        if let Some((child, fee)) = node.mempool_transaction(txid).await? {
            children.push(Paid::new(&child, fee));
        }
    }
    // An owner's withdrawal is not version 3, so it can have many more descendants than these.
    let children_fee: Amount = children.iter().map(|child| child.fee).sum();
    let descendants = node.descendants(txid).await?.unwrap_or_default();
    let further_fee = descendants.fee.checked_sub(children_fee);
    let rival = Rival::new(Paid::new(&rival, fee), children);
    Ok(Some(
        rival.with_further_fee(further_fee.unwrap_or_default()),
    ))
}

/// Gathers what a new child must outbid and what can pay for it, and signs it.
async fn make_child(
    parent: Parent<'_>,
    earlier: Option<&Child>,
    source: &FeeSource,
    bid: Bid,
    node: &Node,
) -> Result<Child, StakerError> {
    let reused = match earlier {
        Some(child) => own_coins_of(child, source, node).await?,
        None => Vec::new(),
    };
    let earlier = earlier.map(|child| EarlierChild {
        paid: Paid::new(&child.tx, child.fee),
        is_ours: !reused.is_empty(),
    });
    // The earlier child's coins come first: they look spent, and may be all that the wallet has.
    let selection = Selection::new(source.coins(node).await?)
        .prefer(reused)
        .at_most(MAX_COINS);
    let change = source.change_address(node).await?;
    let mut plan = ChildPlan {
        parent,
        bid,
        earlier,
        rival: find_rival(parent, node).await?,
        incremental_rate: node.incremental_rate().await?,
        change: change.script_pubkey(),
    };
    match sign_child(&plan, selection.clone(), source, change.clone()).await {
        // A replacement must pay a higher rate for each of its bytes, so a smaller one costs less.
        Err(StakerError::Chain(ChainError::Budget(..) | ChainError::Funds { .. }))
            if plan.bid.change_outputs > 1 =>
        {
            plan.bid.change_outputs = 1;
            sign_child(&plan, selection, source, change).await
        }
        outcome => outcome,
    }
}

/// The confirmed coins of `source` that `child` spends.
async fn own_coins_of(
    child: &Child,
    source: &FeeSource,
    node: &Node,
) -> Result<Vec<WalletCoin>, ChainError> {
    let mut coins = Vec::new();
    for outpoint in spent_by(&child.tx) {
        if let Some(utxo) = node.utxo(outpoint, false).await?
            && source.owns(&utxo.output.script_pubkey).await?
        {
            coins.push((outpoint, utxo.output));
        }
    }
    Ok(coins)
}

/// Signs the child with the fewest coins of `selection` that pay its fee.
async fn sign_child(
    plan: &ChildPlan<'_>,
    mut selection: Selection<WalletCoin>,
    source: &FeeSource,
    address: Address,
) -> Result<Child, StakerError> {
    while selection.add_largest() {
        // Only signing tells the size of a wallet's inputs. The trial pays no fee, so it is of no
        // use to anyone.
        let Some(trial) = plan.transaction(selection.chosen(), Amount::ZERO) else {
            continue;
        };
        let trial = source.sign(trial).await?;
        let fee = plan
            .fee_for(&trial)
            .map_err(|over| ChainError::Budget(over.fee, over.max_fee))?;
        if let Some(child) = plan.transaction(selection.chosen(), fee) {
            let tx = source.sign(child).await?;
            return Ok(Child { tx, fee });
        }
    }
    // Whoever makes up the difference adds one more coin.
    let needed = plan.needed(MAX_COINS.min(selection.chosen().len() + 1));
    Err(ChainError::Funds {
        needed,
        free: selection.total(),
        address,
    }
    .into())
}
