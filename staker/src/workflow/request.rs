//! From an order and a draft to a saved package and its funding PSBT.

use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_config::{FileError, read_spending_key};
use covenant_protocol::{Request, VerifiedPackage};

use super::stored::{copy_owner_signatures, presign_with_key_file};
use super::{FailedStep, Misuse, Observer, PackageSource, SavedPackage, WorkflowError};
use crate::rules::spend::BondKey;
use crate::{Draft, Key, Order, PackageFile, Verifier};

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
}

/// What a staker takes to its wallet.
#[derive(Debug)]
pub struct Handover {
    /// The package.
    pub saved: SavedPackage,
    /// The PSBT to sign.
    pub funding: Draft,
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
        let package = self.obtain(draft, source, verifier, observer).await?;
        self.hand_over(package, draft)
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
        Ok(Handover { saved, funding })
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
        if let Some(path) = &self.owner_key_file {
            let key = read_spending_key(path, verifier.committee().terms().network)?;
            BondKey::Owner(self.order.owner).check(&key)?;
        }
        let request = self.order.request(verifier.committee(), draft)?;
        self.check_paths()?;

        let mut package = match self.saved_earlier(&request, verifier, observer).await? {
            Some(package) => package,
            None => {
                self.check_order_at_tip(verifier).await?;
                if self.order.exposes_separate_owner() {
                    observer.warn_of_separate_owner();
                }
                source
                    .obtain(&request, self.wait, verifier, observer)
                    .await?
            }
        };
        if let Some(path) = &self.owner_key_file {
            let mut bond = package.bond().clone();
            presign_with_key_file(&mut bond, path)?;
            copy_owner_signatures(&bond, &mut package)?;
        }
        Ok(package)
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
        match verifier.verify(&file.package, observer.ledger_scan()).await {
            Ok(package) => Ok(Some(package)),
            Err(error) => Err(FailedStep::CheckFile(self.package_path.clone()).because(error)),
        }
    }

    /// Checks the terms that depend on the chain's height, if there is a node to tell it.
    pub(super) async fn check_order_at_tip(
        &self,
        verifier: &Verifier,
    ) -> Result<(), WorkflowError> {
        if let Some(node) = verifier.node() {
            let info = node.info().await.map_err(WorkflowError::TipUnknown)?;
            let tip = info.tip.height;
            self.order.check(verifier.committee(), Some(tip))?;
        }
        Ok(())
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
fn checked_output(path: &Path) -> Result<PathBuf, WorkflowError> {
    if path == Path::new("-") {
        return Err(Misuse::OutputNotFile.into());
    }
    let absolute = std::path::absolute(path).map_err(FileError::io(path))?;
    let folder = absolute.with_file_name("");
    folder.metadata().map_err(FileError::io(&folder))?;
    Ok(absolute)
}
