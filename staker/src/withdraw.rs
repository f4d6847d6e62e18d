//! Taking coins back from the bond's addresses once their lock has passed.

use bitcoin::{
    Address, Amount, FeeRate, OutPoint, Psbt, Sequence, Transaction, TxIn, TxOut, Witness,
    absolute, transaction,
};
use covenant_chain::Node;
use covenant_protocol::{Bond, Contract, Height, Lock, Stage, TxKind};

use crate::{Spend, StakerError};

/// Far below the standard size limit. A second run takes the rest.
const MAX_INPUTS: usize = 500;

/// The size of an input that spends the owner's leaf, rounded up.
const INPUT_VBYTES: u64 = 85;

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

/// The coins that the contract's own transactions can put into `stage`.
pub(crate) fn expected_coins(contract: &Contract, stage: Stage) -> Vec<(OutPoint, Amount)> {
    match stage {
        Stage::Refund => TxKind::ALL
            .into_iter()
            .filter_map(|kind| contract.refund(kind))
            .collect(),
        _ => vec![(contract.outpoint(stage), contract.amount(stage))],
    }
}

/// Every confirmed coin at the bond's addresses, however it came there, which takes minutes on mainnet; or at
/// once the stake alone, if it is in the output `only`.
pub async fn find_coins(
    bond: &Bond,
    node: &Node,
    only: Option<Stage>,
) -> Result<Vec<BondCoin>, StakerError> {
    let contract = bond.contract();
    if let Some(stage) = only {
        let mut coins = Vec::new();
        for (outpoint, value) in expected_coins(contract, stage) {
            let height = node
                .utxo(outpoint, false)
                .await?
                .and_then(|utxo| utxo.height);
            coins.extend(height.map(|height| BondCoin {
                stage,
                outpoint,
                value,
                free_at: contract.lock(stage).free_at(height),
            }));
        }
        return Ok(coins);
    }
    let scripts: Vec<_> = contract
        .stages()
        .iter()
        .map(|&stage| contract.address(stage).script_pubkey())
        .collect();
    let coin = |found: covenant_chain::Scanned| {
        let stage = contract.stages()[scripts
            .iter()
            .position(|script| *script == found.output.script_pubkey)
            .unwrap_or(0)];
        BondCoin {
            stage,
            outpoint: found.outpoint,
            value: found.output.value,
            free_at: contract.lock(stage).free_at(found.height),
        }
    };
    Ok(node.scan(&scripts).await?.into_iter().map(coin).collect())
}

impl Spend {
    /// Sweeps to `to` those of `coins` that are free at `tip` and worth their fee, for the owner to sign.
    pub fn withdrawal(
        bond: &Bond,
        coins: &[BondCoin],
        tip: Height,
        to: &Address,
        rate: FeeRate,
    ) -> Result<Self, StakerError> {
        let contract = bond.contract();
        if contract
            .stages()
            .iter()
            .any(|&stage| contract.address(stage) == *to)
        {
            return Err(StakerError::Coins(
                "that is the bond's own address; withdraw to an address of your wallet".into(),
            ));
        }
        let fee = |vbytes: u64| rate.fee_vb(vbytes).unwrap_or(Amount::MAX);
        let mut worthwhile: Vec<_> = coins
            .iter()
            .filter(|coin| coin.value > fee(INPUT_VBYTES))
            .collect();
        worthwhile.sort_by_key(|coin| (std::cmp::Reverse(coin.value), coin.outpoint));
        let free: Vec<_> = worthwhile
            .iter()
            .filter(|coin| coin.free_at <= tip)
            .take(MAX_INPUTS)
            .collect();
        let locked = worthwhile
            .iter()
            .map(|coin| coin.free_at)
            .filter(|&from| from > tip)
            .min();
        let too_small = || {
            locked.map_or_else(
                || StakerError::Coins("the coins do not cover the fee at this rate".into()),
                |from| StakerError::TooEarly { from, tip },
            )
        };
        if free.is_empty() {
            return Err(too_small());
        }

        let mut tx = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: Vec::new(),
            output: vec![TxOut {
                value: Amount::ZERO,
                script_pubkey: to.script_pubkey(),
            }],
        };
        let inputs: Vec<_> = free
            .iter()
            .map(|coin| contract.withdrawal_input(coin.stage, coin.value))
            .collect();
        for (coin, input) in free.iter().zip(&inputs) {
            let sequence = match contract.lock(coin.stage) {
                Lock::Blocks(blocks) => Sequence::from_height(blocks),
                Lock::Until(end) => {
                    tx.lock_time = absolute::LockTime::from_consensus(end.0);
                    Sequence::ENABLE_RBF_NO_LOCKTIME
                }
            };
            // A witness of the final size, to reckon the fee.
            let leaf = input
                .tap_scripts
                .iter()
                .flat_map(|(control, (script, _))| [script.to_bytes(), control.serialize()]);
            let witness =
                Witness::from_slice(&[vec![0; 65]].into_iter().chain(leaf).collect::<Vec<_>>());
            tx.input.push(TxIn {
                previous_output: coin.outpoint,
                sequence,
                witness,
                ..TxIn::default()
            });
        }
        let left = free
            .iter()
            .map(|coin| coin.value)
            .sum::<Amount>()
            .checked_sub(fee(tx.weight().to_vbytes_ceil()));
        tx.output[0].value = left
            .filter(|&left| left >= to.script_pubkey().minimal_non_dust())
            .ok_or_else(too_small)?;
        tx.input.iter_mut().for_each(|input| input.witness.clear());

        let psbt = Psbt {
            inputs,
            ..Psbt::from_unsigned_tx(tx).expect("the witnesses are cleared")
        };
        Ok(Self {
            psbt,
            role: "owner",
            key: contract.request().owner,
            encrypted: None,
        })
    }
}
