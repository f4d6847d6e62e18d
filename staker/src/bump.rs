//! Raising a pre-signed transaction's fee with a child that spends its anchor.

use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, FeeRate, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, absolute,
};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, IdentityKey, TxKind};
use serde::Serialize;

use crate::{CoreWallet, StakerError};

/// BIP-431 limits a child to 1,000 vB.
const MAX_COINS: usize = 10;

/// Marks the children in a wallet.
const LABEL: &str = "covenant bump";

/// Whose coins pay.
pub enum FeeSource {
    /// Those at `tr(key)`.
    Key(IdentityKey),
    /// A wallet's.
    Wallet(CoreWallet),
}

impl FeeSource {
    async fn coins(&self, node: &Node) -> Result<Vec<(OutPoint, TxOut)>, ChainError> {
        let key = match self {
            Self::Key(key) => key,
            Self::Wallet(wallet) => {
                wallet.abandon(LABEL).await?;
                return wallet.coins().await;
            }
        };
        let mut coins = Vec::new();
        let mut found = node.scan(&[key.public().wallet_script()]).await?;
        found.sort_by_key(|found| std::cmp::Reverse(found.output.value));
        for found in found.into_iter().filter(|found| found.mature).take(10 * MAX_COINS) {
            if node.is_unspent(found.outpoint).await? {
                coins.push((found.outpoint, found.output));
            }
        }
        Ok(coins)
    }

    async fn owns(&self, script: &ScriptBuf) -> Result<bool, ChainError> {
        match self {
            Self::Key(key) => Ok(key.public().wallet_script() == *script),
            Self::Wallet(wallet) => wallet.owns(script).await,
        }
    }

    async fn change(&self, node: &Node) -> Result<Address, ChainError> {
        match self {
            Self::Key(key) => Ok(key.public().wallet_address(node.network())),
            Self::Wallet(wallet) => {
                let address = wallet
                    .new_address(LABEL)
                    .await?
                    .parse::<Address<_>>()
                    .and_then(|a| a.require_network(node.network()));
                address.map_err(|error| ChainError::Garbled("getnewaddress", error.to_string()))
            }
        }
    }

    async fn sign(&self, tx: Transaction, spent: &[TxOut]) -> Result<Transaction, StakerError> {
        match self {
            Self::Key(key) => Ok(key.sign_wallet_inputs(tx, spent).expect("one spent output per input")),
            Self::Wallet(wallet) => wallet.sign_raw(&tx, spent).await,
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

/// The bond's pre-signed transaction that is in the mempool; of two, the parent.
pub async fn waiting_transaction(bond: &Bond, node: &Node) -> Result<Option<Transaction>, StakerError> {
    for kind in TxKind::ALL {
        if let Some((tx, _)) =
            node.mempool_transaction(bond.contract().transaction(kind).compute_txid()).await?
        {
            return Ok(Some(tx));
        }
    }
    Ok(None)
}

/// Brings the signed `parent`, in the mempool or not, to `rate`, replacing any child that it has.
pub async fn bump(
    bond: &Bond,
    parent: &Transaction,
    source: &FeeSource,
    rate: FeeRate,
    node: &Node,
) -> Result<Bumped, StakerError> {
    let (contract, txid) = (bond.contract(), parent.compute_txid());
    let kind = contract.kind_of(txid).ok_or_else(|| {
        StakerError::Signed(
            "only a pre-signed transaction has an anchor; raise a withdrawal's fee by making it again".into(),
        )
    })?;
    if node.utxo(contract.outpoint(kind.spends()), false).await?.is_none() {
        return Err(StakerError::Coins(format!(
            "the coin that {kind} spends is unconfirmed or gone; see `covenant bond status`"
        )));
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
    let due = |vbytes: u64| rate.fee_vb(vbytes).unwrap_or(Amount::MAX_MONEY);
    let present = outcome(earlier.as_ref(), false);
    if node.in_mempool(txid).await? && due(present.vbytes).to_sat() <= present.fee_sat {
        return Ok(present);
    }
    if earlier.is_none() && due(present.vbytes) <= parent_fee && node.broadcast(parent).await.is_ok() {
        return Ok(Bumped { sent: true, ..present });
    }

    // The earlier child's coins come first: they look spent, and may be all that the wallet has.
    let mut coins = Vec::new();
    for outpoint in earlier.iter().flat_map(|(child, _)| &child.input).map(|input| input.previous_output) {
        if let Some(utxo) = node.utxo(outpoint, false).await?
            && source.owns(&utxo.output.script_pubkey).await?
        {
            coins.push((outpoint, utxo.output));
        }
    }
    let mut fresh = source.coins(node).await?;
    fresh.sort_by_key(|(_, coin)| std::cmp::Reverse(coin.value));
    coins.extend(fresh);

    let fee_for = |child_vbytes: u64| {
        let for_rate = due(parent.vsize() as u64 + child_vbytes).checked_sub(parent_fee).unwrap_or_default();
        let outbid = earlier.as_ref().map_or(Amount::ZERO, |(_, fee)| *fee) + Amount::from_sat(child_vbytes);
        for_rate.max(due(child_vbytes)).max(outbid)
    };
    let child =
        pay((anchor, parent.output[1].clone()), &coins, source, source.change(node).await?, fee_for).await?;
    if let Err(error) = node.broadcast_package(parent, &child.0).await {
        let mined = node.utxo(anchor, false).await?.is_some()
            || node.utxo(contract.outpoint(kind.spends()), false).await?.is_none();
        return Err(if mined {
            StakerError::Coins(format!(
                "a block has just spent the coin of {kind}; see `covenant bond status`"
            ))
        } else {
            error.into()
        });
    }
    Ok(outcome(Some(&child), true))
}

/// The child with the fewest of `coins` that pays its fee, and that fee.
async fn pay(
    anchor: (OutPoint, TxOut),
    coins: &[(OutPoint, TxOut)],
    source: &FeeSource,
    change: Address,
    fee_for: impl Fn(u64) -> Amount,
) -> Result<(Transaction, Amount), StakerError> {
    for count in 1..=coins.len().min(MAX_COINS) {
        let (outpoints, spent): (Vec<_>, Vec<_>) =
            [&anchor].into_iter().chain(&coins[..count]).cloned().unzip();
        let input = |&previous_output| TxIn {
            previous_output,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        };
        let total: Amount = spent.iter().map(|coin| coin.value).sum();
        let paying = |value| Transaction {
            version: Version(3),
            lock_time: absolute::LockTime::ZERO,
            input: outpoints.iter().map(input).collect(),
            output: vec![TxOut { value, script_pubkey: change.script_pubkey() }],
        };
        // Signed once to learn its size, with no fee, so that this version is of no use to anyone. An ECDSA
        // signature may come out a byte longer the second time.
        let fee = fee_for((source.sign(paying(total), &spent).await?.vsize() + count) as u64);
        if let Some(left) =
            total.checked_sub(fee).filter(|&left| left >= change.script_pubkey().minimal_non_dust())
        {
            return Ok((source.sign(paying(left), &spent).await?, fee));
        }
    }
    let (needed, free) = (
        fee_for(160) + Amount::from_sat(330),
        coins.iter().take(MAX_COINS).map(|(_, coin)| coin.value).sum(),
    );
    Err(ChainError::Funds { needed, free, address: change }.into())
}
