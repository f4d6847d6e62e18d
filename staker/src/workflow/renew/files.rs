//! The files of a renewal: its package, the draft that precedes that, and its PSBT.

use std::path::{Path, PathBuf};

use covenant_config::{Access, FileError, replace_file};
use covenant_protocol::Bond;

use super::{BondRenewal, Earlier, RenewalSigner};
use crate::rules::renewal::Renewal;
use crate::workflow::request::checked_output;
use crate::workflow::{FailedStep, Misuse, WorkflowError};
use crate::{Draft, PackageFile};

impl<'a> BondRenewal<'a> {
    /// Where the renewal is written if an outside signer has to sign it.
    pub(super) fn psbt_path(&self) -> PathBuf {
        match self.signer {
            RenewalSigner::Psbt { path, .. } => path.to_owned(),
            _ => self.package_path.with_added_extension("funding.psbt"),
        }
    }

    /// Checks that the package and the PSBT go to different files in folders that exist.
    pub(super) fn check_paths(&self) -> Result<(), WorkflowError> {
        let psbt_path = self.psbt_path();
        let is_stdout = |path: &Path| path == Path::new("-");
        if is_stdout(&self.package_path)
            || is_stdout(&psbt_path)
            || checked_output(&self.package_path)? == checked_output(&psbt_path)?
        {
            return Err(Misuse::RenewalOutputs.into());
        }
        Ok(())
    }

    /// The package that an earlier run has saved. An error if any other file is in its place.
    pub(super) fn read_earlier(&self) -> Result<Option<Earlier<'a>>, WorkflowError> {
        let old = &self.old.bond;
        let renewal_in = |file: &PackageFile| Renewal::of_draft(old, &file.package.request.funding);
        let is_old = |file: &PackageFile| file.package.id == old.package().id;
        let is_known = |file: &PackageFile| is_old(file) || renewal_in(file).is_some();
        let Some(file) = PackageFile::existing_if(&self.package_path, is_known)? else {
            return Ok(None);
        };
        // The content tells the old package under any name.
        let renewal = renewal_in(&file).ok_or(Misuse::RenewalOverOld)?;
        let opened = file.package.open();
        let bond = opened
            .map_err(|error| FailedStep::CheckFile(self.package_path.clone()).because(error))?;
        Ok(Some(Earlier {
            file,
            bond,
            renewal,
        }))
    }
}

/// Adds the old bond's leaf to the new package's file, for `bond fund`.
pub(super) fn note_leaf(package_path: &Path, renewal: &Renewal<'_>) -> Result<(), FileError> {
    let mut file = PackageFile::read(package_path)?;
    let leaf = Some(renewal.leaf());
    if file.renews == leaf {
        return Ok(());
    }
    file.renews = leaf;
    replace_file(package_path, &file.to_json(), Access::Private)
}

/// The file in which a draft waits until the package holds it, so that a second run asks for the
/// same bond.
pub(super) struct DraftFile<'a> {
    path: PathBuf,
    old: &'a Bond,
}

impl<'a> DraftFile<'a> {
    /// Its name does not end in `.psbt`, so that nobody takes it to a wallet.
    pub(super) fn beside(package_path: &Path, old: &'a Bond) -> Self {
        Self {
            path: package_path.with_added_extension("renewal"),
            old,
        }
    }

    /// The renewal that an earlier run drafted. An error if the file holds anything else.
    pub(super) fn read(&self) -> Result<Option<Renewal<'a>>, FileError> {
        if !self.path.exists() {
            return Ok(None);
        }
        let draft = Draft::read(&self.path).ok();
        match draft.and_then(|draft| Renewal::of_draft(self.old, draft.transaction())) {
            Some(renewal) => Ok(Some(renewal)),
            None => Err(FileError::invalid(
                &self.path,
                "holds no draft of a renewal of this bond; choose another --out",
            )),
        }
    }

    /// Saves `renewal` in place of any earlier draft, and returns whether it was there already.
    pub(super) fn keep(&self, renewal: &Renewal<'_>) -> Result<bool, WorkflowError> {
        let is_same = |kept: Renewal| kept.coin() == renewal.coin() && kept.fee() == renewal.fee();
        if self.read()?.is_some_and(is_same) {
            return Ok(true);
        }
        self.remove();
        renewal.bare_draft()?.save(&self.path)?;
        Ok(false)
    }

    /// Removes a draft, and no other file. One that stays does no harm, since every run checks it.
    pub(super) fn remove(&self) {
        if matches!(self.read(), Ok(Some(_))) {
            _ = std::fs::remove_file(&self.path);
        }
    }
}
