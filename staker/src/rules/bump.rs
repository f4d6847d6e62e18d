//! The child that raises a pre-signed transaction's fee by spending its anchor (CPFP).

use bitcoin::transaction::{InputWeightPrediction, Version, predict_weight};
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Txid, Weight};
use covenant_chain::fees::{self, Paid, Rival};
use covenant_protocol::{Contract, TxKind};
use serde::Serialize;

use super::error::SignedError;
use super::fee_wallet::{Unsigned, WalletCoin, total, with_margin};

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
    /// Whether the transaction and its child together pay `rate`.
    pub(crate) fn pays(&self, rate: FeeRate) -> bool {
        let weight = Weight::from_non_witness_data_size(self.vbytes);
        Amount::from_sat(self.fee_sat) >= fees::fee(rate, weight)
    }
}

/// A signed transaction that spends a parent's anchor.
#[derive(Debug)]
pub(crate) struct Child {
    pub(crate) tx: Transaction,
    pub(crate) fee: Amount,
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

    /// What it pays together with `child`, before anything is sent.
    pub(crate) fn with_child(&self, child: Option<&Child>) -> Bumped {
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

/// The child would cost more than the bid allows.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct OverBudget {
    pub(crate) fee: Amount,
    pub(crate) max_fee: Amount,
}

/// All that decides what a new child looks like, apart from the coins that pay for it.
#[derive(Debug)]
pub(crate) struct ChildPlan<'a> {
    pub(crate) parent: Parent<'a>,
    pub(crate) bid: Bid,
    pub(crate) earlier: Option<EarlierChild>,
    /// Another spend of the parent's coin in the mempool.
    pub(crate) rival: Option<Rival>,
    /// What the node asks of a replacement on top of the fees that it evicts.
    pub(crate) incremental_rate: FeeRate,
    pub(crate) change: ScriptBuf,
}

impl ChildPlan<'_> {
    /// The child that spends the anchor and `coins`, and pays `fee`. `None` if that leaves too
    /// little for the change.
    pub(crate) fn transaction(&self, coins: &[WalletCoin], fee: Amount) -> Option<Unsigned> {
        let anchor = self.parent.tx.output[ANCHOR as usize].clone();
        let mut inputs = vec![(self.parent.anchor(), anchor)];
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
        // BIP-431: the child of a version 3 transaction has version 3 too.
        Some(Unsigned::new(Version(3), &inputs, outputs.collect()))
    }

    /// How many coins can be made from `held`, each of which could pay for a later child.
    fn change_outputs(&self, held: Amount) -> u64 {
        let share = self.bid.max_fee.max(self.change.minimal_non_dust());
        let shares = held.to_sat() / share.to_sat().max(1);
        // One share is set aside for this child's fee.
        let wanted = shares.saturating_sub(1).min(self.bid.change_outputs);
        wanted.clamp(1, MAX_CHANGE_OUTPUTS)
    }

    /// The fee for a child of the size of the signed `trial`.
    pub(crate) fn fee_for(&self, trial: &Transaction) -> Result<Amount, OverBudget> {
        // The anchor takes no signature.
        let signatures = trial.input.len().saturating_sub(1);
        let fee = self.fee(with_margin(trial.weight(), signatures));
        if fee > self.bid.max_fee {
            return Err(OverBudget {
                fee,
                max_fee: self.bid.max_fee,
            });
        }
        Ok(fee)
    }

    /// What a wallet needs to pay for the child from `coins` Taproot coins.
    pub(crate) fn needed(&self, coins: usize) -> Amount {
        let mut inputs = vec![InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH; coins];
        // The anchor's witness is empty. It is counted as one empty item, since the prediction
        // leaves out the byte that says so.
        inputs.push(InputWeightPrediction::from_slice(0, &[0]));
        let weight = predict_weight(inputs, [self.change.len()]);
        self.fee(with_margin(weight, coins)) + self.change.minimal_non_dust()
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
            parent: Paid::new(self.parent.tx, self.parent.fee),
            earlier_child: self.earlier.map(|child| child.paid),
            rival: self.rival,
            incremental: self.incremental(),
        };
        package.child_fee(self.bid.rate, child)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Spend;
    use crate::testing::{self, order, outpoint, validator, wallet_key, wallet_output};

    const TENTH_SAT_PER_VBYTE: FeeRate = FeeRate::from_sat_per_kwu(25);

    /// Runs `test` with the plan for an unbond of 174 vB that pays 1,000 sat, and has no child or
    /// rival.
    fn with_plan(rate: FeeRate, test: impl FnOnce(ChildPlan<'_>)) {
        let package = testing::signed(&order());
        let unbond = Spend::presigned(package.bond(), TxKind::Unbond)
            .sign(&validator())
            .unwrap();
        test(ChildPlan {
            parent: Parent::new(package.bond().contract(), &unbond).unwrap(),
            bid: rate.into(),
            earlier: None,
            rival: None,
            incremental_rate: TENTH_SAT_PER_VBYTE,
            change: wallet_key().public().wallet_script(),
        });
    }

    fn earlier(fee_sat: u64, vbytes: u64, is_ours: bool) -> EarlierChild {
        let paid = Paid {
            fee: Amount::from_sat(fee_sat),
            weight: Weight::from_vb_unwrap(vbytes),
        };
        EarlierChild { paid, is_ours }
    }

    /// The child from one coin of `sat`. With one output it takes 153 vB, and pays for 154.
    fn child(plan: &ChildPlan<'_>, sat: u64) -> Result<Child, OverBudget> {
        let coins = [(outpoint(1), wallet_output(Amount::from_sat(sat)))];
        let sign = |fee| {
            let unsigned = plan.transaction(&coins, fee).unwrap();
            wallet_key()
                .sign_wallet_inputs(unsigned.tx, &unsigned.spent)
                .unwrap()
        };
        let fee = plan.fee_for(&sign(Amount::ZERO))?;
        Ok(Child { tx: sign(fee), fee })
    }

    #[test]
    fn a_child_from_what_the_plan_says_that_it_needs_brings_both_to_the_rate() {
        let rate = FeeRate::from_sat_per_vb_u32(20);
        with_plan(rate, |plan| {
            assert!(!plan.parent.with_child(None).pays(rate));
            let child = child(&plan, plan.needed(1).to_sat()).unwrap();
            assert_eq!(child.fee.to_sat(), 20 * (174 + 154) - 1_000);
            let both = plan.parent.with_child(Some(&child));
            assert!(both.pays(rate));
            assert!(!both.pays(FeeRate::from_sat_per_vb_u32(21)));
        });
    }

    #[test]
    fn a_rate_and_a_replacements_increment_below_one_sat_per_vbyte_are_not_rounded_up() {
        with_plan(FeeRate::from_sat_per_kwu(125), |mut plan| {
            assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 77);
            plan.earlier = Some(earlier(70, 153, true));
            assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 70 + 16);
            plan.incremental_rate = fees::ONE_SAT_PER_VBYTE;
            assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 70 + 154);
        });
    }

    #[test]
    fn a_strangers_large_child_is_outbid_by_the_increment_of_every_version() {
        with_plan(FeeRate::from_sat_per_vb_u32(10), |mut plan| {
            plan.earlier = Some(earlier(9_000, 1_000, false));
            assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 9_000 + 154);
        });
    }

    #[test]
    fn a_strangers_small_child_is_outbid_by_a_higher_rate_of_the_childs_own() {
        with_plan(FeeRate::from_sat_per_vb_u32(20), |mut plan| {
            plan.earlier = Some(earlier(50 * 65, 65, false));
            assert_eq!(child(&plan, 50_000).unwrap().fee.to_sat(), 50 * 154 + 1);
        });
    }

    #[test]
    fn a_rival_is_outbid_but_not_beyond_the_most_that_the_bid_allows() {
        with_plan(TENTH_SAT_PER_VBYTE, |mut plan| {
            let rival = Paid {
                fee: Amount::from_sat(14_100),
                weight: Weight::from_vb_unwrap(141),
            };
            plan.rival = Some(Rival::new(rival, []));
            let outbidding = child(&plan, 90_000).unwrap();
            let both = plan.parent.with_child(Some(&outbidding));
            assert!(both.fee_sat > 100 * both.vbytes);

            plan.bid.max_fee = outbidding.fee - Amount::ONE_SAT;
            assert_eq!(child(&plan, 90_000).unwrap_err().fee, outbidding.fee);
        });
    }

    #[test]
    fn the_change_is_split_only_into_coins_that_can_pay_for_a_child_and_are_no_dust() {
        with_plan(TENTH_SAT_PER_VBYTE, |mut plan| {
            plan.bid.change_outputs = 100;
            let cases = [
                (5_000, 9_000, 1),
                (5_000, 20_001, 3),
                (5_000, 900_000, 8),
                (60, 1_000, 2),
            ];
            for (max_fee, sat, parts) in cases {
                plan.bid.max_fee = Amount::from_sat(max_fee);
                let child = child(&plan, sat).unwrap();
                let change: Vec<_> = child
                    .tx
                    .output
                    .iter()
                    .map(|output| output.value.to_sat())
                    .collect();
                assert_eq!(change.len(), parts);
                assert!(change.iter().all(|&part| part >= max_fee.max(330)));
                assert_eq!(change.iter().sum::<u64>() + child.fee.to_sat(), sat + 240);
            }
        });
    }
}
