//! What a node says of a transaction's coins, and whether the transaction must wait for them.

use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::transaction::Version;
use bitcoin::{FeeRate, OutPoint, Transaction, TxIn, TxOut, Txid, absolute, relative};
use covenant_protocol::Height;

use super::{Delay, DraftWarning};

/// BIP-68 counts time in units of this many seconds.
const SECONDS_PER_INTERVAL: u32 = 512;

/// The facts on which it depends whether a node takes a transaction.
#[derive(Debug, Clone)]
pub(crate) struct NodeView {
    pub(crate) tip: Height,
    /// The tip's median time past. It is known only if the transaction has a lock to a time.
    pub(crate) median_time: Option<u32>,
    /// `None` if the node does not tell them.
    pub(crate) minimums: Option<Minimums>,
    /// One for each input.
    pub(crate) coins: Vec<CoinState>,
}

/// The lowest fee rates that a node takes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Minimums {
    /// It never takes less.
    pub(crate) relay: FeeRate,
    /// It takes no less while its mempool is as full as it is.
    pub(crate) mempool: FeeRate,
}

/// Whether a coin can be spent.
#[derive(Debug, Clone)]
pub(crate) enum CoinState {
    Unspent(UnspentCoin),
    /// This transaction in the mempool spends it.
    SpentInMempool(Txid),
    /// A block has spent it, or the node has never seen it.
    Missing,
}

/// A coin that neither a block nor the mempool spends.
#[derive(Debug, Clone)]
pub(crate) struct UnspentCoin {
    pub(crate) output: TxOut,
    /// Zero for a coin in the mempool.
    pub(crate) confirmations: u32,
    pub(crate) is_coinbase: bool,
    /// The median time past of the block before the coin's, from which BIP-68 counts. It is known
    /// only if the input has a lock to a time.
    pub(crate) start_time: Option<u32>,
}

impl CoinState {
    fn unspent(&self) -> Option<&UnspentCoin> {
        match self {
            Self::Unspent(coin) => Some(coin),
            Self::SpentInMempool(_) | Self::Missing => None,
        }
    }
}

impl NodeView {
    /// The outputs that `tx` spends, or else the first of its coins that is gone.
    pub(crate) fn spent(&self, tx: &Transaction) -> Result<Vec<TxOut>, OutPoint> {
        let mut spent = Vec::new();
        for (input, state) in tx.input.iter().zip(&self.coins) {
            let coin = state.unspent().ok_or(input.previous_output)?;
            spent.push(coin.output.clone());
        }
        Ok(spent)
    }

    fn unspent_inputs<'a>(
        &'a self,
        tx: &'a Transaction,
    ) -> impl Iterator<Item = (&'a TxIn, &'a UnspentCoin)> {
        let inputs = tx.input.iter().zip(&self.coins);
        inputs.filter_map(|(input, state)| Some((input, state.unspent()?)))
    }

    /// One warning for all the coins of `tx` that no block holds yet.
    pub(crate) fn unconfirmed_coins(&self, tx: &Transaction) -> Option<DraftWarning> {
        let mut unconfirmed = self
            .unspent_inputs(tx)
            .filter(|(_, coin)| coin.confirmations == 0);
        let (first, _) = unconfirmed.next()?;
        Some(DraftWarning::Unconfirmed {
            first: first.previous_output,
            others: unconfirmed.count(),
        })
    }

    /// Why the next block cannot hold `tx`, if it cannot. Of several reasons, this is the one that
    /// is known to last longest.
    pub(crate) fn delay(&self, tx: &Transaction) -> Option<Delay> {
        let mut delays = Vec::from_iter(self.lock_time_delay(tx));
        for (input, coin) in self.unspent_inputs(tx) {
            if coin.is_coinbase
                && let Some(from) = self.tip_with(COINBASE_MATURITY, coin)
            {
                let coin = input.previous_output;
                delays.push(Delay::Immature(coin, from));
            }
            // BIP-68 does not apply to version 1.
            if tx.version >= Version::TWO {
                delays.extend(self.sequence_delay(input, coin));
            }
        }
        delays.into_iter().max_by_key(|delay| delay.height())
    }

    fn lock_time_delay(&self, tx: &Transaction) -> Option<Delay> {
        if !tx.is_lock_time_enabled() {
            return None;
        }
        let value = tx.lock_time.to_consensus_u32();
        match tx.lock_time {
            absolute::LockTime::Blocks(_) => {
                let from = Height(value);
                (from > self.tip).then_some(Delay::LockHeight(from))
            }
            absolute::LockTime::Seconds(_) => {
                let has_passed = self.median_time.is_some_and(|now| value < now);
                (!has_passed).then_some(Delay::LockTime(value))
            }
        }
    }

    fn sequence_delay(&self, input: &TxIn, found: &UnspentCoin) -> Option<Delay> {
        let coin = input.previous_output;
        match input.sequence.to_relative_lock_time()? {
            relative::LockTime::Blocks(blocks) => {
                let from = self.tip_with(blocks.value().into(), found)?;
                Some(Delay::SequenceHeight(coin, from))
            }
            relative::LockTime::Time(intervals) => {
                let seconds = u32::from(intervals.value()) * SECONDS_PER_INTERVAL;
                let age = match self.median_time.zip(found.start_time) {
                    Some((now, start)) => now.saturating_sub(start),
                    None => 0,
                };
                (age < seconds).then_some(Delay::SequenceTime(coin, seconds))
            }
        }
    }

    /// The first tip at which `coin` can have `confirmations`, unless it has them already.
    fn tip_with(&self, confirmations: u32, coin: &UnspentCoin) -> Option<Height> {
        let missing = confirmations.saturating_sub(coin.confirmations);
        (missing > 0).then(|| Height(self.tip.0.saturating_add(missing)))
    }
}
