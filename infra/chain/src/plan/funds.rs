//! Which of the wallet's coins a post may spend.

use std::cmp::Reverse;
use std::collections::HashSet;

use bitcoin::{FeeRate, OutPoint};

use super::progress::Slot;
use crate::fees::{KEY_SPEND_INPUT, Selection};
use crate::{Coin, Post, Wallet};

/// How many of the wallet's largest coins are considered. This bounds the calls that a stranger's
/// dust can cause.
const MAX_COINS: usize = 200;

/// The coins for the next piece of a post.
#[derive(Debug, Default)]
pub(super) struct Funds {
    /// The coins of an earlier version of the piece. They are spent again, so that only one version
    /// can confirm.
    required: Vec<Coin>,
    /// The other coins.
    free: Vec<Coin>,
    /// Whether the required coins are spent in the mempool, by the piece that is to be replaced.
    is_replacement: bool,
}

impl Funds {
    /// The confirmed coins that `post` could spend in `slot`. The `reserved` ones are left out.
    pub(super) fn shortlist(
        wallet: &Wallet,
        post: &Post,
        slot: &Slot,
        reserved: &HashSet<OutPoint>,
    ) -> Self {
        let earlier = slot.replaces.as_ref().or(slot.newest.as_ref());
        let is_required = |coin: &Coin| earlier.is_some_and(|piece| piece.spends(coin.outpoint));
        let mut coins: Vec<Coin> = wallet
            .coins()
            .filter(|coin| !reserved.contains(&coin.outpoint))
            .collect();
        let stipend = stipend(post, &coins);
        coins.sort_by_key(|coin| Reverse((is_required(coin), Some(*coin) == stipend, coin.value)));
        coins.truncate(MAX_COINS);
        let (required, free) = coins.into_iter().partition(is_required);
        Self {
            required,
            free,
            is_replacement: slot.replaces.is_some(),
        }
    }

    /// The coins that something in the mempool may have spent, about which the node must be asked.
    pub(super) fn in_doubt(&self) -> Vec<OutPoint> {
        let required = self.required.iter().filter(|_| !self.is_replacement);
        required
            .chain(&self.free)
            .map(|coin| coin.outpoint)
            .collect()
    }

    /// Drops the coins in doubt that are not among the `unspent`.
    pub(super) fn retain_unspent(&mut self, unspent: &[OutPoint]) {
        self.free.retain(|coin| unspent.contains(&coin.outpoint));
        if !self.is_replacement {
            self.required
                .retain(|coin| unspent.contains(&coin.outpoint));
        }
    }

    /// Begins to choose one free coin, for a post that has no piece yet.
    pub(super) fn single_coin(&self) -> Selection<Coin> {
        Selection::new(self.free.iter().copied()).at_most(1)
    }

    /// Begins to choose the inputs of the piece for `slot`.
    pub(super) fn selection(&self, post: &Post, slot: &Slot, rate: FeeRate) -> Selection<Coin> {
        // Readers find the next piece of a record by its first input.
        let link = slot.kept.pieces.last().map(|piece| piece.change());
        let stipend = stipend(post, self.required.iter().chain(&self.free));
        let (preferred, others): (Vec<Coin>, Vec<Coin>) =
            self.free.iter().partition(|&&coin| Some(coin) == stipend);
        Selection::new(others)
            .require(link)
            .require(self.required.iter().copied())
            .prefer(preferred)
            .worth_spending(rate, KEY_SPEND_INPUT)
    }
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
