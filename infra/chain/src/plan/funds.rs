//! Which of the wallet's coins a post may spend.

use std::cmp::Reverse;
use std::collections::HashSet;

use bitcoin::{Amount, FeeRate, OutPoint, Txid};

use super::job::Job;
use super::progress::Progress;
use super::reserve::{Reserve, earlier_pay};
use super::slot::Slot;
use crate::fees::{self, KEY_SPEND_INPUT, Selection};
use crate::post::Pay;
use crate::{Coin, Post, Wallet};

/// How many of the wallet's largest coins are considered. This bounds the calls that a stranger's
/// dust can cause.
const MAX_COINS: usize = 200;

/// The least change that a `tr(key)` output may hold.
const LEAST_CHANGE: Amount = Amount::from_sat(330);

/// The coins for the next transaction of a post. All are confirmed, since Core 28 to 30 refuse a
/// replacement that adds an unconfirmed input.
#[derive(Debug, Default)]
pub(super) struct Funds {
    /// The coins that the post's own transactions spend in the mempool.
    held: Vec<Coin>,
    /// The other coins.
    free: Vec<Coin>,
    /// The coin that is left for the answer to a roll call. It is not among the free ones.
    kept: Option<Coin>,
    /// The free coins with which the post begins, if it is such an answer.
    opening: Vec<Coin>,
}

impl Funds {
    /// The confirmed coins that `job` could spend. The `reserved` ones are left out.
    pub(super) fn shortlist(
        wallet: &Wallet,
        job: &Job,
        progress: &Progress,
        reserved: &HashSet<OutPoint>,
    ) -> Self {
        let used: HashSet<OutPoint> = job.inputs().collect();
        let mut coins: Vec<Coin> = wallet
            .coins()
            .filter(|coin| !reserved.contains(&coin.outpoint))
            .collect();
        let stipend = stipend(&job.post, &coins);
        let pay = job.post.pay.as_ref();
        let earlier_pay = pay.map_or(Vec::new(), |pay| earlier_pay(pay, &coins));
        coins.sort_by_key(|coin| {
            let is_used = used.contains(&coin.outpoint);
            let is_meant = Some(*coin) == stipend || earlier_pay.contains(coin);
            Reverse((is_used, is_meant, coin.value))
        });
        coins.truncate(MAX_COINS);
        let is_held = |coin: &Coin| progress.waiting().any(|piece| piece.spends(coin.outpoint));
        let (held, free) = coins.into_iter().partition(is_held);
        Self {
            held,
            free,
            ..Self::default()
        }
    }

    /// The coins that something in the mempool may have spent, about which the node must be asked.
    pub(super) fn in_doubt(&self) -> Vec<OutPoint> {
        self.free.iter().map(|coin| coin.outpoint).collect()
    }

    /// Drops the coins in doubt that are not among the `unspent`.
    pub(super) fn retain_unspent(&mut self, unspent: &[OutPoint]) {
        self.free.retain(|coin| unspent.contains(&coin.outpoint));
    }

    /// Gives the kept coin to `job` if that answers a roll call, and otherwise withholds it.
    pub(super) fn apportion(&mut self, job: &Job, reserve: &Reserve) {
        match &job.post.pay {
            Some(pay) => self.opening = reserve.opening_coins(pay, &self.free),
            None if reserve.keeps_coin => self.keep_coin(job, reserve),
            None => {}
        }
    }

    /// Sets a coin aside for roll calls. It is none that `job` has spent before.
    fn keep_coin(&mut self, job: &Job, reserve: &Reserve) {
        let used: HashSet<OutPoint> = job.inputs().collect();
        let unused = self
            .free
            .iter()
            .filter(|coin| !used.contains(&coin.outpoint));
        let kept = reserve.choose_kept(unused.copied());
        self.free.retain(|&coin| Some(coin) != kept);
        self.kept = kept;
    }

    pub(super) fn keeps_coin(&self) -> bool {
        self.kept.is_some()
    }

    /// Lets the post spend the coin that was set aside.
    pub(super) fn release_kept_coin(&mut self) {
        self.free.extend(self.kept.take());
    }

    /// How many inputs the answer `job` would have if it spent all of its `pay` on fees.
    pub(super) fn answer_inputs(&self, job: &Job, pay: &Pay, reserve: &Reserve) -> usize {
        let newest = job.signed.last();
        let all = self.held.iter().chain(&self.free).copied();
        let mut coins: Vec<Coin> = all
            .filter(|coin| newest.is_some_and(|piece| piece.spends(coin.outpoint)))
            .collect();
        if coins.is_empty() {
            coins = reserve.opening_coins(pay, &self.free);
        }
        let total: Amount = coins.iter().map(|coin| coin.value).sum();
        let spare = total.checked_sub(LEAST_CHANGE).unwrap_or_default();
        let must_add_pay = spare < pay.amount && stipend(&job.post, &coins).is_none();
        coins.len() + usize::from(must_add_pay)
    }

    /// Begins to choose one free coin, for a post that has no piece yet.
    pub(super) fn single_coin(&self, slot: &Slot<'_>) -> Selection<Coin> {
        Selection::new(self.optional(slot)).at_most(1)
    }

    /// Begins to choose the inputs of the transaction for `slot`.
    pub(super) fn selection(&self, post: &Post, slot: &Slot<'_>, rate: FeeRate) -> Selection<Coin> {
        // Readers find the next piece of a record by its first input.
        let link = slot.kept.last().map(|piece| piece.change());
        let coins = || self.held.iter().chain(&self.free);
        let stipend = stipend(post, coins());
        let mut required: Vec<Coin> = coins()
            .filter(|coin| is_required(slot, coin))
            .copied()
            .collect();
        if link.is_none() && required.is_empty() {
            let input_fee = fees::fee(rate, KEY_SPEND_INPUT);
            required.extend(self.opening.iter().filter(|coin| coin.value > input_fee));
        }
        let (preferred, others): (Vec<Coin>, Vec<Coin>) = self
            .optional(slot)
            .filter(|coin| !required.contains(coin))
            .partition(|&coin| Some(coin) == stipend);
        Selection::new(others)
            .require(link)
            .require(required)
            .prefer(preferred)
            .worth_spending(rate, KEY_SPEND_INPUT)
    }

    /// The free coins that no earlier version in `slot` has spent.
    fn optional(&self, slot: &Slot<'_>) -> impl Iterator<Item = Coin> {
        let free = self.free.iter().copied();
        free.filter(|coin| !is_required(slot, coin))
    }
}

fn is_required(slot: &Slot<'_>, coin: &Coin) -> bool {
    slot.earlier.iter().any(|piece| piece.spends(coin.outpoint))
}

/// The coin that `post` prefers to pay with.
fn stipend<'a>(post: &Post, coins: impl IntoIterator<Item = &'a Coin>) -> Option<Coin> {
    largest_from(post.prefer?, coins)
}

/// What the transaction `txid` has paid among `coins`. Only its largest coin counts, because its
/// sender can add crumbs that cost more to spend than they hold.
pub(super) fn largest_from<'a>(
    txid: Txid,
    coins: impl IntoIterator<Item = &'a Coin>,
) -> Option<Coin> {
    coins
        .into_iter()
        .filter(|coin| coin.outpoint.txid == txid)
        .max_by_key(|coin| (coin.value, coin.outpoint))
        .copied()
}
