//! The transaction that takes coins back from the bond's addresses once their lock has passed.

use bitcoin::transaction::{InputWeightPrediction, predict_weight};
use bitcoin::{
    Address, Amount, FeeRate, OutPoint, Psbt, Sequence, Transaction, TxIn, TxOut, Weight, absolute,
    psbt, transaction,
};
use covenant_chain::fees::{Selection, Spendable, fee, input_weight};
use covenant_protocol::{Bond, Contract, Height, Lock, Stage, TxKind};

use super::Spend;
use super::error::CoinsError;
use crate::StakerError;

/// This is far below the standard size limit. A second run takes the rest.
pub(crate) const MAX_INPUTS: usize = 500;

/// An outside signer may append the sighash type to the 64 bytes of a signature.
const MAX_SIGNATURE_BYTES: usize = 65;

/// A confirmed coin at one of a bond's addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BondCoin {
    /// Which address.
    pub stage: Stage,
    /// Where it is.
    pub outpoint: OutPoint,
    /// What it holds.
    pub value: Amount,
    /// The first tip at which a withdrawal is taken.
    pub free_at: Height,
}

impl Spendable for BondCoin {
    fn value(&self) -> Amount {
        self.value
    }
}

/// A coin at one of a bond's addresses, of which it is not known whether a block holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StageCoin {
    pub(crate) stage: Stage,
    pub(crate) outpoint: OutPoint,
    pub(crate) value: Amount,
}

impl StageCoin {
    /// The coins that the contract's own transactions can put into `stage`.
    pub(crate) fn expected(contract: &Contract, stage: Stage) -> Vec<Self> {
        let coins = match stage {
            // Each of the two slashes makes a refund of its own.
            Stage::Refund => TxKind::ALL
                .into_iter()
                .filter_map(|kind| contract.refund(kind))
                .collect(),
            Stage::Bond | Stage::Unbonding => {
                vec![(contract.outpoint(stage), contract.amount(stage))]
            }
        };
        coins
            .into_iter()
            .map(|(outpoint, value)| Self {
                stage,
                outpoint,
                value,
            })
            .collect()
    }

    /// This coin, once the block at `height` holds it.
    pub(crate) fn confirmed_at(self, contract: &Contract, height: Height) -> BondCoin {
        self.free_at(contract.lock(self.stage).free_at(height))
    }

    /// This coin, with a lock that ends at `free_at`.
    pub(crate) fn free_at(self, free_at: Height) -> BondCoin {
        BondCoin {
            stage: self.stage,
            outpoint: self.outpoint,
            value: self.value,
            free_at,
        }
    }
}

impl Spend {
    /// Sweeps to `to` those of `coins` that are free at `tip` and worth their fee, for the owner to
    /// sign.
    pub fn withdrawal(
        bond: &Bond,
        coins: &[BondCoin],
        tip: Height,
        to: &Address,
        rate: FeeRate,
    ) -> Result<Self, StakerError> {
        let contract = bond.contract();
        check_destination(contract, to)?;
        let mut coins = coins.to_vec();
        // Coins of equal value keep this order, so that a second run makes the same transaction.
        coins.sort_by_key(|coin| coin.outpoint);
        let worthwhile = Selection::new(coins)
            .worth_spending(rate, heaviest_input(contract))
            .all();
        let free: Vec<_> = worthwhile
            .iter()
            .copied()
            .filter(|coin| coin.free_at <= tip)
            .take(MAX_INPUTS)
            .collect();
        if let Some(psbt) = sweep(contract, &free, to, rate) {
            return Ok(Self::by_owner(bond, psbt));
        }
        let next_free = worthwhile
            .iter()
            .map(|coin| coin.free_at)
            .filter(|&from| from > tip)
            .min();
        Err(match next_free {
            Some(from) => StakerError::TooEarly { from, tip },
            None => CoinsError::BelowFee.into(),
        })
    }
}

/// Refuses the bond's own addresses, at which the coins would be locked again.
pub(crate) fn check_destination(contract: &Contract, to: &Address) -> Result<(), CoinsError> {
    let mut stages = contract.stages().iter();
    if stages.any(|&stage| contract.address(stage) == *to) {
        return Err(CoinsError::OwnAddress);
    }
    Ok(())
}

/// The most that one more coin adds to the weight of a withdrawal.
fn heaviest_input(contract: &Contract) -> Weight {
    let weights = contract.stages().iter().map(|&stage| {
        let input = contract.withdrawal_input(stage, Amount::ZERO);
        input_weight(signed_size(&input))
    });
    weights.max().unwrap_or(Weight::ZERO)
}

/// The PSBT that sends all of `coins` to `to`. `None` if they leave only dust after the fee.
fn sweep(contract: &Contract, coins: &[BondCoin], to: &Address, rate: FeeRate) -> Option<Psbt> {
    let script_pubkey = to.script_pubkey();
    let inputs: Vec<_> = coins
        .iter()
        .map(|coin| contract.withdrawal_input(coin.stage, coin.value))
        .collect();
    let weight = predict_weight(inputs.iter().map(signed_size), [script_pubkey.len()]);
    let total: Amount = coins.iter().map(|coin| coin.value).sum();
    let value = total.checked_sub(fee(rate, weight))?;
    if coins.is_empty() || value < script_pubkey.minimal_non_dust() {
        return None;
    }

    let mut tx = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: Vec::new(),
        output: vec![TxOut {
            value,
            script_pubkey,
        }],
    };
    for coin in coins {
        let sequence = match contract.lock(coin.stage) {
            Lock::Blocks(blocks) => Sequence::from_height(blocks),
            Lock::Until(end) => {
                tx.lock_time = absolute::LockTime::from_consensus(end.0);
                // BIP-65 needs a sequence that is not final.
                Sequence::ENABLE_RBF_NO_LOCKTIME
            }
        };
        tx.input.push(TxIn {
            previous_output: coin.outpoint,
            sequence,
            ..TxIn::default()
        });
    }
    let unsigned = Psbt::from_unsigned_tx(tx).expect("the inputs have no witnesses");
    Some(Psbt { inputs, ..unsigned })
}

/// The size of `input` with its witness: the owner's signature, the leaf and the control block.
fn signed_size(input: &psbt::Input) -> InputWeightPrediction {
    let mut witness = vec![MAX_SIGNATURE_BYTES];
    for (control, (script, _)) in &input.tap_scripts {
        witness.extend([script.len(), control.size()]);
    }
    InputWeightPrediction::new(0, witness)
}

#[cfg(test)]
mod tests {
    use bitcoin::Network;

    use super::*;
    use crate::Order;
    use crate::testing::{self, order, outpoint, owner};

    const RATE: FeeRate = FeeRate::from_sat_per_vb_u32(10);

    fn home() -> Address {
        testing::wallet_key()
            .public()
            .wallet_address(Network::Regtest)
    }

    fn coin(number: u8, sat: u64, free_at: u32) -> BondCoin {
        BondCoin {
            stage: Stage::Bond,
            outpoint: outpoint(number),
            value: Amount::from_sat(sat),
            free_at: Height(free_at),
        }
    }

    fn withdraw(order: &Order, coins: &[BondCoin], rate: FeeRate) -> Result<Spend, StakerError> {
        Spend::withdrawal(
            testing::signed(order).bond(),
            coins,
            Height(300),
            &home(),
            rate,
        )
    }

    #[test]
    fn locked_coins_and_coins_below_their_fee_are_left() {
        let coins = [
            coin(1, 50_000, 300),
            coin(2, 90_000, 301),
            coin(3, 800, 1),
            coin(4, 60_000, 1),
        ];
        let spend = withdraw(&order(), &coins, RATE).unwrap();
        let inputs = &spend.psbt().unsigned_tx.input;
        let spent: Vec<_> = inputs.iter().map(|input| input.previous_output).collect();
        assert_eq!(spent, [outpoint(4), outpoint(1)]);
    }

    #[test]
    fn the_signed_withdrawal_pays_its_rate_also_below_one_sat_per_vbyte() {
        let until = Order {
            lock: Lock::Until(Height(250)),
            ..order()
        };
        for (order, tenths) in [(order(), 100), (order(), 3), (until, 1)] {
            let rate = FeeRate::from_sat_per_kwu(25 * tenths);
            let spend = withdraw(&order, &[coin(1, 50_000, 1)], rate).unwrap();
            let fee = spend.psbt().fee().unwrap().to_sat();
            let vbytes = spend.sign(&owner()).unwrap().vsize() as u64;
            // The byte that another signer may add can make one more vbyte.
            let due = (vbytes * tenths).div_ceil(10)..=((vbytes + 1) * tenths).div_ceil(10);
            assert!(due.contains(&fee), "{fee} sat for {vbytes} vB");
        }
    }

    #[test]
    fn with_nothing_to_take_the_error_says_whether_waiting_helps() {
        let locked = [
            coin(1, 1_000, 1),
            coin(2, 90_000, 320),
            coin(3, 90_000, 310),
        ];
        assert!(matches!(
            withdraw(&order(), &locked, RATE),
            Err(StakerError::TooEarly {
                from: Height(310),
                ..
            })
        ));
        assert!(matches!(
            withdraw(&order(), &locked[..1], RATE),
            Err(StakerError::Coins(_))
        ));
    }

    #[test]
    fn coins_are_not_withdrawn_into_the_bond() {
        let package = testing::signed(&order());
        let to = package.bond().contract().address(Stage::Unbonding);
        let refused = Spend::withdrawal(
            package.bond(),
            &[coin(1, 50_000, 1)],
            Height(300),
            &to,
            RATE,
        );
        assert_eq!(
            refused.unwrap_err().to_string(),
            CoinsError::OwnAddress.to_string()
        );
    }
}
