//! Choosing a slot and a rate, and signing the transactions for them.

use bitcoin::{Amount, FeeRate, Network, ScriptBuf, TxOut};
use covenant_protocol::fallback::Carrier;
use covenant_protocol::{Height, IdentityKey};

use super::bid::Bid;
use super::funds::Funds;
use super::job::{CHANGE_OUTPUT, Job, Piece};
use super::price::{Funding, Obstacle, Pricing};
use super::progress::{MAX_UNCONFIRMED, Progress};
use super::slot::{MAX_FAMILY, Move, Slot};
use crate::{ChainError, Coin, fees, spend};

/// What is known before signing: which transactions are out, the rate to offer, and the coins.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) progress: Progress,
    pub(super) bid: Bid,
    pub(super) funds: Funds,
    /// The moves that the node has said it would not take.
    pub(super) refused: Vec<Move>,
}

/// Transactions that are signed, and neither stored nor sent.
pub(super) struct Signed {
    pub(super) kind: Move,
    /// In the order in which they are sent. There is at least one.
    pub(super) transactions: Vec<Piece>,
}

/// Turns a draft into signed transactions.
pub(super) struct Builder<'a> {
    pub(super) key: &'a IdentityKey,
    pub(super) network: Network,
    pub(super) job: &'a Job,
    pub(super) tip: Height,
    pub(super) draft: &'a Draft,
}

impl Builder<'_> {
    /// Signs at the highest rate of the bid that coins, cap and budget allow, because a low fee
    /// beats no record.
    pub(super) fn sign(&self, carrier: Carrier) -> Result<Signed, ChainError> {
        let progress = &self.draft.progress;
        let post = &self.job.post;
        let begins_post = progress.pieces.is_empty();
        let pieces = self.record_outputs(carrier);
        let blocks_left = post.deadline.since(self.tip) as usize;
        if begins_post && pieces.len() > MAX_UNCONFIRMED * blocks_left {
            return Err(ChainError::TooLong {
                pieces: pieces.len(),
                deadline: post.deadline,
            });
        }

        let bid = self.draft.bid.for_carrier(carrier);
        let mut slots = Slot::all(self.job, progress);
        slots.retain(|slot| !self.draft.refused.contains(&slot.kind));
        let choices: Vec<Pricing<'_>> = slots
            .iter()
            .map(|slot| self.pricing(slot, &pieces, bid))
            .collect();
        if let Some(rate) = bid.generous
            && let Ok(funding) = choices[0].fund_amply(rate)
        {
            return Ok(self.sign_slot(carrier, &choices[0], funding, rate));
        }

        // A challenge that lingers at too low a rate turns void and loses its stipends, so none
        // starts that way.
        let may_lower = !begins_post || post.outputs.is_empty();
        let lower_rates = bid
            .lower_rates()
            .take_while(|&rate| may_lower && !progress.pays(rate));
        let mut first_obstacle = None;
        for rate in std::iter::once(bid.target).chain(lower_rates) {
            for choice in choices.iter().filter(|choice| rate >= choice.slot.least) {
                match choice.fund(rate) {
                    Ok(funding) if choice.is_wise(&funding) => {
                        return Ok(self.sign_slot(carrier, choice, funding, rate));
                    }
                    Ok(_) => {}
                    // The post can do without a rebuild, so what stops one is not worth a report.
                    Err(_) if choice.slot.kind == Move::Rebuild => {}
                    Err(obstacle) => first_obstacle = first_obstacle.or(Some(obstacle)),
                }
            }
        }
        Err(self.explain(first_obstacle.expect("one slot is no rebuild, and takes any rate")))
    }

    /// Whether the post cannot do without the coin that is kept for roll calls.
    pub(super) fn needs_kept_coin(&self, carrier: Carrier) -> bool {
        let progress = &self.draft.progress;
        let rate = self.draft.bid.essential();
        if !self.draft.funds.keeps_coin() || progress.pays(rate) {
            return false;
        }
        let bid = self.draft.bid.for_carrier(carrier);
        let rate = rate.max(bid.least);
        let pieces = self.record_outputs(carrier);
        let mut slots = Slot::all(self.job, progress);
        slots.retain(|slot| slot.kind != Move::Rebuild);
        slots.iter().all(|slot| {
            let funding = self.pricing(slot, &pieces, bid).fund(rate);
            matches!(funding, Err(Obstacle::Coins(_)))
        })
    }

    fn explain(&self, obstacle: Obstacle) -> ChainError {
        match obstacle {
            Obstacle::Coins(shortfall) => ChainError::Funds {
                needed: shortfall.needed,
                free: shortfall.available,
                address: self.key.public().wallet_address(self.network),
            },
            Obstacle::Budget { cost, budget } => ChainError::Budget(cost, budget),
            Obstacle::Cap { needed, allowed } => ChainError::OverCap { needed, allowed },
        }
    }

    fn empty_change(&self) -> TxOut {
        TxOut {
            value: Amount::ZERO,
            script_pubkey: self.key.public().wallet_script(),
        }
    }

    /// The outputs of each of the record's pieces. Their change is still empty.
    fn record_outputs(&self, carrier: Carrier) -> Vec<Vec<TxOut>> {
        let change = self.empty_change();
        let outputs = |script_pubkey: ScriptBuf| {
            let data = TxOut {
                value: Amount::ZERO,
                script_pubkey,
            };
            vec![data, change.clone()]
        };
        let scripts = carrier.scripts(&self.job.post.record);
        let mut pieces: Vec<Vec<TxOut>> = scripts.into_iter().map(outputs).collect();
        if let Some(last) = pieces.last_mut() {
            last.extend(self.job.post.outputs.iter().cloned());
        }
        pieces
    }

    fn pricing<'a>(&'a self, slot: &'a Slot<'a>, pieces: &[Vec<TxOut>], bid: Bid) -> Pricing<'a> {
        let change = self.empty_change();
        Pricing {
            job: self.job,
            funds: &self.draft.funds,
            bid,
            slot,
            rival: slot.rival(),
            ancestors: &slot.kept[self.draft.progress.confirmed..],
            least_change: change.script_pubkey.minimal_non_dust(),
            outputs: match slot.kind {
                Move::Child => vec![vec![change]],
                _ => pieces[slot.kept.len()..].to_vec(),
            },
        }
    }

    /// Signs the child, or as many of the missing pieces as the mempool has room for.
    fn sign_slot(
        &self,
        carrier: Carrier,
        pricing: &Pricing<'_>,
        funding: Funding,
        rate: FeeRate,
    ) -> Signed {
        let slot = pricing.slot;
        let sign = |index: usize, coins: &[Coin], change_output: usize| {
            let fee = funding.fees[index];
            let mut outputs = pricing.outputs[index].clone();
            let spent: Amount = coins.iter().map(|coin| coin.value).sum();
            let paid: Amount = outputs.iter().map(|output| output.value).sum();
            outputs[change_output].value = spent - paid - fee;
            Piece {
                carrier,
                position: slot.kept.len() + index,
                last: index + 1 == pricing.outputs.len(),
                tx: spend(self.key, coins, outputs),
                fee,
                sat_per_vbyte: fees::to_sat_per_vbyte(rate),
                height: self.tip,
            }
        };
        if slot.kind == Move::Child {
            return Signed {
                kind: slot.kind,
                transactions: vec![sign(0, &funding.coins, 0)],
            };
        }

        // A reorg can return more pieces to the mempool than were ever sent at once. They are
        // raised even so.
        let unconfirmed = self.draft.progress.unconfirmed().len();
        let room = unconfirmed
            .clamp(MAX_UNCONFIRMED, MAX_FAMILY)
            .saturating_sub(pricing.ancestors.len())
            .max(1);
        let mut coins = funding.coins.clone();
        let mut pieces = Vec::new();
        for index in 0..pricing.outputs.len().min(room) {
            let piece = sign(index, &coins, CHANGE_OUTPUT as usize);
            coins = vec![piece.change()];
            pieces.push(piece);
        }
        Signed {
            kind: slot.kind,
            transactions: pieces,
        }
    }
}
