//! Filling and emptying a daemon's fee wallet.

use std::collections::BTreeSet;

use bitcoin::{Address, Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut};
use covenant_chain::fees::{KEY_SPEND_INPUT, Selection};
use covenant_chain::{ChainError, Coin, Node};
use covenant_protocol::IdentityKey;

use super::fee_source::{first_unspent, lacks_funds, scan_key};
use crate::rules::fee_wallet::{MAX_INPUTS, TopUp, Unsigned, sweep_output, total};
use crate::{FeeSource, Payment, StakerError};

/// Pays `count` copies of `coin`, which most wallets cannot: they refuse to name an address twice.
pub async fn top_up(
    source: &FeeSource,
    coin: TxOut,
    count: u16,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    let top_up = TopUp::new(coin, count)?;
    let change = source.change_address(node).await?;
    let unsigned = draft_top_up(&top_up, source, &BTreeSet::new(), change, rate, node).await?;
    let fee = unsigned.fee();
    let txid = node.broadcast(&source.sign(unsigned).await?).await?;
    Ok(top_up.payment(txid, fee))
}

/// Chooses the coins of `source` that pay for `top_up`, but none that is `reserved`.
pub(crate) async fn draft_top_up(
    top_up: &TopUp,
    source: &FeeSource,
    reserved: &BTreeSet<OutPoint>,
    change: Address,
    rate: FeeRate,
    node: &Node,
) -> Result<Unsigned, ChainError> {
    let mut coins = source.coins(node).await?;
    coins.retain(|coin| !reserved.contains(&coin.outpoint));
    top_up
        .paid_from(coins, &change.script_pubkey(), rate)
        .map_err(|shortfall| lacks_funds(shortfall, change))
}

/// Sends the largest thousand confirmed coins of `tr(key)` to `to`, but none that costs more than
/// it holds.
pub async fn sweep(
    key: &IdentityKey,
    to: ScriptBuf,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    let (tx, payment) = Sweep::find(key, to, rate, node).await?.sign(key);
    node.broadcast(&tx).await?;
    Ok(payment)
}

/// The coins and the output of a [`sweep`] that is not signed yet.
pub(crate) struct Sweep {
    coins: Vec<Coin>,
    output: TxOut,
}

impl Sweep {
    pub(crate) async fn find(
        key: &IdentityKey,
        to: ScriptBuf,
        rate: FeeRate,
        node: &Node,
    ) -> Result<Self, StakerError> {
        let worthwhile = Selection::new(scan_key(key, node).await?)
            .worth_spending(rate, KEY_SPEND_INPUT)
            .all();
        let coins = first_unspent(worthwhile, MAX_INPUTS, node).await?;
        let output = sweep_output(&coins, to, rate)?;
        Ok(Self { coins, output })
    }

    /// What its coins hold.
    pub(crate) fn held(&self) -> Amount {
        total(&self.coins)
    }

    pub(crate) fn fee(&self) -> Amount {
        self.held() - self.output.value
    }

    pub(crate) fn sign(&self, key: &IdentityKey) -> (Transaction, Payment) {
        let tx = covenant_chain::spend(key, &self.coins, vec![self.output.clone()]);
        let payment = Payment {
            txid: tx.compute_txid(),
            amount_sat: self.output.value.to_sat(),
            fee_sat: self.fee().to_sat(),
            coins: self.coins.len(),
        };
        (tx, payment)
    }
}
