//! From an order and a draft to a saved package and its funding PSBT.

use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_config::{FileError, read_spending_key};
use covenant_protocol::{Request, VerifiedPackage};

use super::neighbours::Neighbours;
use super::setbacks::lost_coin;
use super::stored::{
    Presigning, copy_owner_signatures, presign_with_key_file, presign_with_wallet,
};
use super::{
    FailedStep, FeeLimit, Misuse, Observer, OwnerEvidence, OwnerKey, PackageSource, SavedPackage,
    Turn, WorkflowError, check_draft, check_fundable, check_note, check_time_left,
};
use crate::files::check_may_hold_funding;
use crate::rules::spend::BondKey;
use crate::{CoreWallet, Draft, Key, Order, PackageFile, StakerError, Status, Verifier};

/// How long a request that has its package waits at least for the turn to save it.
const WRITING_PATIENCE: Duration = Duration::from_secs(60);

/// A bond that a staker asks for, and where its files go.
#[derive(Debug, Clone)]
pub struct BondRequest {
    /// The terms.
    pub order: Order,
    /// The order's keys as they were given. Their origins are saved with the package.
    pub keys: Vec<Key>,
    /// The file with the key of a delegation's owner, if the slashes are to be pre-signed with it.
    pub owner_key_file: Option<PathBuf>,
    /// Where the package is saved.
    pub package_path: PathBuf,
    /// Where the funding PSBT is saved, if anywhere.
    pub funding_path: Option<PathBuf>,
    /// How long to wait for the committee.
    pub wait: Duration,
    /// The highest fee that needs no consent.
    pub fee_limit: FeeLimit,
}

/// What a staker takes to its wallet.
#[derive(Debug)]
pub struct Handover {
    /// The package.
    pub saved: SavedPackage,
    /// The PSBT to sign.
    pub funding: Draft,
    /// Whether the draft's wallet can get the stake back, as far as the draft shows.
    pub owner_key: OwnerKey,
    /// The bond's status, if a node shows that it has been funded since an earlier run.
    pub funded: Option<Status>,
}

impl BondRequest {
    /// Gets the package for `draft` and saves it, and then the funding PSBT.
    pub async fn prepare(
        &self,
        draft: &Draft,
        source: PackageSource<'_>,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<Handover, WorkflowError> {
        self.check_paths()?;
        // This shows a folder that cannot be written, before the committee is asked.
        match Turn::take(&self.package_path, Duration::ZERO, observer).await {
            Ok(_) | Err(WorkflowError::PackageInUse(_)) => {}
            Err(error) => return Err(error),
        }
        let request = self.order.request(verifier.committee(), draft)?;
        self.check_funding_path(Some(draft))?;
        let warn_of_rivals =
            || Neighbours::of(&self.package_path).warn_of_shared_coins(&request, observer);
        warn_of_rivals();
        let evidence = OwnerEvidence::Draft(draft);
        let owner_key = self.warn_of_owner(evidence, observer).await?;

        let is_rerun = self.package_path.exists();
        let package = self.obtain(draft, source, verifier, observer).await?;
        let mut status = None;
        if is_rerun && let Some(node) = verifier.node() {
            // A request needs no node, so one that cannot tell is no reason to stop.
            let committee = Some(&**verifier.committee());
            let found = super::lookup::status_under(committee, package.bond(), node, observer);
            status = found.await.ok();
        }
        if let Some(error) = status.as_ref().and_then(lost_coin) {
            return Err(error);
        }
        // Runs with one draft ask for one bond, so they wait for it together, and only write in turn.
        let _turn = Turn::take(
            &self.package_path,
            self.wait.max(WRITING_PATIENCE),
            observer,
        )
        .await?;
        let handover = self.hand_over(package, draft)?;
        // A request that ran at the same time has shown its coins only by saving its package.
        warn_of_rivals();
        if let Some(node) = verifier.node() {
            super::watch(handover.saved.bond(), node, observer).await;
        }
        Ok(Handover {
            owner_key,
            funded: status.filter(Status::was_funded),
            ..handover
        })
    }

    /// Checks the paths, and waits until no other command works on the package.
    pub(super) async fn take_turn(&self, observer: &impl Observer) -> Result<Turn, WorkflowError> {
        self.check_paths()?;
        Turn::take(&self.package_path, self.wait, observer).await
    }

    pub(super) fn hand_over(
        &self,
        package: VerifiedPackage,
        draft: &Draft,
    ) -> Result<Handover, WorkflowError> {
        // If the funding's file holds something else, neither file is written.
        if let Some(path) = &self.funding_path {
            draft.funding(&package)?.is_saved_at(path)?;
        }
        let saved = self.save(package)?;
        let funding = saved.funding(draft)?;
        if let Some(path) = &self.funding_path {
            funding.save(path)?;
        }
        Ok(Handover {
            saved,
            funding,
            owner_key: OwnerKey::Unknown,
            funded: None,
        })
    }

    /// The verified package for `draft`: the one that an earlier run saved, or else one from
    /// `source`.
    pub(super) async fn obtain(
        &self,
        draft: &Draft,
        source: PackageSource<'_>,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<VerifiedPackage, WorkflowError> {
        // A challenge takes hours and costs money, so every mistake that can be seen is seen first.
        self.check_key_file(verifier)?;
        let request = self.order.request(verifier.committee(), draft)?;
        self.check_paths()?;

        let mut package = match self.saved_earlier(&request, verifier, observer).await? {
            Some(package) => package,
            None => {
                self.check_terms(verifier, observer).await?;
                check_draft(draft, &self.order, verifier, observer).await?;
                self.check_fee(draft, observer)?;
                source
                    .obtain(&request, self.wait, verifier, observer)
                    .await?
            }
        };
        check_fundable(&package, verifier.node(), observer).await?;
        self.presign_with_key_file(&mut package)?;
        Ok(package)
    }

    /// Checks that the key file, if there is one, holds the owner's key.
    pub(super) fn check_key_file(&self, verifier: &Verifier) -> Result<(), StakerError> {
        let Some(path) = &self.owner_key_file else {
            return Ok(());
        };
        let key = read_spending_key(path, verifier.committee().terms().network)?;
        BondKey::Owner(self.order.owner).check(&key)
    }

    /// Says whose the stake will be, unless the staker has shown the owner's key in a file.
    pub(super) async fn warn_of_owner(
        &self,
        evidence: OwnerEvidence<'_>,
        observer: &impl Observer,
    ) -> Result<OwnerKey, WorkflowError> {
        if self.owner_key_file.is_some() {
            return Ok(OwnerKey::Held);
        }
        super::warn_of_owner(&self.order, &self.keys, evidence, observer).await
    }

    /// Holds the fee of `draft` to the limit.
    pub(super) fn check_fee(
        &self,
        draft: &Draft,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        let fee = draft.fee().unwrap_or_default();
        self.fee_limit
            .check_sized(fee, draft.likely_weight(), self.order.amount, observer)
    }

    /// Signs a delegation's slashes with the key file, if there is one.
    pub(super) fn presign_with_key_file(
        &self,
        package: &mut VerifiedPackage,
    ) -> Result<(), StakerError> {
        if let Some(path) = &self.owner_key_file {
            let mut bond = package.bond().clone();
            presign_with_key_file(&mut bond, path)?;
            copy_owner_signatures(&bond, package)?;
        }
        Ok(())
    }

    /// Has `wallet` sign the slashes of a delegation that still needs that, and saves them. If the
    /// wallet lacks the owner's key, `saved` stays as it is, for another signer to complete.
    pub(super) async fn presign_saved(
        &self,
        saved: &mut SavedPackage,
        wallet: &CoreWallet,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        if saved.bond().check_slashable().is_ok() {
            return Ok(());
        }
        let origins = PackageFile::read(&self.package_path)?.key_origins;
        let mut bond = saved.bond().clone();
        if presign_with_wallet(&mut bond, &origins, wallet, observer).await? == Presigning::Done {
            let mut package = saved.package().clone();
            copy_owner_signatures(&bond, &mut package)?;
            *saved = self.save(package)?;
        }
        Ok(())
    }

    async fn saved_earlier(
        &self,
        request: &Request,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<Option<VerifiedPackage>, WorkflowError> {
        let Some(file) = PackageFile::existing(&self.package_path, request.id())? else {
            return Ok(None);
        };
        file.package.check_answers(request)?;
        let verdict = verifier.verify(&file.package, observer.ledger_scan()).await;
        let package = verdict
            .map_err(|error| FailedStep::CheckFile(self.package_path.clone()).because(error))?;
        if let Some(node) = verifier.node() {
            check_note(&file, &package, node).await?;
        }
        Ok(Some(package))
    }

    /// Checks the terms of a bond that has no package yet. Those that depend on the chain's height
    /// need a node.
    pub(super) async fn check_terms(
        &self,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        if let Some(node) = verifier.node() {
            let info = node.info().await.map_err(WorkflowError::TipUnknown)?;
            let tip = info.tip.height;
            self.order.check(verifier.committee(), Some(tip))?;
        }
        check_time_left(&self.order, verifier, observer).await?;
        self.fee_limit.check_presigned(&self.order, observer)
    }

    /// Refuses a file at the funding's path that cannot be the funding of `draft`. A draft that
    /// has still to be made is `None`.
    pub(super) fn check_funding_path(&self, draft: Option<&Draft>) -> Result<(), FileError> {
        match &self.funding_path {
            Some(path) => check_may_hold_funding(path, draft),
            None => Ok(()),
        }
    }

    /// Checks that the two paths name different files in folders that exist.
    pub(super) fn check_paths(&self) -> Result<(), WorkflowError> {
        let package_path = checked_output(&self.package_path)?;
        if let Some(path) = &self.funding_path
            && checked_output(path)? == package_path
        {
            return Err(Misuse::SameOutput.into());
        }
        Ok(())
    }

    pub(super) fn save(&self, package: VerifiedPackage) -> Result<SavedPackage, FileError> {
        SavedPackage::save(package, &self.package_path, &self.keys)
    }
}

/// The absolute form of `path`, if that names a file in a folder that exists.
pub(super) fn checked_output(path: &Path) -> Result<PathBuf, WorkflowError> {
    if path == Path::new("-") {
        return Err(Misuse::OutputNotFile.into());
    }
    let absolute = std::path::absolute(path).map_err(FileError::io(path))?;
    let folder = absolute.with_file_name("");
    folder.metadata().map_err(FileError::io(&folder))?;
    Ok(absolute)
}
