//! From a Bitcoin Core wallet to a funded bond, in steps of which each can be run again.
//!
//! [`start_with_wallet`] drafts and locks the coins. [`LockedDraft::obtain`] gets, verifies and
//! saves the package. The staker then sees the terms, and calls [`UnfundedBond::fund`] or
//! [`UnfundedBond::decline`].

use std::path::PathBuf;

use bitcoin::{Amount, FeeRate};
use covenant_chain::{ChainError, Node};
use covenant_config::FileError;
use covenant_protocol::Tag;

use super::stored::{Presigning, copy_owner_signatures, presign_with_wallet};
use super::{
    BondRequest, FailedStep, FundOutcome, Misuse, Observer, PackageSource, SavedPackage,
    WorkflowError,
};
use crate::rules::status::spent_by;
use crate::{Coordinator, CoreWallet, Draft, PackageFile, Place, StakerError, Status, Verifier};

/// Where a request with a wallet stands at its start.
#[derive(Debug)]
pub enum WalletStart<'a> {
    /// An earlier run has funded the bond, which has this status.
    Funded(Box<SavedPackage>, Status),
    /// The bond is not funded, and has a draft.
    Drafted(Box<LockedDraft<'a>>),
}

/// What all the steps work with.
#[derive(Debug)]
struct Context<'a> {
    request: &'a BondRequest,
    verifier: &'a Verifier,
    node: &'a Node,
    wallet: CoreWallet,
    /// The funding's rate. Without one, the wallet estimates it.
    rate: Option<FeeRate>,
    /// The draft waits here until the package holds it, so that a second run asks for the same
    /// bond.
    draft_path: PathBuf,
}

/// Drafts the bond with the wallet `name` of the verifier's node, or goes on from an earlier run's
/// files.
pub async fn start_with_wallet<'a>(
    request: &'a BondRequest,
    name: &str,
    rate: Option<FeeRate>,
    verifier: &'a Verifier,
    observer: &impl Observer,
) -> Result<WalletStart<'a>, WorkflowError> {
    let node = verifier.node().ok_or(Misuse::WalletWithoutNode)?;
    request.check_paths()?;
    let context = Context {
        request,
        verifier,
        node,
        wallet: CoreWallet::new(node, name),
        rate,
        draft_path: request.package_path.with_added_extension("draft.psbt"),
    };
    let resumed = context.draft_path.exists();
    let is_ours = |file: &PackageFile| {
        request
            .order
            .matches(verifier.committee(), &file.package.request)
    };
    let draft = match PackageFile::existing_if(&request.package_path, is_ours)? {
        None => context.first_draft().await?,
        Some(file) => {
            let package = verifier
                .verify(&file.package, observer.ledger_scan())
                .await?;
            let status = super::status_of(package.bond(), node, observer).await?;
            match status.state {
                Place::Unfunded => context.draft_of(&file).await?,
                Place::Voided => return Err(WorkflowError::FundingReplaced),
                _ => {
                    return Ok(WalletStart::Funded(
                        Box::new(request.save(package)?),
                        status,
                    ));
                }
            }
        }
    };
    context.wallet.reserve(&draft, true).await?;
    Ok(WalletStart::Drafted(Box::new(LockedDraft {
        context,
        draft,
        resumed,
    })))
}

impl Context<'_> {
    /// The draft for a bond that has no package yet: the one that an earlier run left, or a fresh
    /// one.
    async fn first_draft(&self) -> Result<Draft, WorkflowError> {
        self.request.check_order_at_tip(self.verifier).await?;
        if self.draft_path.exists() {
            let draft = Draft::read(&self.draft_path)?;
            if self.is_usable(&draft).await? {
                return Ok(draft);
            }
            self.wallet.reserve(&draft, false).await?;
            std::fs::remove_file(&self.draft_path).map_err(FileError::io(&self.draft_path))?;
        }
        let draft = self
            .wallet
            .draft(self.request.order.amount, self.rate)
            .await?;
        draft.save(&self.draft_path)?;
        Ok(draft)
    }

    /// False for a draft that was made for another amount or fee rate, or whose coins have gone
    /// since.
    async fn is_usable(&self, draft: &Draft) -> Result<bool, ChainError> {
        for coin in spent_by(draft.transaction()) {
            if !self.node.is_unspent(coin).await? {
                return Ok(false);
            }
        }
        let fits_order = self
            .request
            .order
            .request(self.verifier.committee(), draft)
            .is_ok();
        Ok(fits_order && self.fits_rate(draft))
    }

    /// The draft that a saved package was made for.
    async fn draft_of(&self, file: &PackageFile) -> Result<Draft, WorkflowError> {
        let draft = self.wallet.redraft(&file.package.request.funding).await?;
        if !self.fits_rate(&draft) {
            return Err(WorkflowError::OtherFeeRate);
        }
        Ok(draft)
    }

    fn fits_rate(&self, draft: &Draft) -> bool {
        self.rate.is_none_or(|rate| draft.fits_rate(rate))
    }

    /// A file that cannot be removed does no harm, since the next run checks the draft in it.
    fn remove_draft_file(&self) {
        _ = std::fs::remove_file(&self.draft_path);
    }
}

/// A draft whose coins the wallet has locked.
#[derive(Debug)]
pub struct LockedDraft<'a> {
    context: Context<'a>,
    draft: Draft,
    /// Whether an earlier run left a draft, and so may have sent its request.
    resumed: bool,
}

impl<'a> LockedDraft<'a> {
    /// Gets the package, verifies it and saves it. The wallet pre-signs a delegation that still
    /// needs it.
    ///
    /// If the committee will never sign the draft, its coins are unlocked.
    pub async fn obtain(
        self,
        coordinator: &Coordinator,
        observer: &impl Observer,
    ) -> Result<UnfundedBond<'a>, WorkflowError> {
        let Self {
            context,
            draft,
            resumed,
        } = self;
        let request = context.request;
        let source = PackageSource::Coordinator(coordinator);
        let package = match request
            .obtain(&draft, source, context.verifier, observer)
            .await
        {
            Ok(package) => package,
            Err(error) => {
                if !may_still_be_signed(&error, resumed) {
                    context.remove_draft_file();
                    context.wallet.reserve(&draft, false).await?;
                }
                return Err(error);
            }
        };
        let mut saved = request.save(package)?;
        context.remove_draft_file();

        // The package was saved without these signatures, so that another signer can add them.
        if saved.bond().check_slashable().is_err() {
            let mut bond = saved.bond().clone();
            let origins = PackageFile::read(&request.package_path)?.key_origins;
            let presigning = presign_with_wallet(&mut bond, &origins, &context.wallet, observer)
                .await
                .map_err(|error| FailedStep::PresignBeforeFunding.because(error))?;
            if presigning == Presigning::NeedsSigner {
                return Err(FailedStep::PresignBeforeFunding.because(context.wallet.cannot_sign()));
            }
            let mut package = saved.package().clone();
            copy_owner_signatures(&bond, &mut package)?;
            saved = request.save(package)?;
        }
        let funding = saved.funding(&draft)?;
        Ok(UnfundedBond {
            context,
            saved,
            funding,
        })
    }
}

/// Whether the committee may sign a draft in spite of `error`, so that it must be kept for the next
/// run.
pub(super) fn may_still_be_signed(error: &WorkflowError, resumed: bool) -> bool {
    if matches!(error, WorkflowError::Pending(_)) {
        return true;
    }
    if matches!(error, WorkflowError::TipUnknown(_)) {
        // This run has sent nothing, but an earlier run may have.
        return resumed;
    }
    let Some(error) = error.staker_error() else {
        return false;
    };
    match error {
        StakerError::Pending(_) | StakerError::Lost(..) | StakerError::Chain(_) => true,
        // This run's request was not taken, but an earlier run's may have been.
        StakerError::Coordinator(..) => resumed,
        StakerError::Refused(refusal) => match refusal.tag {
            // A lock that ends at a height looks longer on a node that has gone back.
            Tag::Busy | Tag::ChainUnknown | Tag::LockTooLong => resumed,
            Tag::RosterUnconfirmed | Tag::StoreUnwritable => true,
            _ => false,
        },
        _ => false,
    }
}

/// A bond whose package is saved and whose coins are locked. It waits for the staker's consent.
#[derive(Debug)]
pub struct UnfundedBond<'a> {
    context: Context<'a>,
    saved: SavedPackage,
    funding: Draft,
}

impl UnfundedBond<'_> {
    /// The package.
    pub fn saved(&self) -> &SavedPackage {
        &self.saved
    }

    /// What the funding transaction pays in fees.
    pub fn fee(&self) -> Amount {
        self.funding.fee().unwrap_or_default()
    }

    /// Unlocks the coins. The package stays, so a later run can fund the bond.
    pub async fn decline(self) -> Result<(), ChainError> {
        self.context.wallet.reserve(&self.funding, false).await
    }

    /// Has the wallet sign the funding transaction, and sends it.
    pub async fn fund(&self, observer: &impl Observer) -> Result<FundOutcome, StakerError> {
        // The staker may have taken hours to consent.
        let saved = self
            .saved
            .verify_again(self.context.verifier, observer)
            .await?;
        let signed = self.context.wallet.sign(&self.funding).await?;
        saved.fund(signed, self.context.node, observer).await
    }
}
