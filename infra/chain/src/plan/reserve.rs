//! The coin that is kept for the answer to a roll call, and the coins that such an answer spends.
//!
//! No particular coin is marked. Other posts leave one fit coin free, and the answer takes it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use bitcoin::{Amount, Txid, Weight};
use covenant_protocol::Height;

use super::funds::largest_from;
use super::planner::Planner;
use crate::post::Pay;
use crate::{Coin, Wallet, fees};

/// An answer spends the pay of this many earlier roll calls. Each roll call adds one coin, so two
/// work off a backlog.
const MAX_FOLDED: usize = 2;

/// The size of an answer that spends the kept coin and [`MAX_FOLDED`] others. The least pay is for
/// 400 vB.
const LARGEST_ANSWER: Weight = Weight::from_vb_unchecked(315);

/// Tells the wallet's reserve from the coins that are meant for some post.
#[derive(Debug)]
pub(super) struct Reserve {
    /// The transactions whose coins some post prefers to pay with.
    stipends: BTreeSet<Txid>,
    /// What a coin must hold to pay for an answer at the cap.
    ample: Amount,
    /// Whether other posts leave a coin for an answer.
    pub(super) keeps_coin: bool,
}

impl Reserve {
    pub(super) fn new(planner: &Planner, wallet: &Wallet, tip: Height) -> Self {
        let mut reserve = Self {
            stipends: planner.stipends(tip),
            ample: fees::fee(planner.max_rate, LARGEST_ANSWER),
            keeps_coin: false,
        };
        // A single coin must serve every post.
        let second_coin = wallet.coins().filter(|coin| reserve.includes(coin)).nth(1);
        reserve.keeps_coin = planner.keeps_coin && second_coin.is_some();
        reserve
    }

    fn includes(&self, coin: &Coin) -> bool {
        !self.stipends.contains(&coin.outpoint.txid)
    }

    /// The smallest of `coins` that is ample for an answer, or else the largest.
    pub(super) fn choose_kept(&self, coins: impl IntoIterator<Item = Coin>) -> Option<Coin> {
        let (ample, small): (Vec<Coin>, Vec<Coin>) = coins
            .into_iter()
            .filter(|coin| self.includes(coin))
            .partition(|coin| coin.value >= self.ample);
        let order = |coin: &Coin| (coin.value, coin.outpoint);
        let smallest_ample = ample.into_iter().min_by_key(order);
        smallest_ample.or(small.into_iter().max_by_key(order))
    }

    /// The coins of `free` that an answer spends first: the kept coin, and earlier pay.
    ///
    /// The earlier pay makes up for the fees. Left alone, it would pile up in small coins while the
    /// kept coin wore down.
    pub(super) fn opening_coins(&self, pay: &Pay, free: &[Coin]) -> Vec<Coin> {
        let mut earlier = earlier_pay(pay, free);
        earlier.retain(|coin| self.includes(coin));
        let others = free.iter().filter(|coin| !earlier.contains(coin));
        let kept = self.choose_kept(others.copied());
        earlier.sort_by_key(|coin| Reverse((coin.value, coin.outpoint)));
        earlier.truncate(MAX_FOLDED);
        kept.into_iter().chain(earlier).collect()
    }
}

/// The pay of earlier roll calls among `coins`.
pub(super) fn earlier_pay(pay: &Pay, coins: &[Coin]) -> Vec<Coin> {
    let roll_calls: BTreeSet<&Txid> = pay.earlier.iter().collect();
    let roll_calls = roll_calls.into_iter();
    roll_calls
        .filter_map(|&txid| largest_from(txid, coins))
        .collect()
}
