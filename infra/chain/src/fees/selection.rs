//! Coin selection.

use std::cmp::Reverse;
use std::collections::VecDeque;

use bitcoin::{Amount, FeeRate, OutPoint, TxOut, Weight};

use super::fee;

/// A coin, as far as selection needs to know it.
pub trait Spendable {
    /// What it holds.
    fn value(&self) -> Amount;
}

impl Spendable for (OutPoint, TxOut) {
    fn value(&self) -> Amount {
        self.1.value
    }
}

/// The coins do not cover what is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shortfall {
    /// What the coins would have to hold, with one more among them.
    pub needed: Amount,
    /// What all the coins that could be chosen hold.
    pub available: Amount,
}

/// The inputs of one transaction while they are being chosen.
///
/// Required coins come first, then preferred ones, then the other candidates. A caller that can
/// predict its fee calls [`Self::cover`]. One that must have a wallet sign to learn its size calls
/// [`Self::add_largest`] until it has enough. A sweep calls [`Self::all`].
#[derive(Debug, Clone)]
pub struct Selection<C> {
    chosen: Vec<C>,
    preferred: VecDeque<C>,
    /// Largest first. Coins of equal value keep the caller's order.
    candidates: VecDeque<C>,
    max_inputs: usize,
}

impl<C: Spendable> Selection<C> {
    /// Begins with nothing chosen. No coin may be given twice, here or to the methods below.
    pub fn new(candidates: impl IntoIterator<Item = C>) -> Self {
        let mut candidates: Vec<C> = candidates.into_iter().collect();
        candidates.sort_by_key(|coin| Reverse(coin.value()));
        Self {
            chosen: Vec::new(),
            preferred: VecDeque::new(),
            candidates: candidates.into(),
            max_inputs: usize::MAX,
        }
    }

    /// Chooses `coins` in this order, whether or not their value is needed.
    #[must_use]
    pub fn require(mut self, coins: impl IntoIterator<Item = C>) -> Self {
        self.chosen.extend(coins);
        self
    }

    /// Takes `coins` in this order before any candidate, but only while more value is needed.
    #[must_use]
    pub fn prefer(mut self, coins: impl IntoIterator<Item = C>) -> Self {
        self.preferred.extend(coins);
        self
    }

    /// Drops the coins given so far that hold no more than an `input` costs at `rate`. Required
    /// coins stay.
    #[must_use]
    pub fn worth_spending(mut self, rate: FeeRate, input: Weight) -> Self {
        let cost = fee(rate, input);
        self.preferred.retain(|coin| coin.value() > cost);
        self.candidates.retain(|coin| coin.value() > cost);
        self
    }

    /// Adds no coin once `inputs` are chosen, required ones included.
    #[must_use]
    pub fn at_most(mut self, inputs: usize) -> Self {
        self.max_inputs = inputs;
        self
    }

    /// The coins chosen so far, in the order of the transaction's inputs.
    pub fn chosen(&self) -> &[C] {
        &self.chosen
    }

    /// What the chosen coins hold.
    pub fn total(&self) -> Amount {
        self.chosen.iter().map(Spendable::value).sum()
    }

    /// Adds the next preferred coin, or else the largest candidate. Returns false if no coin can be
    /// added.
    pub fn add_largest(&mut self) -> bool {
        self.add(Amount::MAX)
    }

    /// Chooses as many coins as are allowed.
    pub fn all(mut self) -> Vec<C> {
        while self.add_largest() {}
        self.chosen
    }

    /// Chooses coins until they hold what is `needed` for that number of inputs.
    ///
    /// It ends with the smallest candidate that suffices, so that a large reserve stays free for
    /// other transactions.
    pub fn cover(mut self, needed: impl Fn(usize) -> Amount) -> Result<Vec<C>, Shortfall> {
        while self.total() < needed(self.chosen.len()) {
            let available = self.total();
            let needed = needed(self.chosen.len() + 1);
            if !self.add(needed.checked_sub(available).unwrap_or_default()) {
                return Err(Shortfall { needed, available });
            }
        }
        Ok(self.chosen)
    }

    /// Adds the next preferred coin, or else the smallest candidate that holds `missing`, or else
    /// the largest.
    fn add(&mut self, missing: Amount) -> bool {
        if self.chosen.len() >= self.max_inputs {
            return false;
        }
        let next = self.preferred.pop_front().or_else(|| {
            let sufficient = self
                .candidates
                .partition_point(|coin| coin.value() >= missing);
            self.candidates.remove(sufficient.saturating_sub(1))
        });
        let Some(coin) = next else {
            return false;
        };
        self.chosen.push(coin);
        true
    }
}
