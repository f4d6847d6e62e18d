//! The child that raises a transaction's fee (CPFP), by spending its anchor or its change.

use bitcoin::transaction::{InputWeightPrediction, Version, predict_weight};
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Txid, Weight};
use covenant_chain::fees::{self, Paid, Rival, Selection, Shortfall};
use covenant_protocol::{Contract, TxKind};
use serde::Serialize;

use super::bump_error::PaymentError;
use super::error::SignedError;
use super::fee_coin::FeeCoin;
use super::fee_wallet::{Unsigned, total, with_margin};
use super::status::spent_by;

/// The version of the transactions to which BIP-431 applies.
pub(crate) const TRUC: Version = Version(3);

/// BIP-431 limits a child to 1,000 vB, which allows this many coins besides the anchor.
pub(crate) const MAX_COINS: usize = 10;

/// The same limit allows this many outputs.
const MAX_CHANGE_OUTPUTS: u64 = 8;

/// The index of the anchor among a pre-signed transaction's outputs.
const ANCHOR: u32 = 1;

/// What to offer for a parent and its child.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Bid {
    /// The rate for both. To replace a rival, more is paid as needed.
    pub rate: FeeRate,
    /// The most that the child may cost.
    pub max_fee: Amount,
    /// Into how many coins of at least `max_fee` the change is split, if it allows, for later
    /// children.
    pub change_outputs: u64,
}

impl From<FeeRate> for Bid {
    fn from(rate: FeeRate) -> Self {
        Self {
            rate,
            max_fee: Amount::MAX_MONEY,
            change_outputs: 1,
        }
    }
}

/// The state of a pre-signed transaction after [`bump`](crate::bump()).
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Bumped {
    /// Which one.
    pub transaction: TxKind,
    /// Its txid.
    pub txid: Txid,
    /// The child that pays for it, if it needs one.
    pub child: Option<Txid>,
    /// False if the rate was paid already.
    pub sent: bool,
    /// The fee of both.
    pub fee_sat: u64,
    /// The size of both.
    pub vbytes: u64,
}

impl Bumped {
    /// The fee and the size of the transaction and its child together.
    pub(crate) fn paid(&self) -> Paid {
        Paid {
            fee: Amount::from_sat(self.fee_sat),
            weight: Weight::from_non_witness_data_size(self.vbytes),
        }
    }

    /// Whether the transaction and its child together pay `rate`.
    pub(crate) fn pays(&self, rate: FeeRate) -> bool {
        let paid = self.paid();
        paid.fee >= fees::fee(rate, paid.weight)
    }
}

/// A signed transaction that is in the mempool, or is about to be sent.
#[derive(Debug, Clone)]
pub(crate) struct Unconfirmed {
    pub(crate) tx: Transaction,
    pub(crate) fee: Amount,
}

/// The unconfirmed output that a child spends, and by which it lifts that output's transaction and
/// its ancestors.
#[derive(Debug, Clone)]
pub(crate) struct Hook {
    pub(crate) coin: FeeCoin,
    /// The transaction that has the output.
    pub(crate) carrier: Transaction,
    /// The child that spends the output already, which a new one replaces.
    pub(crate) earlier: Option<Unconfirmed>,
}

impl Hook {
    /// The txid of the earlier child.
    pub(crate) fn replaces(&self) -> Option<Txid> {
        self.earlier.as_ref().map(|child| child.tx.compute_txid())
    }

    /// The other coins of a `child` that has come back from a signer, if it has the shape of one.
    pub(crate) fn other_coins_of(
        &self,
        child: &Transaction,
    ) -> Result<Vec<OutPoint>, PaymentError> {
        let own = self.coin.outpoint;
        if !spent_by(child).any(|coin| coin == own) {
            return Err(PaymentError::NotTheChild(own));
        }
        if child.input.len() > MAX_COINS + 1 || child.output.len() != 1 {
            return Err(PaymentError::Malformed);
        }
        Ok(spent_by(child).filter(|&coin| coin != own).collect())
    }

    /// BIP-431: a transaction of version 3 has only children of version 3, and no other has any.
    fn child_version(&self) -> Version {
        if self.carrier.version == TRUC {
            return TRUC;
        }
        Version::TWO
    }
}

/// The child that a parent has in the mempool, which a new one replaces.
#[derive(Debug, Clone, Copy)]
pub(crate) struct EarlierChild {
    pub(crate) paid: Paid,
    /// Whether it spends a coin of the wallet that is to pay again. Anyone can spend an anchor.
    pub(crate) is_ours: bool,
}

/// A pre-signed transaction with all of its signatures.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Parent<'a> {
    pub(crate) kind: TxKind,
    pub(crate) tx: &'a Transaction,
    pub(crate) txid: Txid,
    fee: Amount,
}

impl<'a> Parent<'a> {
    pub(crate) fn new(contract: &Contract, tx: &'a Transaction) -> Result<Self, SignedError> {
        let txid = tx.compute_txid();
        Ok(Self {
            kind: contract.kind_of(txid).ok_or(SignedError::NoAnchor)?,
            tx,
            txid,
            fee: Amount::from_sat(contract.request().fee_sat.into()),
        })
    }

    /// The bond's coin that it spends.
    pub(crate) fn coin(&self) -> OutPoint {
        self.tx.input[0].previous_output
    }

    pub(crate) fn anchor(&self) -> OutPoint {
        OutPoint::new(self.txid, ANCHOR)
    }

    /// Its fixed fee and its size.
    pub(crate) fn paid(&self) -> Paid {
        Paid::new(self.tx, self.fee)
    }

    /// Its anchor, which the child `earlier` spends.
    pub(crate) fn hook(&self, earlier: Option<Unconfirmed>) -> Hook {
        Hook {
            coin: FeeCoin::new(self.anchor(), self.tx.output[ANCHOR as usize].clone()),
            carrier: self.tx.clone(),
            earlier,
        }
    }

    /// What it pays together with `child`, before anything is sent.
    pub(crate) fn with_child(&self, child: Option<&Unconfirmed>) -> Bumped {
        let child_fee = child.map_or(Amount::ZERO, |child| child.fee);
        let child_vbytes = child.map_or(0, |child| child.tx.vsize());
        Bumped {
            transaction: self.kind,
            txid: self.txid,
            child: child.map(|child| child.tx.compute_txid()),
            sent: false,
            fee_sat: (self.fee + child_fee).to_sat(),
            vbytes: (self.tx.vsize() + child_vbytes) as u64,
        }
    }
}

/// Why there is no child.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum NoChild {
    /// It would cost this fee, which is more than the bid allows.
    OverBudget(Amount),
    /// The coins do not cover it.
    Coins(Shortfall),
}

/// All that decides what a new child looks like, apart from the coins that pay for it.
#[derive(Debug, Clone)]
pub(crate) struct ChildPlan<'a> {
    pub(crate) hook: &'a Hook,
    /// The transactions that the child pays for.
    pub(crate) lifted: Paid,
    pub(crate) bid: Bid,
    pub(crate) earlier: Option<EarlierChild>,
    /// Another spend of the parent's coin in the mempool.
    pub(crate) rival: Option<Rival>,
    /// What the node asks of a replacement on top of the fees that it evicts.
    pub(crate) incremental_rate: FeeRate,
    pub(crate) change: ScriptBuf,
}

impl ChildPlan<'_> {
    /// The child with the fewest coins of `selection` that pay its fee.
    pub(crate) fn child(&self, selection: Selection<FeeCoin>) -> Result<Unsigned, NoChild> {
        match self.child_with_split_change(selection.clone()) {
            // A replacement must pay a higher rate for each of its bytes, so a smaller one costs
            // less.
            Err(_) if self.bid.change_outputs > 1 => {
                let mut plain = self.clone();
                plain.bid.change_outputs = 1;
                plain.child_with_split_change(selection)
            }
            outcome => outcome,
        }
    }

    fn child_with_split_change(
        &self,
        mut selection: Selection<FeeCoin>,
    ) -> Result<Unsigned, NoChild> {
        // Change may pay alone. A child of just an anchor would have no signature, so that anyone
        // could alter it.
        if !self.hook.coin.is_anchor()
            && let Some(child) = self.paid_from(&[])?
        {
            return Ok(child);
        }
        while selection.add_largest() {
            if let Some(child) = self.paid_from(selection.chosen())? {
                return Ok(child);
            }
        }
        Err(NoChild::Coins(Shortfall {
            // Whoever makes up the difference adds one more coin.
            needed: self.needed(MAX_COINS.min(selection.chosen().len() + 1)),
            available: selection.total(),
        }))
    }

    /// The child that `coins` pay for, if they hold enough.
    fn paid_from(&self, coins: &[FeeCoin]) -> Result<Option<Unsigned>, NoChild> {
        let Some(trial) = self.transaction(coins, Amount::ZERO) else {
            return Ok(None);
        };
        let signatures = coins.len() + usize::from(!self.hook.coin.is_anchor());
        let fee = self.fee(with_margin(trial.signed_weight, signatures));
        if fee > self.bid.max_fee {
            return Err(NoChild::OverBudget(fee));
        }
        Ok(self.transaction(coins, fee))
    }

    /// The child that spends the hook and `coins`, and pays `fee`. `None` if that leaves too little
    /// for the change.
    fn transaction(&self, coins: &[FeeCoin], fee: Amount) -> Option<Unsigned> {
        let mut inputs = vec![self.hook.coin.clone()];
        inputs.extend_from_slice(coins);
        let held = total(&inputs);
        let left = held.checked_sub(fee)?;
        if left < self.change.minimal_non_dust() {
            return None;
        }
        // The count does not depend on the fee, so that a trial without one has the final size.
        let parts = self.change_outputs(held);
        let outputs = (0..parts).map(|part| TxOut {
            // Adding `part` shares out the remainder of the division, so the parts add up to
            // `left`.
            value: (left + Amount::from_sat(part)) / parts,
            script_pubkey: self.change.clone(),
        });
        let version = self.hook.child_version();
        Some(Unsigned::new(version, &inputs, outputs.collect()))
    }

    /// How many coins can be made from `held`, each of which could pay for a later child.
    fn change_outputs(&self, held: Amount) -> u64 {
        let share = self.bid.max_fee.max(self.change.minimal_non_dust());
        let shares = held.to_sat() / share.to_sat().max(1);
        // One share is set aside for this child's fee.
        let wanted = shares.saturating_sub(1).min(self.bid.change_outputs);
        wanted.clamp(1, MAX_CHANGE_OUTPUTS)
    }

    /// What a wallet needs to pay for the child from `coins` Taproot coins.
    fn needed(&self, coins: usize) -> Amount {
        let mut inputs = vec![InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH; coins];
        // The hook's witness is counted as one empty item, since the prediction leaves out the
        // byte that says that there is none.
        inputs.push(InputWeightPrediction::from_slice(0, &[0]));
        let mut weight = with_margin(predict_weight(inputs, [self.change.len()]), coins);
        let mut from_hook = Amount::ZERO;
        if !self.hook.coin.is_anchor() {
            weight = with_margin(weight + self.hook.coin.satisfaction, 1);
            from_hook = self.hook.coin.output.value;
        }
        let cost = self.fee(weight) + self.change.minimal_non_dust();
        cost.checked_sub(from_hook).unwrap_or_default()
    }

    /// Core 28.0 and 29.0 demand an increment of 1 sat/vB. It does no harm if they keep an earlier
    /// child of ours that pays nearly as much, but they must give up an opponent's transaction.
    fn incremental(&self) -> FeeRate {
        let is_contested = self.rival.is_some() || self.earlier.is_some_and(|child| !child.is_ours);
        if is_contested {
            return self.incremental_rate.max(fees::ONE_SAT_PER_VBYTE);
        }
        self.incremental_rate
    }

    fn fee(&self, child: Weight) -> Amount {
        let package = fees::Package {
            parent: self.lifted,
            earlier_child: self.earlier.map(|child| child.paid),
            rival: self.rival,
            incremental: self.incremental(),
        };
        package.child_fee(self.bid.rate, child)
    }
}

#[cfg(test)]
mod tests;
