//! The file that says which coins of a wallet a request wants, and whether it has locked them.
//!
//! The file is the request's draft, and its name is the mark: `<package>.draft.psbt` for a held
//! claim, as in release 0.1.0, and `<package>.claim` for a noted one.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bitcoin::OutPoint;
use covenant_config::FileError;
use covenant_protocol::Bond;

use crate::Draft;
use crate::rules::request::Claim;
use crate::rules::status::spent_by;

/// What a held claim's name adds to its package's.
pub(super) const HELD_EXTENSION: &str = "draft.psbt";

const NOTED_EXTENSION: &str = "claim";

/// The claim beside one package.
#[derive(Debug)]
pub(super) struct ClaimFile<'a> {
    package_path: &'a Path,
}

impl<'a> ClaimFile<'a> {
    pub(super) fn beside(package_path: &'a Path) -> Self {
        Self { package_path }
    }

    fn path(&self, claim: Claim) -> PathBuf {
        self.package_path.with_added_extension(match claim {
            Claim::Held => HELD_EXTENSION,
            Claim::Noted => NOTED_EXTENSION,
        })
    }

    fn find(&self) -> Option<Claim> {
        [Claim::Held, Claim::Noted]
            .into_iter()
            .find(|&claim| self.path(claim).exists())
    }

    pub(super) fn read(&self) -> Result<Option<(Claim, Draft)>, FileError> {
        let Some(claim) = self.find() else {
            return Ok(None);
        };
        Ok(Some((claim, Draft::read(&self.path(claim))?)))
    }

    pub(super) fn create(&self, claim: Claim, draft: &Draft) -> Result<(), FileError> {
        draft.save(&self.path(claim))
    }

    /// Makes the claim that is there a `claim`, at one stroke and durably.
    pub(super) fn change_to(&self, claim: Claim) -> Result<(), FileError> {
        let path = self.path(claim);
        let old_path = self.path(self.find().unwrap_or(claim));
        std::fs::rename(old_path, &path).map_err(FileError::io(&path))?;
        let folder = folder_of(&path);
        File::open(folder)
            .and_then(|folder| folder.sync_all())
            .map_err(FileError::io(folder))
    }

    pub(super) fn remove(&self) -> Result<(), FileError> {
        let Some(claim) = self.find() else {
            return Ok(());
        };
        let path = self.path(claim);
        match std::fs::remove_file(&path) {
            // `bond fund` may have been first.
            Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::Io(path, error)),
            _ => Ok(()),
        }
    }
}

/// The folder that holds the file at `path`.
pub(super) fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if folder != Path::new("") => folder,
        _ => Path::new("."),
    }
}

/// Removes the claim beside the package of a `bond` whose funding has been sent. The wallet drops
/// the locks itself, when it sees the coins spent.
pub fn forget_claim(package_path: &Path, bond: &Bond) {
    let file = ClaimFile::beside(package_path);
    if let Ok(Some((_, draft))) = file.read()
        && *draft.transaction() == bond.package().request.funding
    {
        // A file that stays does no harm, since its coins are spent.
        _ = file.remove();
    }
}

/// The coins that the request for the package at `package_path` has locked in a wallet, if any.
pub fn held_coins(package_path: &Path) -> Option<Vec<OutPoint>> {
    match ClaimFile::beside(package_path).read() {
        Ok(Some((Claim::Held, draft))) => Some(spent_by(draft.transaction()).collect()),
        _ => None,
    }
}
