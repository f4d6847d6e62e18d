//! What the transactions for one slot must pay, which coins pay it, and whether the cap and the
//! budget allow that.

use bitcoin::{Amount, FeeRate, OutPoint, TxOut, Weight};

use super::bid::Bid;
use super::funds::Funds;
use super::job::{Job, Piece};
use super::roll_call::ROLL_CALL_INPUTS;
use super::slot::{Move, Slot};
use crate::Coin;
use crate::fees::{self, ONE_SAT_PER_VBYTE, Rival, Shortfall, ancestor_deficit, key_spend_weight};

/// If the market has passed the pieces by, a rebuild may use up one part in this many of what the
/// cap leaves for the later pieces. A lower last bid is better than one that no miner gets.
const REBUILD_MAY_COST_ONE_IN: u64 = 5;

/// The inputs of the first transaction to sign, and the fees of that one and all later ones.
pub(super) struct Funding {
    pub(super) coins: Vec<Coin>,
    pub(super) fees: Vec<Amount>,
}

/// Why a slot cannot be filled at some rate.
pub(super) enum Obstacle {
    Coins(Shortfall),
    Budget { cost: Amount, budget: Amount },
    Cap { needed: Amount, allowed: Amount },
}

/// How far into the wallet a rate may reach.
#[derive(Clone, Copy)]
enum Reach {
    /// It may take every free coin.
    AllCoins,
    /// It takes enough coins to pay the cap later.
    EnoughForCap,
    /// It may take one coin, and at most half of that. So other posts keep their stipends, and the
    /// change can pay for the answer that follows.
    OneAmpleCoin,
}

/// One slot, with all that decides its price.
pub(super) struct Pricing<'a> {
    pub(super) job: &'a Job,
    pub(super) funds: &'a Funds,
    pub(super) bid: Bid,
    pub(super) slot: &'a Slot<'a>,
    pub(super) rival: Option<Rival>,
    /// The kept pieces that are in the mempool.
    pub(super) ancestors: &'a [Piece],
    /// The outputs of each transaction from the slot to the record's end. Their change is empty.
    pub(super) outputs: Vec<Vec<TxOut>>,
    pub(super) least_change: Amount,
}

impl Pricing<'_> {
    /// Chooses coins that pay for the whole rest of the record at `rate`, so that it cannot stop
    /// halfway.
    pub(super) fn fund(&self, rate: FeeRate) -> Result<Funding, Obstacle> {
        // A transaction that pays for its ancestors has a high rate of its own, which a larger
        // replacement must beat. So an input that came late would not fit within the cap. And the
        // pin that a child answers can leave that child no room to grow. A roll call has room for
        // few inputs.
        let is_late = self.bid.is_near_cap(rate);
        let must_stock_up = self.slot.kind == Move::Child
            || is_late && !self.ancestors.is_empty()
            || self.calls_one_member();
        if must_stock_up && let Ok(funding) = self.fund_within(rate, Reach::EnoughForCap) {
            return Ok(funding);
        }
        self.fund_within(rate, Reach::AllCoins)
    }

    /// As [`Self::fund`], but only if one coin could pay twice as much.
    pub(super) fn fund_amply(&self, rate: FeeRate) -> Result<Funding, Obstacle> {
        self.fund_within(rate, Reach::OneAmpleCoin)
    }

    fn fund_within(&self, rate: FeeRate, reach: Reach) -> Result<Funding, Obstacle> {
        let all_coins = || {
            let selection = self.funds.selection(&self.job.post, self.slot, rate);
            selection.at_most(self.max_inputs(reach))
        };
        let (selection, covered_rate, margin) = match reach {
            Reach::AllCoins => (all_coins(), rate, 1),
            Reach::EnoughForCap => (all_coins(), self.bid.cap, 1),
            Reach::OneAmpleCoin => (self.funds.single_coin(self.slot), rate, 2),
        };
        // The piece that a child spends has made the payments already.
        let payments = match self.slot.kind {
            Move::Child => Amount::ZERO,
            _ => self.job.post.payments(),
        };
        let later_cost = self.later_fees(covered_rate).sum::<Amount>() + payments;
        let needed = |inputs| {
            let cost = self.first_fee(inputs, covered_rate) + later_cost;
            cost * margin + self.least_change
        };
        let coins = selection.cover(needed).map_err(Obstacle::Coins)?;

        let mut fees = vec![self.first_fee(coins.len(), rate)];
        fees.extend(self.later_fees(rate));
        let funding = Funding { coins, fees };
        self.check_cap(&funding)?;
        self.check_budget(&funding)?;
        Ok(funding)
    }

    fn calls_one_member(&self) -> bool {
        self.job.post.record.is_roll_call() && self.job.post.outputs.len() == 1
    }

    /// A roll call of one member outgrows its size only if it could not be sent otherwise.
    fn max_inputs(&self, reach: Reach) -> usize {
        let is_optional =
            matches!(reach, Reach::EnoughForCap) || self.slot.kind == Move::ReplaceLast;
        if self.calls_one_member() && is_optional {
            return ROLL_CALL_INPUTS;
        }
        usize::MAX
    }

    fn first_weight(&self, inputs: usize) -> Weight {
        key_spend_weight(inputs, &self.outputs[0])
    }

    /// The fee of the transaction in the slot. It brings its unconfirmed ancestors to `rate`, and
    /// outbids what it replaces.
    fn first_fee(&self, inputs: usize, rate: FeeRate) -> Amount {
        let weight = self.first_weight(inputs);
        let ancestors = self.ancestors.iter().map(Piece::paid);
        let fee = fees::fee(rate, weight) + ancestor_deficit(rate, ancestors);
        match self.rival {
            Some(rival) => fee.max(rival.outbid(weight, self.incremental())),
            None => fee,
        }
    }

    /// Each later piece spends nothing but the change of the one before, and relays on its own.
    fn later_fees(&self, rate: FeeRate) -> impl Iterator<Item = Amount> {
        let later = self.outputs[1..].iter();
        later.map(move |outputs| fees::fee(rate, key_spend_weight(1, outputs)))
    }

    /// Core 28.0 and 29.0 demand an increment of 1 sat/vB, and hold nothing that pays less.
    fn incremental(&self) -> FeeRate {
        let earlier = self.slot.earlier.first();
        if earlier.is_some_and(|piece| piece.paid().rate() >= ONE_SAT_PER_VBYTE) {
            return self.bid.incremental.max(ONE_SAT_PER_VBYTE);
        }
        self.bid.incremental
    }

    fn kept_fees(&self) -> Amount {
        self.slot.kept.iter().map(|piece| piece.fee).sum()
    }

    /// What the new transactions may pay, so that the whole record pays no more than the cap.
    fn room_under_cap(&self, inputs: usize) -> Amount {
        let cap = self.bid.cap;
        let kept = self.slot.kept.iter();
        let for_kept: Amount = kept.map(|piece| fees::fee(cap, piece.tx.weight())).sum();
        let for_new = fees::fee(cap, self.first_weight(inputs)) + self.later_fees(cap).sum();
        let room = (for_kept + for_new).checked_sub(self.kept_fees());
        // Pieces that were signed under a higher cap must not keep the record from ending.
        room.unwrap_or_default().max(for_new / 2)
    }

    fn check_cap(&self, funding: &Funding) -> Result<(), Obstacle> {
        let inputs = funding.coins.len();
        let needed: Amount = funding.fees.iter().copied().sum();
        let allowed = self.room_under_cap(inputs);
        // A replacement must add its own relay fee, even to an offer that is close to the cap.
        let increment = fees::fee(self.incremental(), self.first_weight(inputs));
        let is_least_replacement = self.rival.is_some_and(|rival| {
            needed == rival.outbid(self.first_weight(inputs), self.incremental())
        });
        if needed <= allowed || is_least_replacement && needed <= allowed + increment {
            return Ok(());
        }
        Err(Obstacle::Cap { needed, allowed })
    }

    fn check_budget(&self, funding: &Funding) -> Result<(), Obstacle> {
        let Some(budget) = self.job.post.budget else {
            return Ok(());
        };
        let first_inputs: Vec<OutPoint> = match self.slot.kept.first() {
            Some(first) => first.inputs().collect(),
            None => funding.coins.iter().map(|coin| coin.outpoint).collect(),
        };
        let fees = self.kept_fees() + funding.fees.iter().copied().sum();
        let cost = fees + self.job.post.payments() + self.job.exposure_beside(&first_inputs);
        if cost > budget {
            return Err(Obstacle::Budget { cost, budget });
        }
        Ok(())
    }

    /// Whether `funding` does more good than harm. A rebuild must replace the old chain, and leave
    /// room under the cap for the last bid.
    ///
    /// A miner takes the dear first piece alone, so what that pays above the cap is lost to the
    /// later pieces.
    pub(super) fn is_wise(&self, funding: &Funding) -> bool {
        if self.slot.kind != Move::Rebuild {
            return true;
        }
        // After a reorg the old chain's coin may be unconfirmed. Both chains could then be mined.
        let conflicts = self.slot.earlier.first().is_some_and(|first| {
            let mut coins = funding.coins.iter();
            coins.any(|coin| first.spends(coin.outpoint))
        });
        let mut for_later: Amount = self.later_fees(self.bid.cap).sum();
        let mut earlier = self.slot.earlier.iter();
        if earlier.any(|piece| piece.paid().rate() < self.bid.market) {
            for_later -= for_later / REBUILD_MAY_COST_ONE_IN;
        }
        conflicts && funding.fees[0] + for_later <= self.room_under_cap(funding.coins.len())
    }
}
