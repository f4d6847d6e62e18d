//! A renewal: the transaction that withdraws an old bond's stake straight into a new bond.

mod findings;
mod leaf;
mod stake;
mod terms;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, Psbt, ScriptBuf, Transaction, TxOut, psbt};
use covenant_chain::fees::fee;
use covenant_protocol::{ANCHOR_VALUE, Bond, Contract, Height, Refusal, Tag, VerifiedPackage};

pub(crate) use self::findings::NewOwner;
pub use self::findings::RenewalError;
pub(crate) use self::leaf::RenewedLeaf;
pub use self::stake::Obstacle;
pub(crate) use self::stake::{Stake, find_stake};
pub use self::terms::TermChanges;
pub(crate) use self::terms::check_amount;
use super::withdrawal::StageCoin;
use super::{Draft, KeyOrigins, Spend, export};
use crate::StakerError;

/// Version 3 (BIP-431) keeps a stranger who spends the anchor from pinning the transaction.
const VERSION: Version = Version(3);

/// A renewal pays the stake, and then the anchor.
const STAKE_OUTPUT: usize = 0;

/// Whether `tx` has a renewal's shape: it spends one time-locked coin to a Taproot output and an
/// anchor.
pub fn is_renewal(tx: &Transaction) -> bool {
    let [input] = &tx.input[..] else {
        return false;
    };
    let [stake, last] = &tx.output[..] else {
        return false;
    };
    // Only this tells a renewal from the pre-signed `unbond`.
    let has_time_lock = input.sequence.is_relative_lock_time() || tx.lock_time != LockTime::ZERO;
    tx.version == VERSION && has_time_lock && stake.script_pubkey.is_p2tr() && *last == anchor()
}

/// A funding may never be replaced, and a renewal has no change. So only a child of this output can
/// raise its fee (CPFP).
fn anchor() -> TxOut {
    TxOut {
        value: ANCHOR_VALUE,
        script_pubkey: ScriptBuf::new_p2a(),
    }
}

/// A renewal before it has a bond to pay. The coin and the fee determine it, whatever the tip.
#[derive(Debug, Clone)]
pub(crate) struct Renewal<'a> {
    old: &'a Bond,
    coin: StageCoin,
    /// The draft, with all that the owner needs to sign it.
    psbt: Psbt,
}

impl<'a> Renewal<'a> {
    /// The renewal of `coin` that pays `rate`.
    pub(crate) fn at_rate(
        old: &'a Bond,
        coin: StageCoin,
        rate: FeeRate,
    ) -> Result<Self, StakerError> {
        let mut psbt = withdrawal(old, coin, rate)?;
        let anchor_cost = ANCHOR_VALUE + fee(rate, anchor().weight());
        let tx = &mut psbt.unsigned_tx;
        let stake = &mut tx.output[STAKE_OUTPUT].value;
        // No committee takes a stake of nothing, so that is refused with the other terms.
        *stake = stake.checked_sub(anchor_cost).unwrap_or(Amount::ZERO);
        tx.version = VERSION;
        tx.output.push(anchor());
        psbt.outputs.push(psbt::Output::default());
        Ok(Self { old, coin, psbt })
    }

    /// The renewal whose draft is `tx`. `None` if `tx` is anything but a draft of a renewal of `old`.
    pub(crate) fn of_draft(old: &'a Bond, tx: &Transaction) -> Option<Self> {
        let coin = stake_coin(old.contract(), tx.input.first()?.previous_output)?;
        let mut renewal = Self::at_rate(old, coin, FeeRate::ZERO).ok()?;
        let amount = tx.output.get(STAKE_OUTPUT)?.value;
        if amount > renewal.amount() {
            return None;
        }
        renewal.psbt.unsigned_tx.output[STAKE_OUTPUT].value = amount;
        (renewal.psbt.unsigned_tx == *tx).then_some(renewal)
    }

    /// The coin of the old bond that this spends.
    pub(crate) fn coin(&self) -> StageCoin {
        self.coin
    }

    /// The new bond's stake.
    pub(crate) fn amount(&self) -> Amount {
        self.psbt.unsigned_tx.output[STAKE_OUTPUT].value
    }

    /// What the miner gets.
    pub(crate) fn fee(&self) -> Amount {
        let outputs = self.amount() + ANCHOR_VALUE;
        self.coin.value.checked_sub(outputs).unwrap_or(Amount::ZERO)
    }

    /// The draft for the committee and for the checks. It names the old owner's key with its origin,
    /// so it must never be saved or shown.
    pub(crate) fn draft(&self, origins: &KeyOrigins) -> Result<Draft, StakerError> {
        let mut psbt = self.psbt.clone();
        export::prepare(&mut psbt, origins);
        Draft::parse(&psbt.serialize())
    }

    /// The draft for a file. It names its coin and not the leaf, so a wallet that is handed the file
    /// by mistake finds nothing to sign.
    pub(crate) fn bare_draft(&self) -> Result<Draft, StakerError> {
        let mut bare = self.psbt.clone();
        bare.inputs[0] = psbt::Input {
            witness_utxo: self.psbt.inputs[0].witness_utxo.clone(),
            ..psbt::Input::default()
        };
        Draft::parse(&bare.serialize())
    }

    /// This renewal, paying the bond of `package`, for the old bond's owner to sign.
    pub(crate) fn funding(&self, package: &VerifiedPackage) -> Result<Spend, Refusal> {
        let contract = package.bond().contract();
        if contract.request().funding != self.psbt.unsigned_tx {
            return Err(Refusal::new(
                Tag::RequestMismatch,
                "the package was made for another renewal",
            ));
        }
        let mut psbt = self.psbt.clone();
        psbt.unsigned_tx = contract.funding().clone();
        Ok(Spend::by_owner(self.old, psbt))
    }

    /// What the new bond's file keeps of the old bond.
    pub(crate) fn leaf(&self) -> RenewedLeaf {
        RenewedLeaf::of(self.old, self.coin)
    }
}

/// The withdrawal of `coin` to the placeholder that the new bond's address replaces.
///
/// The placeholder is the owner's own `tr(KEY)` address. So even a draft that was somehow signed and
/// sent would lose no coins.
fn withdrawal(old: &Bond, coin: StageCoin, rate: FeeRate) -> Result<Psbt, StakerError> {
    let request = old.contract().request();
    let placeholder = request.owner.wallet_address(request.network);
    // The transaction is the same at every height. `find_stake` says whether the lock has passed.
    let tip = Height(0);
    let spend = Spend::withdrawal(old, &[coin.free_at(tip)], tip, &placeholder, rate)?;
    Ok(spend.psbt().clone())
}

/// The coin at `outpoint`, if the contract's own transactions can put the stake there.
fn stake_coin(contract: &Contract, outpoint: OutPoint) -> Option<StageCoin> {
    let stages = contract.stages().iter();
    let mut coins = stages.flat_map(|&stage| StageCoin::expected(contract, stage));
    coins.find(|coin| coin.outpoint == outpoint)
}

#[cfg(test)]
mod tests;
