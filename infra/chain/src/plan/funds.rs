//! Which of the wallet's coins a post may spend.

use std::cmp::Reverse;
use std::collections::HashSet;

use bitcoin::{FeeRate, OutPoint};

use super::job::Job;
use super::progress::Progress;
use super::slot::Slot;
use crate::fees::{KEY_SPEND_INPUT, Selection};
use crate::{Coin, Post, Wallet};

/// How many of the wallet's largest coins are considered. This bounds the calls that a stranger's
/// dust can cause.
const MAX_COINS: usize = 200;

/// The coins for the next transaction of a post. All are confirmed, since Core 28 to 30 refuse a
/// replacement that adds an unconfirmed input.
#[derive(Debug, Default)]
pub(super) struct Funds {
    /// The coins that the post's own transactions spend in the mempool.
    held: Vec<Coin>,
    /// The other coins.
    free: Vec<Coin>,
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
        coins.sort_by_key(|coin| {
            let is_used = used.contains(&coin.outpoint);
            Reverse((is_used, Some(*coin) == stipend, coin.value))
        });
        coins.truncate(MAX_COINS);
        let is_held = |coin: &Coin| progress.waiting().any(|piece| piece.spends(coin.outpoint));
        let (held, free) = coins.into_iter().partition(is_held);
        Self { held, free }
    }

    /// The coins that something in the mempool may have spent, about which the node must be asked.
    pub(super) fn in_doubt(&self) -> Vec<OutPoint> {
        self.free.iter().map(|coin| coin.outpoint).collect()
    }

    /// Drops the coins in doubt that are not among the `unspent`.
    pub(super) fn retain_unspent(&mut self, unspent: &[OutPoint]) {
        self.free.retain(|coin| unspent.contains(&coin.outpoint));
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
        let (preferred, others): (Vec<Coin>, Vec<Coin>) =
            self.optional(slot).partition(|&coin| Some(coin) == stipend);
        Selection::new(others)
            .require(link)
            .require(coins().filter(|coin| is_required(slot, coin)).copied())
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

/// The coin that `post` prefers to pay with. Only the largest from that transaction counts, because
/// a challenger can add crumbs that cost more to spend than they hold.
fn stipend<'a>(post: &Post, coins: impl IntoIterator<Item = &'a Coin>) -> Option<Coin> {
    coins
        .into_iter()
        .filter(|coin| Some(coin.outpoint.txid) == post.prefer)
        .max_by_key(|coin| (coin.value, coin.outpoint))
        .copied()
}
