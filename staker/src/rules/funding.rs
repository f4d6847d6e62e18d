//! The checks before a funding transaction is sent, which is the step that cannot be taken back.

use bitcoin::Transaction;
use covenant_protocol::{Height, Lock, Refusal, Stage, Tag, VerifiedPackage};

use super::Signed;
use super::error::SignedError;
use crate::StakerError;

/// Finishes `signed`, if it is exactly the transaction that the committee signed for.
pub(crate) fn finish(
    package: &VerifiedPackage,
    signed: Signed,
) -> Result<Transaction, StakerError> {
    package.bond().check_slashable()?;
    let contract = package.bond().contract();
    let tx = signed.finish()?;
    let expected = contract.outpoint(Stage::Bond).txid;
    let found = tx.compute_txid();
    if found == expected {
        Ok(tx)
    } else if found == contract.request().funding.compute_txid() {
        Err(SignedError::DraftNotFunding { found, expected }.into())
    } else {
        Err(SignedError::OtherFunding { found, expected }.into())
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
