//! Choosing coins and signing the transactions that a post still lacks. No I/O.

use std::ops::RangeInclusive;

use bitcoin::{Amount, Network, ScriptBuf, TxOut};
use covenant_protocol::fallback::Carrier;
use covenant_protocol::{Height, IdentityKey};

use super::post::{Post, Signed};
use crate::{ChainError, Coin, spend, vbytes};

/// Nodes take a chain of at most 25 unconfirmed transactions.
pub(super) const MAX_UNCONFIRMED: usize = 20;

const DUST: Amount = Amount::from_sat(330);
const INPUT_VBYTES: u64 = 58;

pub(super) struct Plan<'a> {
    pub(super) key: &'a IdentityKey,
    pub(super) network: Network,
    pub(super) post: &'a Post,
    pub(super) height: Height,
    /// The pieces that stay, of which the first `confirmed` are in blocks.
    pub(super) kept: &'a [Signed],
    pub(super) confirmed: usize,
    /// The transaction in the mempool that the first new one must outbid. Only a chain's last is ever
    /// replaced, and it pays for those before it: replacing an earlier one would cost all later fees again.
    pub(super) replaces: Option<&'a Signed>,
    /// Coins that the first new transaction must spend.
    pub(super) forced: Vec<Coin>,
    /// Coins that it may spend.
    pub(super) free: Vec<Coin>,
}

impl Plan<'_> {
    /// Signs at the highest of `rates` that coins and budget allow: a low fee beats no record.
    pub(super) fn sign(
        &self,
        carrier: Carrier,
        rates: RangeInclusive<u64>,
    ) -> Result<Vec<Signed>, ChainError> {
        let (least, mut rate) = rates.into_inner();
        let scripts = carrier.scripts(&self.post.record);
        let blocks = self.post.deadline.since(self.height) as usize;
        if self.kept.is_empty()
            && self.replaces.is_none()
            && scripts.len() > MAX_UNCONFIRMED * blocks
        {
            return Err(ChainError::TooLong {
                pieces: scripts.len(),
                deadline: self.post.deadline,
            });
        }
        let wanted = self.sign_at(carrier, &scripts, rate);
        // A challenge that lingers at too low a rate turns void and loses its stipends, so none starts that way.
        if wanted.is_ok()
            || (!self.post.outputs.is_empty() && self.kept.is_empty() && self.replaces.is_none())
        {
            return wanted;
        }
        while rate > least {
            rate = (rate - rate.div_ceil(10)).max(least);
            if let Ok(signed) = self.sign_at(carrier, &scripts, rate) {
                return Ok(signed);
            }
        }
        wanted
    }

    fn outputs(&self, scripts: &[ScriptBuf], position: usize) -> Vec<TxOut> {
        let unpaid = |script_pubkey| TxOut {
            value: Amount::ZERO,
            script_pubkey,
        };
        let mut outputs = vec![
            unpaid(scripts[position].clone()),
            unpaid(self.key.public().wallet_script()),
        ];
        if position + 1 == scripts.len() {
            outputs.extend(self.post.outputs.iter().cloned());
        }
        outputs
    }

    fn sign_at(
        &self,
        carrier: Carrier,
        scripts: &[ScriptBuf],
        rate: u64,
    ) -> Result<Vec<Signed>, ChainError> {
        let start = self.kept.len();
        let outputs: Vec<_> = (start..scripts.len())
            .map(|position| self.outputs(scripts, position))
            .collect();
        let later_fees: Vec<_> = outputs[1..]
            .iter()
            .map(|outputs| Amount::from_sat(rate * vbytes(1, outputs)))
            .collect();
        let later = later_fees.iter().copied().sum::<Amount>() + self.post.payments();

        let waiting = &self.kept[self.confirmed..];
        let owed: u64 = waiting
            .iter()
            .map(|signed| rate * signed.tx.weight().to_vbytes_ceil())
            .sum();
        let owed = owed.saturating_sub(waiting.iter().map(|signed| signed.fee.to_sat()).sum());
        let first_fee = |inputs: usize| {
            let size = vbytes(inputs, &outputs[0]);
            // BIP-125: a replacement pays the old fee, and for its own relay on top.
            let outbid = self
                .replaces
                .map_or(0, |replaced| replaced.fee.to_sat() + size);
            Amount::from_sat((rate * size + owed).max(outbid))
        };
        let mut coins = self.select(rate, |inputs| first_fee(inputs) + later + DUST)?;

        let cost = self.kept.iter().map(|signed| signed.fee).sum::<Amount>()
            + first_fee(coins.len())
            + later;
        if let Some(budget) = self.post.budget.filter(|&budget| cost > budget) {
            return Err(ChainError::Budget(cost, budget));
        }
        let fees = std::iter::once(first_fee(coins.len())).chain(later_fees);
        // A reorganisation can return more pieces to the mempool than were ever sent at once.
        let room = MAX_UNCONFIRMED.saturating_sub(waiting.len()).max(1);
        let mut signed = Vec::new();
        for (position, (mut outputs, fee)) in
            (start..).zip(outputs.into_iter().zip(fees)).take(room)
        {
            let paid: Amount = outputs.iter().map(|output| output.value).sum();
            outputs[1].value = total(&coins) - paid - fee;
            let tx = spend(self.key, &coins, outputs);
            let last = position + 1 == scripts.len();
            let piece = Signed {
                carrier,
                position,
                last,
                tx,
                fee,
                sat_per_vbyte: rate,
                height: self.height,
            };
            coins = vec![piece.change()];
            signed.push(piece);
        }
        Ok(signed)
    }

    /// The link to the piece before comes first. Then the stipend, then the smallest coin that suffices, so
    /// that a large reserve stays free for other posts.
    fn select(&self, rate: u64, needed: impl Fn(usize) -> Amount) -> Result<Vec<Coin>, ChainError> {
        let mut coins: Vec<_> = self
            .kept
            .last()
            .map(Signed::change)
            .into_iter()
            .chain(self.forced.iter().copied())
            .collect();
        let mut free: Vec<_> = self
            .free
            .iter()
            .copied()
            .filter(|coin| coin.value.to_sat() > rate * INPUT_VBYTES)
            .collect();
        free.sort_by_key(|coin| coin.value);
        let stipend = self
            .post
            .preferred(&[&self.forced[..], &self.free].concat());
        while total(&coins) < needed(coins.len()) {
            let missing = needed(coins.len() + 1) - total(&coins);
            let preferred = free.iter().position(|coin| Some(*coin) == stipend);
            let Some(next) = preferred
                .or(free.iter().position(|coin| coin.value >= missing))
                .or(free.len().checked_sub(1))
            else {
                let address = self.key.public().wallet_address(self.network);
                return Err(ChainError::Funds {
                    needed: needed(coins.len() + 1),
                    free: total(&coins),
                    address,
                });
            };
            coins.push(free.remove(next));
        }
        Ok(coins)
    }
}

fn total(coins: &[Coin]) -> Amount {
    coins.iter().map(|coin| coin.value).sum()
}
