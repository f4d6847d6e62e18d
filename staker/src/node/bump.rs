//! Drafting a child that pays for its parent, and sending a pre-signed transaction with one.

use std::collections::BTreeSet;

use bitcoin::{Address, Amount, OutPoint, Transaction};
use covenant_chain::fees::{Paid, Rival, Selection};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, TxKind};

use super::coins::is_in_utxo_set;
use super::family::find_unconfirmed;
use super::fee_source::lacks_funds;
use crate::rules::bump::{ChildPlan, EarlierChild, Hook, MAX_COINS, NoChild, Parent, Unconfirmed};
use crate::rules::error::{CoinGone, CoinsError};
use crate::rules::fee_coin::FeeCoin;
use crate::rules::fee_wallet::Unsigned;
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

    let draft = ChildDraft {
        hook: &parent.hook(earlier),
        lifted: parent.paid(),
        contender: Some(parent),
        reserved: &BTreeSet::new(),
        bid,
        change: source.change_address(node).await?,
    };
    let unsigned = draft.pay_from(source, node).await?;
    let child = Unconfirmed {
        fee: unsigned.fee(),
        tx: source.sign(unsigned).await?,
    };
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
pub(super) async fn find_child(
    parent: Parent<'_>,
    node: &Node,
) -> Result<Option<Unconfirmed>, ChainError> {
    match node.spender(parent.anchor()).await? {
        Some(txid) => find_unconfirmed(txid, node).await,
        None => Ok(None),
    }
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

/// A child whose coins have still to be chosen.
pub(crate) struct ChildDraft<'a> {
    pub(crate) hook: &'a Hook,
    /// The transactions that it pays for.
    pub(crate) lifted: Paid,
    /// Its pre-signed parent, which must outbid any other spend of the bond's coin.
    pub(crate) contender: Option<Parent<'a>>,
    /// The coins that it must not add.
    pub(crate) reserved: &'a BTreeSet<OutPoint>,
    pub(crate) bid: Bid,
    pub(crate) change: Address,
}

impl ChildDraft<'_> {
    /// Gathers what the child must outbid, and the coins of `source` that pay for it.
    pub(crate) async fn pay_from(
        &self,
        source: &FeeSource,
        node: &Node,
    ) -> Result<Unsigned, ChainError> {
        let reused = match &self.hook.earlier {
            Some(child) => own_coins_of(child, source, node).await?,
            None => Vec::new(),
        };
        // Change usually pays alone, and the search for a key's coins takes minutes on mainnet.
        if !self.hook.coin.is_anchor() {
            match self.choose(&reused, Vec::new(), node).await {
                Err(ChainError::Funds { .. }) => {}
                outcome => return outcome,
            }
        }
        self.choose(&reused, source.coins(node).await?, node).await
    }

    /// The child from the fewest coins. Those that are `reused` from the earlier child come first:
    /// they look spent, and may be all that the wallet has.
    async fn choose(
        &self,
        reused: &[FeeCoin],
        mut free: Vec<FeeCoin>,
        node: &Node,
    ) -> Result<Unsigned, ChainError> {
        // The coins of a funding that has not been sent look free.
        let mut taken: BTreeSet<_> = spent_by(&self.hook.carrier).collect();
        taken.extend(self.reserved);
        taken.insert(self.hook.coin.outpoint);
        taken.extend(reused.iter().map(|coin| coin.outpoint));
        free.retain(|coin| !taken.contains(&coin.outpoint));

        let earlier = self.hook.earlier.as_ref().map(|child| EarlierChild {
            paid: Paid::new(&child.tx, child.fee),
            is_ours: !reused.is_empty() || !self.hook.coin.is_anchor(),
        });
        let rival = match self.contender {
            Some(parent) => find_rival(parent, node).await?,
            None => None,
        };
        let plan = ChildPlan {
            hook: self.hook,
            lifted: self.lifted,
            bid: self.bid,
            earlier,
            rival,
            incremental_rate: node.incremental_rate().await?,
            change: self.change.script_pubkey(),
        };
        let selection = Selection::new(free)
            .prefer(reused.iter().cloned())
            .at_most(MAX_COINS);
        plan.child(selection).map_err(|cause| match cause {
            NoChild::OverBudget(fee) => ChainError::Budget(fee, self.bid.max_fee),
            NoChild::Coins(shortfall) => lacks_funds(shortfall, self.change.clone()),
        })
    }
}

/// The confirmed coins of `source` that `child` spends.
async fn own_coins_of(
    child: &Unconfirmed,
    source: &FeeSource,
    node: &Node,
) -> Result<Vec<FeeCoin>, ChainError> {
    let mut coins = Vec::new();
    for outpoint in spent_by(&child.tx) {
        if let Some(utxo) = node.utxo(outpoint, false).await?
            && let Some(claim) = source.claim(outpoint, utxo.output).await?
        {
            coins.push(claim.coin);
        }
    }
    Ok(coins)
}
