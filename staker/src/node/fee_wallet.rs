//! Filling and emptying a daemon's fee wallet.

use bitcoin::{Amount, FeeRate, ScriptBuf, TxOut};
use covenant_chain::fees::{KEY_SPEND_INPUT, Selection};
use covenant_chain::{ChainError, Node};
use covenant_protocol::IdentityKey;

use super::fee_source::{first_unspent, scan_key};
use crate::rules::fee_wallet::{MAX_INPUTS, TopUp, sweep_output, total};
use crate::{FeeSource, Payment, StakerError};

/// Pays `count` copies of `coin`, which most wallets cannot: they refuse to name an address twice.
pub async fn top_up(
    source: &FeeSource,
    coin: TxOut,
    count: u16,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    let top_up = TopUp::new(coin, count, rate)?;
    let mut selection = Selection::new(source.coins(node).await?).at_most(MAX_INPUTS);
    let address = source.change_address(node).await?;
    let change = address.script_pubkey();
    while selection.add_largest() {
        // Only signing tells the size of a wallet's inputs. The trial pays no fee, so no node takes
        // it.
        let Some(trial) = top_up.transaction(selection.chosen(), &change, Amount::ZERO) else {
            continue;
        };
        let fee = top_up.fee_for(&source.sign(trial).await?);
        let Some(payment) = top_up.transaction(selection.chosen(), &change, fee) else {
            continue;
        };
        let txid = node.broadcast(&source.sign(payment).await?).await?;
        return Ok(Payment {
            txid,
            amount_sat: top_up.amount().to_sat(),
            fee_sat: fee.to_sat(),
            coins: count.into(),
        });
    }
    // Whoever makes up the difference adds one more coin.
    let needed = top_up.needed(selection.chosen().len() + 1, &change);
    Err(ChainError::Funds {
        needed,
        free: selection.total(),
        address,
    }
    .into())
}

/// Sends the largest thousand confirmed coins of `tr(key)` to `to`, but none that costs more than
/// it holds.
pub async fn sweep(
    key: &IdentityKey,
    to: ScriptBuf,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    let worthwhile = Selection::new(scan_key(key, node).await?)
        .worth_spending(rate, KEY_SPEND_INPUT)
        .all();
    let coins = first_unspent(worthwhile, MAX_INPUTS, node).await?;
    let output = sweep_output(&coins, to, rate)?;
    let amount = output.value;
    let tx = covenant_chain::spend(key, &coins, vec![output]);
    Ok(Payment {
        txid: node.broadcast(&tx).await?,
        amount_sat: amount.to_sat(),
        fee_sat: (total(&coins) - amount).to_sat(),
        coins: coins.len(),
    })
}
