//! Raising a pre-signed transaction's fee with a child that spends its anchor.

use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, FeeRate, OutPoint, Sequence, Transaction, TxIn, TxOut, Txid, absolute,
};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, TxKind};
use serde::Serialize;

use crate::{FeeSource, StakerError};

/// BIP-431 limits a child to 1,000 vB.
pub(crate) const MAX_COINS: usize = 10;

/// So do its outputs.
const MAX_CHANGE_OUTPUTS: u64 = 8;

/// What to offer for a parent and its child.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Bid {
    /// The rate for both. To replace a rival, more is paid as needed.
    pub rate: FeeRate,
    /// The most that the child may cost.
    pub max_fee: Amount,
    /// Into how many coins of at least `max_fee` the change is split, if it allows, for later children.
    pub change_outputs: u64,
}

impl From<FeeRate> for Bid {
    fn from(rate: FeeRate) -> Self {
        Self {
            rate,
            max_fee: Amount::MAX_MONEY,
            change_outputs: 1,
        }
    }
}

/// The state of a pre-signed transaction after [`bump`].
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Bumped {
    /// Which one.
    pub transaction: TxKind,
    /// Its txid.
    pub txid: Txid,
    /// The child that pays for it, if it needs one.
    pub child: Option<Txid>,
    /// False if the rate was paid already.
    pub sent: bool,
    /// The fee of both.
    pub fee_sat: u64,
    /// The size of both.
    pub vbytes: u64,
}

/// What [`try_bump`] did.
#[doc(hidden)]
#[derive(Debug, Clone, Copy)]
pub enum BumpOutcome {
    /// The transaction is in the mempool, and pays the rate.
    Bumped(Bumped),
    /// The transaction has no coin to spend.
    CoinGone(CoinGone),
}

/// The coin that a pre-signed transaction spends is not in the UTXO set.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CoinGone {
    /// It was missing from the start.
    #[error("the coin that {0} spends is unconfirmed or gone; see `covenant bond status`")]
    Missing(TxKind),
    /// A block spent it while the child was being made.
    #[error("a block has just spent the coin of {0}; see `covenant bond status`")]
    JustSpent(TxKind),
}

/// The bond's pre-signed transaction that is in the mempool; of two, the parent.
pub async fn waiting_transaction(
    bond: &Bond,
    node: &Node,
) -> Result<Option<Transaction>, StakerError> {
    for kind in TxKind::ALL {
        if let Some((tx, _)) = node
            .mempool_transaction(bond.contract().transaction(kind).compute_txid())
            .await?
        {
            return Ok(Some(tx));
        }
    }
    Ok(None)
}

/// Brings the signed `parent`, in the mempool or not, to the rate of `bid`. It replaces any child that
/// it has, and any other spend of its coin that waits in the mempool.
pub async fn bump(
    bond: &Bond,
    parent: &Transaction,
    source: &FeeSource,
    bid: impl Into<Bid>,
    node: &Node,
) -> Result<Bumped, StakerError> {
    match try_bump(bond, parent, source, bid, node).await? {
        BumpOutcome::Bumped(bumped) => Ok(bumped),
        BumpOutcome::CoinGone(gone) => Err(StakerError::Coins(gone.to_string())),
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
    let contract = bond.contract();
    let txid = parent.compute_txid();
    let kind = contract.kind_of(txid).ok_or_else(|| {
        StakerError::Signed(
            "only a pre-signed transaction has an anchor; raise a withdrawal's fee by making it again".into(),
        )
    })?;
    if node
        .utxo(contract.outpoint(kind.spends()), false)
        .await?
        .is_none()
    {
        return Ok(BumpOutcome::CoinGone(CoinGone::Missing(kind)));
    }
    let anchor = OutPoint::new(txid, 1);
    let earlier = match node.spender(anchor).await? {
        Some(child) => node.mempool_transaction(child).await?,
        None => None,
    };
    let parent_fee = Amount::from_sat(contract.request().fee_sat.into());
    let outcome = |child: Option<&(Transaction, Amount)>, sent| Bumped {
        transaction: kind,
        txid,
        child: child.map(|(child, _)| child.compute_txid()),
        sent,
        fee_sat: (parent_fee + child.map_or(Amount::ZERO, |(_, fee)| *fee)).to_sat(),
        vbytes: (parent.vsize() + child.map_or(0, |(child, _)| child.vsize())) as u64,
    };
    let due = |vbytes: u64| bid.rate.fee_vb(vbytes).unwrap_or(Amount::MAX_MONEY);
    let present = outcome(earlier.as_ref(), false);
    if node.in_mempool(txid).await? && due(present.vbytes).to_sat() <= present.fee_sat {
        return Ok(BumpOutcome::Bumped(present));
    }
    if earlier.is_none()
        && due(present.vbytes) <= parent_fee
        && node.broadcast(parent).await.is_ok()
    {
        return Ok(BumpOutcome::Bumped(Bumped {
            sent: true,
            ..present
        }));
    }

    // The earlier child's coins come first: they look spent, and may be all that the wallet has.
    let mut coins = Vec::new();
    for outpoint in earlier
        .iter()
        .flat_map(|(child, _)| &child.input)
        .map(|input| input.previous_output)
    {
        if let Some(utxo) = node.utxo(outpoint, false).await?
            && source.owns(&utxo.output.script_pubkey).await?
        {
            coins.push((outpoint, utxo.output));
        }
    }
    let mut fresh = source.coins(node).await?;
    fresh.sort_by_key(|(_, coin)| std::cmp::Reverse(coin.value));
    coins.extend(fresh);

    let rival = rival(node, parent).await?;
    let fee_for = |child_vbytes: u64| {
        let vbytes = parent.vsize() as u64 + child_vbytes;
        let paid = parent_fee.to_sat();
        // Core replaces by a package only if that pays more in all, and a better rate than rival and parent.
        let for_rival = rival.map_or(0, |(fee, rate)| {
            (fee.to_sat() + vbytes).max(vbytes * (rate.max(paid / parent.vsize() as u64) + 1))
        });
        let for_both = due(vbytes)
            .max(Amount::from_sat(for_rival))
            .checked_sub(parent_fee)
            .unwrap_or_default();
        let outbid =
            earlier.as_ref().map_or(Amount::ZERO, |(_, fee)| *fee) + Amount::from_sat(child_vbytes);
        for_both.max(due(child_vbytes)).max(outbid)
    };
    let child = pay(
        (anchor, parent.output[1].clone()),
        &coins,
        source,
        source.change(node).await?,
        bid,
        fee_for,
    )
    .await?;
    if let Err(error) = node.broadcast_package(parent, &child.0).await {
        let mined = node.utxo(anchor, false).await?.is_some()
            || node
                .utxo(contract.outpoint(kind.spends()), false)
                .await?
                .is_none();
        return if mined {
            Ok(BumpOutcome::CoinGone(CoinGone::JustSpent(kind)))
        } else {
            Err(error.into())
        };
    }
    Ok(BumpOutcome::Bumped(outcome(Some(&child), true)))
}

/// Another spend of the parent's coin in the mempool: its fee with its children's, and the best of their rates.
async fn rival(node: &Node, parent: &Transaction) -> Result<Option<(Amount, u64)>, ChainError> {
    let Some(txid) = node
        .spender(parent.input[0].previous_output)
        .await?
        .filter(|&txid| txid != parent.compute_txid())
    else {
        return Ok(None);
    };
    let Some((tx, mut fee)) = node.mempool_transaction(txid).await? else {
        return Ok(None);
    };
    let alone = fee.to_sat() / tx.vsize() as u64;
    let mut vbytes = tx.vsize() as u64;
    let mut children = std::collections::BTreeSet::new();
    // No pre-signed transaction has more outputs.
    for vout in (0..3).take(tx.output.len()) {
        children.extend(node.spender(OutPoint::new(txid, vout)).await?);
    }
    for child in children {
        if let Some((child, paid)) = node.mempool_transaction(child).await? {
            (fee, vbytes) = (fee + paid, vbytes + child.vsize() as u64);
        }
    }
    Ok(Some((fee, alone.max(fee.to_sat() / vbytes))))
}

/// The child with the fewest of `coins` that pays its fee, and that fee.
async fn pay(
    anchor: (OutPoint, TxOut),
    coins: &[(OutPoint, TxOut)],
    source: &FeeSource,
    change: Address,
    bid: Bid,
    fee_for: impl Fn(u64) -> Amount,
) -> Result<(Transaction, Amount), StakerError> {
    for count in 1..=coins.len().min(MAX_COINS) {
        let (outpoints, spent): (Vec<_>, Vec<_>) = [&anchor]
            .into_iter()
            .chain(&coins[..count])
            .cloned()
            .unzip();
        let input = |&previous_output| TxIn {
            previous_output,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        };
        let total: Amount = spent.iter().map(|coin| coin.value).sum();
        let parts = (total.to_sat() / bid.max_fee.to_sat().max(1))
            .saturating_sub(1)
            .min(bid.change_outputs)
            .clamp(1, MAX_CHANGE_OUTPUTS);
        let paying = |value: Amount| Transaction {
            version: Version(3),
            lock_time: absolute::LockTime::ZERO,
            input: outpoints.iter().map(input).collect(),
            output: (0..parts)
                .map(|part| TxOut {
                    value: (value + Amount::from_sat(part)) / parts,
                    script_pubkey: change.script_pubkey(),
                })
                .collect(),
        };
        // Signed once to learn its size, with no fee, so that this version is of no use to anyone. An ECDSA
        // signature may come out a byte longer the second time.
        let fee = fee_for((source.sign(paying(total), &spent).await?.vsize() + count) as u64);
        if fee > bid.max_fee {
            return Err(ChainError::Budget(fee, bid.max_fee).into());
        }
        if let Some(left) = total
            .checked_sub(fee)
            .filter(|&left| left >= change.script_pubkey().minimal_non_dust())
        {
            return Ok((source.sign(paying(left), &spent).await?, fee));
        }
    }
    let needed = fee_for(160) + Amount::from_sat(330);
    let free = coins
        .iter()
        .take(MAX_COINS)
        .map(|(_, coin)| coin.value)
        .sum();
    Err(ChainError::Funds {
        needed,
        free,
        address: change,
    }
    .into())
}
