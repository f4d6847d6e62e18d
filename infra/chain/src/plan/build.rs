//! Building and signing the pieces that a post still lacks.

use bitcoin::{Amount, FeeRate, Network, ScriptBuf, TxOut};
use covenant_protocol::fallback::Carrier;
use covenant_protocol::{Height, IdentityKey};

use super::bid::Bid;
use super::funds::Funds;
use super::job::{CHANGE_OUTPUT, Piece};
use super::progress::{MAX_UNCONFIRMED, Slot};
use crate::fees::{self, ancestor_deficit, key_spend_weight, replacement_fee};
use crate::{ChainError, Coin, Post, spend};

/// What has been decided about the next pieces: where they go, at what rate, and from which coins.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) slot: Slot,
    pub(super) bid: Bid,
    pub(super) funds: Funds,
}

/// Turns a draft into signed pieces.
pub(super) struct Builder<'a> {
    pub(super) key: &'a IdentityKey,
    pub(super) network: Network,
    pub(super) post: &'a Post,
    pub(super) tip: Height,
    pub(super) draft: &'a Draft,
}

/// The inputs of the first piece to sign, and the fees of that piece and all later ones.
struct Funding {
    coins: Vec<Coin>,
    fees: Vec<Amount>,
}

/// How far into the wallet a rate may reach.
#[derive(Clone, Copy)]
enum Reach {
    /// It may take every free coin.
    AllCoins,
    /// It may take one coin, and at most half of that. So other posts keep their stipends, and the
    /// change can pay for the answer that follows.
    OneAmpleCoin,
}

impl Builder<'_> {
    /// Signs at the highest rate of the bid that coins and budget allow, because a low fee beats no
    /// record.
    pub(super) fn sign(&self, carrier: Carrier) -> Result<Vec<Piece>, ChainError> {
        let begins_post = self.draft.slot.begins_post();
        let deadline = self.post.deadline;
        let outputs = self.missing_outputs(carrier);
        let blocks_left = deadline.since(self.tip) as usize;
        if begins_post && outputs.len() > MAX_UNCONFIRMED * blocks_left {
            return Err(ChainError::TooLong {
                pieces: outputs.len(),
                deadline,
            });
        }

        let bid = self.draft.bid.for_carrier(carrier);
        if let Some(rate) = bid.generous
            && let Ok(funding) = self.fund(&outputs, rate, Reach::OneAmpleCoin)
        {
            return Ok(self.sign_pieces(carrier, outputs, funding, rate));
        }
        let obstacle = match self.fund(&outputs, bid.target, Reach::AllCoins) {
            Ok(funding) => return Ok(self.sign_pieces(carrier, outputs, funding, bid.target)),
            Err(obstacle) => obstacle,
        };
        // A challenge that lingers at too low a rate turns void and loses its stipends, so none
        // starts that way.
        if begins_post && !self.post.outputs.is_empty() {
            return Err(obstacle);
        }
        for rate in bid.lower_rates() {
            if let Ok(funding) = self.fund(&outputs, rate, Reach::AllCoins) {
                return Ok(self.sign_pieces(carrier, outputs, funding, rate));
            }
        }
        Err(obstacle)
    }

    /// The outputs of each piece from the slot to the record's end. Their change is still empty.
    fn missing_outputs(&self, carrier: Carrier) -> Vec<Vec<TxOut>> {
        let empty = |script_pubkey: ScriptBuf| TxOut {
            value: Amount::ZERO,
            script_pubkey,
        };
        let change = empty(self.key.public().wallet_script());
        let mut pieces: Vec<Vec<TxOut>> = carrier
            .scripts(&self.post.record)
            .into_iter()
            .skip(self.draft.slot.kept.pieces.len())
            .map(|script| vec![empty(script), change.clone()])
            .collect();
        if let Some(last) = pieces.last_mut() {
            last.extend(self.post.outputs.iter().cloned());
        }
        pieces
    }

    /// Chooses coins that pay for the whole rest of the record at `rate`, so that it cannot stop
    /// halfway.
    fn fund(
        &self,
        outputs: &[Vec<TxOut>],
        rate: FeeRate,
        reach: Reach,
    ) -> Result<Funding, ChainError> {
        let Draft { slot, funds, .. } = self.draft;
        let first_fee = |inputs| self.first_fee(inputs, &outputs[0], rate);
        // Each later piece spends nothing but the change of the one before.
        let later_fees: Vec<Amount> = outputs[1..]
            .iter()
            .map(|outputs| fees::fee(rate, key_spend_weight(1, outputs)))
            .collect();
        let later_cost = later_fees.iter().copied().sum::<Amount>() + self.post.payments();
        let change = &outputs[0][CHANGE_OUTPUT as usize];
        let least_change = change.script_pubkey.minimal_non_dust();

        let (selection, margin) = match reach {
            Reach::AllCoins => (funds.selection(self.post, slot, rate), 1),
            Reach::OneAmpleCoin => (funds.single_coin(), 2),
        };
        let coins = selection
            .cover(|inputs| (first_fee(inputs) + later_cost) * margin + least_change)
            .map_err(|shortfall| ChainError::Funds {
                needed: shortfall.needed,
                free: shortfall.available,
                address: self.key.public().wallet_address(self.network),
            })?;

        let mut fees = vec![first_fee(coins.len())];
        let kept_fees: Amount = slot.kept.pieces.iter().map(|piece| piece.fee).sum();
        let cost = kept_fees + fees[0] + later_cost;
        if let Some(budget) = self.post.budget
            && cost > budget
        {
            return Err(ChainError::Budget(cost, budget));
        }
        fees.extend(later_fees);
        Ok(Funding { coins, fees })
    }

    /// The fee of the piece in the slot. It brings its unconfirmed ancestors to `rate`, and outbids
    /// what it replaces.
    fn first_fee(&self, inputs: usize, outputs: &[TxOut], rate: FeeRate) -> Amount {
        let Draft { slot, bid, .. } = self.draft;
        let weight = key_spend_weight(inputs, outputs);
        let ancestors = slot.kept.unconfirmed().iter().map(Piece::paid);
        let fee = fees::fee(rate, weight) + ancestor_deficit(rate, ancestors);
        match &slot.replaces {
            Some(replaced) => fee.max(replacement_fee(replaced.fee, weight, bid.incremental)),
            None => fee,
        }
    }

    /// Signs as many of the missing pieces as the mempool has room for.
    fn sign_pieces(
        &self,
        carrier: Carrier,
        outputs: Vec<Vec<TxOut>>,
        funding: Funding,
        rate: FeeRate,
    ) -> Vec<Piece> {
        let kept = &self.draft.slot.kept;
        // A reorg can return more pieces to the mempool than were ever sent at once. The last is
        // raised even so.
        let room = MAX_UNCONFIRMED
            .saturating_sub(kept.unconfirmed().len())
            .max(1);
        let missing = outputs.len();
        let mut coins = funding.coins;
        let mut pieces = Vec::new();
        for (index, mut outputs) in outputs.into_iter().enumerate().take(room) {
            let fee = funding.fees[index];
            let spent: Amount = coins.iter().map(|coin| coin.value).sum();
            let paid: Amount = outputs.iter().map(|output| output.value).sum();
            outputs[CHANGE_OUTPUT as usize].value = spent - paid - fee;
            let piece = Piece {
                carrier,
                position: kept.pieces.len() + index,
                last: index + 1 == missing,
                tx: spend(self.key, &coins, outputs),
                fee,
                sat_per_vbyte: fees::to_sat_per_vbyte(rate),
                height: self.tip,
            };
            coins = vec![piece.change()];
            pieces.push(piece);
        }
        pieces
    }
}
