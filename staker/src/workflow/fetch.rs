//! Getting lost packages back from the coordinator.

use std::path::PathBuf;

use bitcoin::Amount;
use covenant_chain::ChainError;
use covenant_config::{FileError, create_private_dir};
use covenant_protocol::api::{BondState, BondStatus};
use covenant_protocol::{Committee, Package, PublicKey, RequestId, Stage, Tag, VerifiedPackage};

use super::{Observer, WorkflowError};
use crate::rules::deadline::Deadline;
use crate::rules::waiting::Wait;
use crate::{Coordinator, Key, PackageFile, StakerError, Verifier};

/// Anyone can request bonds for any validator, so the list needs an end.
const MAX_PAGES: usize = 500;

/// Which packages to fetch.
#[derive(Debug, Clone)]
pub enum Wanted {
    /// That of one bond.
    Bond(RequestId),
    /// Those of all of a validator's bonds. The key's origin is saved with each.
    Validator(Key),
}

impl Wanted {
    fn includes(&self, package: &Package) -> bool {
        match self {
            Self::Bond(id) => *id == package.id,
            Self::Validator(key) => key.public == package.request.validator,
        }
    }

    fn keys(&self) -> &[Key] {
        match self {
            Self::Bond(_) => &[],
            Self::Validator(key) => std::slice::from_ref(key),
        }
    }
}

/// Where fetched packages are saved.
#[derive(Debug, Clone)]
pub enum Destination {
    /// In this file, if there is only one.
    File(PathBuf),
    /// In this folder, each under its id.
    Folder(PathBuf),
}

impl Destination {
    /// The file for bond `id`. Its folder is made if need be.
    fn prepare(&self, id: RequestId) -> Result<PathBuf, FileError> {
        match self {
            Self::File(path) => Ok(path.clone()),
            Self::Folder(folder) => {
                create_private_dir(folder)?;
                Ok(folder.join(format!("{id}.json")))
            }
        }
    }
}

/// What a fetched package is good for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is verified.
    Verified,
    /// It is a verified delegation, whose file lacks the owner's signatures.
    NeedsPresigning,
    /// It was not funded in time, and so is no stake. It may hold coins that were sent too late.
    Expired,
    /// The node lacks the blocks that would show whether it counts. It is saved all the same, since
    /// its coins cannot be found without it.
    Unchecked,
}

impl Standing {
    /// The standing of a package that has not verified, if it is still worth saving.
    fn despite(error: &StakerError) -> Option<Self> {
        if let StakerError::Chain(ChainError::Pruned(_) | ChainError::NotDownloaded(_)) = error {
            return Some(Self::Unchecked);
        }
        match error.refusal_tag()? {
            Tag::RosterTooOld | Tag::CommitteeRetired => Some(Self::Expired),
            Tag::ChainUnknown => Some(Self::Unchecked),
            _ => None,
        }
    }

    /// Whether the package has verified.
    pub fn is_verified(self) -> bool {
        matches!(self, Self::Verified | Self::NeedsPresigning)
    }
}

/// A package that has been saved.
#[derive(Debug, Clone)]
pub struct Fetched {
    /// Its file.
    pub path: PathBuf,
    /// The bond's stake.
    pub amount: Amount,
    /// The bond's owner.
    pub owner: PublicKey,
    /// What it is good for.
    pub standing: Standing,
    /// Its deadline, as far as that is known.
    pub deadline: Option<Deadline>,
}

/// The packages to get back, and where to save them.
#[derive(Debug, Clone)]
pub struct Fetch {
    /// Which packages.
    pub wanted: Wanted,
    /// Where they go.
    pub destination: Destination,
}

impl Fetch {
    /// Verifies and saves each package, and tells `report` how that went. One bad package does not
    /// keep the staker from the others.
    pub async fn run(
        &self,
        coordinator: &Coordinator,
        verifier: &Verifier,
        observer: &impl Observer,
        mut report: impl FnMut(RequestId, Result<Fetched, WorkflowError>),
    ) -> Result<(), WorkflowError> {
        let mut after = None;
        let mut found_any = false;
        for _ in 0..MAX_PAGES {
            let bonds = match &self.wanted {
                Wanted::Bond(id) => vec![coordinator.bond(*id).await?],
                Wanted::Validator(key) => {
                    let page = coordinator.bonds(key.public, after).await?;
                    after = page.next;
                    page.bonds
                }
            };
            let are_several = bonds.len() > 1 || after.is_some();
            if are_several && matches!(self.destination, Destination::File(_)) {
                return Err(WorkflowError::SeveralBonds);
            }
            for status in bonds {
                let Some(package) = &status.package else {
                    return Err(no_package(status, verifier.committee()));
                };
                found_any = true;
                report(package.id, self.save(package, verifier, observer).await);
            }
            if after.is_none() {
                return if found_any {
                    Ok(())
                } else {
                    Err(WorkflowError::NoBonds)
                };
            }
        }
        Err(WorkflowError::TooManyPages(MAX_PAGES))
    }

    pub(super) async fn save(
        &self,
        package: &Package,
        verifier: &Verifier,
        observer: &impl Observer,
    ) -> Result<Fetched, WorkflowError> {
        if !self.wanted.includes(package) {
            return Err(WorkflowError::UnaskedPackage);
        }
        let (verified, mut standing) = match verifier.verify(package, observer.ledger_scan()).await
        {
            Ok(verified) => (Some(verified), Standing::Verified),
            Err(error) => (None, Standing::despite(&error).ok_or(error)?),
        };
        let bond = match &verified {
            Some(verified) => verified.bond().clone(),
            None => package.open()?,
        };
        let deadline = Deadline::earliest([
            Deadline::offline(package, Some(verifier.committee()), None),
            verified.as_ref().and_then(Deadline::of_verified),
        ]);
        let path = self.destination.prepare(package.id)?;
        let fund_by = verified.as_ref().and_then(VerifiedPackage::fund_by);
        PackageFile::save_with_keys(&path, &bond, self.wanted.keys(), fund_by)?;

        // The file may have the owner's signatures from before, which the coordinator's copy never
        // has.
        let on_disk = PackageFile::read(&path)?.package.open()?;
        if standing == Standing::Verified && on_disk.check_slashable().is_err() {
            standing = Standing::NeedsPresigning;
        }
        Ok(Fetched {
            path,
            amount: bond.contract().amount(Stage::Bond),
            owner: package.request.owner,
            standing,
            deadline,
        })
    }
}

fn no_package(status: BondStatus, committee: &Committee) -> WorkflowError {
    if status.state != BondState::Pending {
        return WorkflowError::NoPackage(Box::new(status));
    }
    WorkflowError::NoPackageYet(status.id, Wait::Pending(&status).explain(committee))
}
