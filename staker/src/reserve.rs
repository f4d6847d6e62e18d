//! Filling and emptying a daemon's fee wallet.

use bitcoin::{
    Amount, FeeRate, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, absolute, transaction,
};
use covenant_chain::{ChainError, Coin, Node, spend, vbytes};
use covenant_protocol::IdentityKey;
use serde::Serialize;

use crate::{FeeSource, StakerError};

/// Of a standard transaction's 100,000 vB, these take 58,000.
const MAX_INPUTS: usize = 1_000;

/// A payment that has been sent.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Payment {
    /// Its txid.
    pub txid: Txid,
    /// What arrives.
    pub amount_sat: u64,
    /// Its fee.
    pub fee_sat: u64,
    /// How many coins it makes, or for [`sweep`] spends.
    pub coins: usize,
}

fn fee(rate: FeeRate, vbytes: u64) -> Amount {
    rate.fee_vb(vbytes).unwrap_or(Amount::MAX_MONEY)
}

/// Pays `count` copies of `coin`, which most wallets cannot: they refuse to name an address twice.
pub async fn top_up(
    source: &FeeSource,
    coin: TxOut,
    count: u16,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    if coin.value < coin.script_pubkey.minimal_non_dust() {
        return Err(StakerError::Coins(format!(
            "a coin of {} sat would be dust",
            coin.value.to_sat()
        )));
    }
    let amount = coin
        .value
        .checked_mul(count.into())
        .unwrap_or(Amount::MAX_MONEY)
        .min(Amount::MAX_MONEY);
    let mut coins = source.coins(node).await?;
    let change = source.change(node).await?;
    coins.sort_by_key(|(_, coin)| std::cmp::Reverse(coin.value));
    let mut input = Vec::new();
    let mut spent = Vec::new();
    let mut free = Amount::ZERO;
    for (previous_output, output) in coins.into_iter().take(MAX_INPUTS) {
        input.push(TxIn {
            previous_output,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        });
        free += output.value;
        spent.push(output);
        let Some(left) = free.checked_sub(amount) else {
            continue;
        };
        let leaving = |value| {
            let mut output = vec![coin.clone(); count.into()];
            output.push(TxOut {
                value,
                script_pubkey: change.script_pubkey(),
            });
            Transaction {
                version: transaction::Version::TWO,
                lock_time: absolute::LockTime::ZERO,
                input: input.clone(),
                output,
            }
        };
        // Signed once without a fee, to learn its size.
        let fee = fee(
            rate,
            (source.sign(leaving(left), &spent).await?.vsize() + spent.len()) as u64,
        );
        if let Some(left) = left
            .checked_sub(fee)
            .filter(|&left| left >= change.script_pubkey().minimal_non_dust())
        {
            let txid = node
                .broadcast(&source.sign(leaving(left), &spent).await?)
                .await?;
            return Ok(Payment {
                txid,
                amount_sat: amount.to_sat(),
                fee_sat: fee.to_sat(),
                coins: count.into(),
            });
        }
    }
    let needed = amount + fee(rate, 200 + 43 * u64::from(count));
    Err(ChainError::Funds {
        needed,
        free,
        address: change,
    }
    .into())
}

/// Sends the largest thousand confirmed coins of `tr(key)` to `to`, but none that costs more than it holds.
pub async fn sweep(
    key: &IdentityKey,
    to: ScriptBuf,
    rate: FeeRate,
    node: &Node,
) -> Result<Payment, StakerError> {
    let mut found = node.scan(&[key.public().wallet_script()]).await?;
    let mut coins = Vec::new();
    found.sort_by_key(|found| std::cmp::Reverse(found.output.value));
    for found in found
        .into_iter()
        .filter(|found| found.mature && found.output.value > fee(rate, 58))
    {
        if coins.len() < MAX_INPUTS && node.is_unspent(found.outpoint).await? {
            coins.push(Coin {
                outpoint: found.outpoint,
                value: found.output.value,
            });
        }
    }
    let total = coins.iter().map(|coin| coin.value).sum::<Amount>();
    let dust = to.minimal_non_dust();
    let mut outputs = vec![TxOut {
        value: Amount::ZERO,
        script_pubkey: to,
    }];
    let fee = fee(rate, vbytes(coins.len(), &outputs));
    let empty = || {
        StakerError::Coins("the fee wallet has no confirmed coins that are worth their fee".into())
    };
    outputs[0].value = total
        .checked_sub(fee)
        .filter(|&left| left >= dust)
        .ok_or_else(empty)?;
    let txid = node.broadcast(&spend(key, &coins, outputs)).await?;
    Ok(Payment {
        txid,
        amount_sat: (total - fee).to_sat(),
        fee_sat: fee.to_sat(),
        coins: coins.len(),
    })
}
