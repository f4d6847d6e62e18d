//! The checks before a funding transaction is sent, which is the step that cannot be taken back.

use bitcoin::Transaction;
use covenant_protocol::{Height, Lock, Refusal, Stage, Tag, VerifiedPackage};

use super::draft_check::{Delay, NodeView, has_change};
use super::error::SignedError;
use super::{Signed, sighash};
use crate::StakerError;

/// Makes those checks of `signed` that need neither its coins nor all of its signatures.
pub(crate) fn check(package: &VerifiedPackage, signed: &Signed) -> Result<(), StakerError> {
    // This comes first: whatever else is wrong, the staker must learn that the file is a danger.
    sighash::check_signatures(signed)?;
    package.bond().check_slashable()?;
    Ok(check_txid(package, signed.transaction())?)
}

/// Finishes `signed`, if it is exactly the transaction that the committee signed for, and if its
/// signatures keep it so.
pub(crate) fn finish(
    package: &VerifiedPackage,
    signed: Signed,
) -> Result<Transaction, StakerError> {
    check(package, &signed)?;
    let inputs = 0..signed.transaction().input.len();
    let coins: Vec<_> = inputs.map(|index| signed.spent(index).cloned()).collect();
    let tx = signed.finish()?;
    // A PSBT's txid leaves out the scriptSigs that finishing it may have added.
    check_txid(package, &tx)?;
    sighash::check_finished(&tx, &coins)?;
    Ok(tx)
}

fn check_txid(package: &VerifiedPackage, tx: &Transaction) -> Result<(), SignedError> {
    let contract = package.bond().contract();
    let expected = contract.outpoint(Stage::Bond).txid;
    let found = tx.compute_txid();
    if found == expected {
        Ok(())
    } else if found == contract.request().funding.compute_txid() {
        Err(SignedError::DraftNotFunding { found, expected })
    } else {
        Err(SignedError::OtherFunding { found, expected })
    }
}

/// Why a node has rejected a funding transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FundingObstacle {
    /// It pays too little, and has an output that a child can spend.
    LowFee,
    /// It pays too little, and no child can pay for it.
    LowFeeWithoutChange,
    /// No block can hold it yet.
    Early(Delay),
    /// One of its coins has just been spent.
    CoinGone,
    /// It spends an unconfirmed coin, for which mempools have further rules.
    UnconfirmedCoin,
    /// Its coins show no cause, so it is a signature or a rule of that node.
    Other,
}

impl FundingObstacle {
    /// The obstacle for a `funding` whose fee the node calls too low.
    pub(crate) fn low_fee(funding: &Transaction) -> Self {
        if has_change(funding) {
            Self::LowFee
        } else {
            Self::LowFeeWithoutChange
        }
    }

    /// The obstacle for a `funding` that the node has rejected for any other reason.
    pub(crate) fn seen_in(funding: &Transaction, view: &NodeView) -> Self {
        if view.spent(funding).is_err() {
            Self::CoinGone
        } else if let Some(delay) = view.delay(funding) {
            Self::Early(delay)
        } else if view.unconfirmed_coins(funding).is_some() {
            Self::UnconfirmedCoin
        } else {
            Self::Other
        }
    }
}

/// Refuses a lock to a height that the chain has reached.
pub(crate) fn check_lock_ahead(lock: Lock, tip: Height) -> Result<(), Refusal> {
    match lock {
        Lock::Until(end) if end <= tip => Err(Refusal::new(
            Tag::LockTooShort,
            format!("the bond's lock ended at block {end}, so it would bind nothing"),
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{self, delegation, order, signed_by_wallet};

    #[test]
    fn only_the_signed_funding_of_the_package_is_sent() {
        let package = testing::signed(&order());
        let funding = package.bond().contract().funding();
        let refusal = |signed| finish(&package, signed).unwrap_err().to_string();
        assert!(finish(&package, signed_by_wallet(funding)).is_ok());
        assert!(refusal(funding.clone().into()).contains("input 0 is not signed"));
        assert!(
            refusal(signed_by_wallet(testing::draft().transaction())).contains("it is the draft")
        );

        let mut raised = funding.clone();
        raised.output[1].value -= bitcoin::Amount::ONE_SAT;
        assert!(refusal(signed_by_wallet(&raised)).contains("the wallet has changed it"));
    }

    #[test]
    fn a_delegation_is_not_funded_before_its_owner_has_signed_the_slashes() {
        let package = testing::signed(&delegation());
        let signed = signed_by_wallet(package.bond().contract().funding());
        assert!(matches!(
            finish(&package, signed),
            Err(StakerError::Refused(refusal)) if refusal.tag == Tag::OwnerUnsigned
        ));
    }

    #[test]
    fn a_lock_that_has_ended_is_not_funded() {
        let lock = Lock::Until(Height(200));
        assert!(check_lock_ahead(lock, Height(199)).is_ok());
        assert!(check_lock_ahead(lock, Height(200)).is_err());
        assert!(check_lock_ahead(Lock::Blocks(1), Height(200)).is_ok());
    }
}
