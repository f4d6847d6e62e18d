//! A renewal whose package is saved: signing and sending it, or handing it to an outside signer.

use std::path::PathBuf;

use bitcoin::Amount;

use super::BondRenewal;
use super::signer::ReadySigner;
use crate::rules::renewal::Renewal;
use crate::workflow::bump_target::save_for_child;
use crate::workflow::spend_signing::{save_psbt, sign_with_wallet};
use crate::workflow::{
    Delegation, FundOutcome, Observer, SavedPackage, Turn, WorkflowError, check_fundable,
};
use crate::{Draft, KeyOrigins, StakerError};

/// A renewal whose package is saved. It waits for the staker's consent.
#[derive(Debug)]
pub struct UnfundedRenewal<'a> {
    pub(super) wish: &'a BondRenewal<'a>,
    pub(super) renewal: Renewal<'a>,
    pub(super) saved: SavedPackage,
    pub(super) signer: ReadySigner,
    pub(super) _turn: Turn,
}

/// What came of a renewal.
#[derive(Debug)]
pub enum RenewalEnd {
    /// It is signed, and this came of sending it.
    Signed(FundOutcome),
    /// It is signed, and sending it failed. If only its fee is too low, it is in this file, so that
    /// a child can pay for it.
    NotSent(StakerError, Option<PathBuf>),
    /// An outside signer has to sign it.
    HandedOver(Box<RenewalPapers>),
    /// The new owner has to sign the delegation's slashes in these files. Then the signer at hand can
    /// sign the renewal.
    NeedsPresigning([PathBuf; 2]),
}

/// The PSBTs that have been written for an outside signer.
#[derive(Debug)]
pub struct RenewalPapers {
    /// The renewal.
    pub funding: Draft,
    /// Its file.
    pub funding_path: PathBuf,
    /// The files with a delegation's two slashes, if its owner has still to sign them.
    pub slashes: Option<[PathBuf; 2]>,
}

impl UnfundedRenewal<'_> {
    /// The new bond's package.
    pub fn saved(&self) -> &SavedPackage {
        &self.saved
    }

    /// What the renewal pays in fees.
    pub fn fee(&self) -> Amount {
        self.renewal.fee()
    }

    /// Whether [`Self::finish`] would sign and send the renewal, for which the staker must agree.
    /// Otherwise it only writes files.
    pub fn would_send(&self) -> bool {
        !self.signer.is_outside() && self.is_presigned()
    }

    fn is_presigned(&self) -> bool {
        self.saved.bond().check_slashable().is_ok()
    }

    /// Signs and sends the renewal, or writes what another signer must sign first.
    pub async fn finish(&self, observer: &impl Observer) -> Result<RenewalEnd, WorkflowError> {
        if !self.signer.is_outside() && !self.is_presigned() {
            return Ok(RenewalEnd::NeedsPresigning(self.write_slashes(observer)?));
        }
        // The staker may have taken hours to agree.
        let saved = self
            .saved
            .verify_again(self.wish.verifier, observer)
            .await?;
        check_fundable(saved.package(), Some(self.wish.node), observer).await?;
        let funding = self.renewal.funding(saved.package())?;
        let mut origins = self.wish.old.origins.clone();
        let signed = match &self.signer {
            ReadySigner::Key(key) => Some(funding.sign(key)?),
            ReadySigner::Wallet(wallet) => {
                sign_with_wallet(&funding, &mut origins, wallet, observer).await?
            }
            ReadySigner::Outside(_) => None,
        };
        let Some(tx) = signed else {
            let papers = self.hand_over(origins, observer).await?;
            return Ok(RenewalEnd::HandedOver(Box::new(papers)));
        };
        Ok(
            match saved
                .fund(tx.clone().into(), self.wish.node, observer)
                .await
            {
                Ok(outcome) => RenewalEnd::Signed(outcome),
                Err(error) => {
                    let package = &self.wish.package_path;
                    let file = save_for_child(&error, package, saved.bond(), tx.into());
                    RenewalEnd::NotSent(error, file)
                }
            },
        )
    }

    async fn hand_over(
        &self,
        mut origins: KeyOrigins,
        observer: &impl Observer,
    ) -> Result<RenewalPapers, WorkflowError> {
        let owner = self.wish.old.bond.package().request.owner;
        if let Some(found) = self.signer.find_key(owner).await? {
            origins.add(&found);
        }
        let mut slashes = None;
        if !self.is_presigned() {
            slashes = Some(self.write_slashes(observer)?);
        }
        let spend = self.renewal.funding(self.saved.package())?;
        let exported = spend.wallet_psbt(&origins);
        let exported = exported.expect("only a delegation's slash is kept from wallets");
        let funding_path = self.wish.psbt_path();
        save_psbt(spend, &funding_path, &origins, observer)?;
        Ok(RenewalPapers {
            funding: Draft::parse(&exported.serialize())?,
            funding_path,
            slashes,
        })
    }

    fn write_slashes(&self, observer: &impl Observer) -> Result<[PathBuf; 2], WorkflowError> {
        let package_path = &self.wish.package_path;
        let folder = package_path.with_added_extension("slashes");
        Ok(Delegation::read(package_path, &[])?.write_psbts(&folder, observer)?)
    }
}
