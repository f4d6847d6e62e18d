//! The member's other folders of secrets on this machine, and what may be taken from them.
//!
//! A signer whose database has moved finds its copies in the folder of the old place, and one that
//! was upgraded in the folder of the first release. Other folders are other signers'. No secret is
//! read to tell which is which, and a folder whose signer runs is left alone.

use std::fs;
use std::path::{Path, PathBuf};

use bitcoin::Txid;
use covenant_config::create_private_dir;
use covenant_protocol::Commitment;
use covenant_protocol::fallback::KeptCopy;

use super::copy::{describe_copy, erase_copy, is_for};
use super::{SecretFolder, list_challenges, lock_folder};

/// The log could not be read.
pub(crate) struct LogUnreadable;

/// A copy in a folder that is not this signer's.
struct OtherCopy {
    folder: PathBuf,
    /// Whether that is the folder which all signers of the first release share.
    is_shared: bool,
    challenge: Txid,
}

impl OtherCopy {
    fn path(&self) -> PathBuf {
        self.folder.join(self.challenge.to_string())
    }

    /// Does something to the file, unless the folder's signer runs.
    fn change(&self, change: impl FnOnce(&Path) -> std::io::Result<()>) -> Option<()> {
        let _lock = lock_folder(&self.folder).ok()?;
        change(&self.path()).ok()?;
        // A signer of the first release may run without a lock, and need its folder again.
        if !self.is_shared {
            // This fails while the folder holds other copies.
            _ = fs::remove_dir(&self.folder);
        }
        Some(())
    }
}

impl SecretFolder {
    /// Moves here the copies of this signer's own commitments. `logged` gives the commitment that
    /// the log has for a challenge, unless its secret was given up.
    ///
    /// A rename leaves no second copy behind, so only one signer can ever sign with the secret.
    pub(crate) fn take_over(
        &mut self,
        logged: impl Fn(Txid) -> Result<Option<Commitment>, LogUnreadable>,
    ) {
        let mut must_look_again = false;
        for copy in self.other_copies() {
            let is_ours = match logged(copy.challenge) {
                Ok(Some(_)) if copy.is_shared => self.inherits(&copy),
                Ok(Some(commitment)) => is_for(&copy.path(), &commitment),
                Ok(None) => false,
                Err(LogUnreadable) => {
                    must_look_again = true;
                    false
                }
            };
            if is_ours && self.move_here(&copy).is_none() {
                must_look_again |= copy.is_shared;
            }
        }
        // A copy that appears in the first release's folder later is another signer's.
        self.has_inherited |= !must_look_again;
    }

    /// Erases the copies that `is_abandoned` finds to be of no more use to any signer.
    pub(crate) fn erase_abandoned(&self, is_abandoned: impl Fn(Txid, KeptCopy) -> bool) {
        for copy in self.other_copies() {
            let described = describe_copy(&copy.path()).ok().flatten();
            if described.is_some_and(|described| is_abandoned(copy.challenge, described)) {
                copy.change(erase_copy);
            }
        }
    }

    /// Whether a copy of the first release, whose challenge is in the log, is this signer's.
    ///
    /// That release neither labels a copy nor locks its folder. A standby's log may be a copy of
    /// that of a primary which still runs, and is then younger than that primary's secret.
    fn inherits(&self, copy: &OtherCopy) -> bool {
        if self.has_inherited {
            return false;
        }
        let Some(database) = &self.standby_database else {
            return true;
        };
        let is_older = || -> Option<bool> {
            let created = fs::metadata(database).ok()?.created().ok()?;
            Some(created < fs::metadata(copy.path()).ok()?.modified().ok()?)
        };
        is_older().unwrap_or(false)
    }

    /// If this signer has a copy of its own for the challenge, the other one stays.
    fn move_here(&self, copy: &OtherCopy) -> Option<()> {
        create_private_dir(&self.path).ok()?;
        let here = self.file(copy.challenge)?;
        if here.exists() {
            return Some(());
        }
        copy.change(|path| fs::rename(path, here))
    }

    /// Lists the copies in the member's other folders, if those are this user's alone.
    fn other_copies(&self) -> Vec<OtherCopy> {
        let prefix = self.shared_path.as_os_str().as_encoded_bytes();
        let Some(Ok(entries)) = self.path.parent().map(fs::read_dir) else {
            return Vec::new();
        };
        let mut copies = Vec::new();
        for folder in entries.flatten().map(|entry| entry.path()) {
            if folder == self.path || !folder.as_os_str().as_encoded_bytes().starts_with(prefix) {
                continue;
            }
            for challenge in list_challenges(&folder).unwrap_or_default() {
                copies.push(OtherCopy {
                    folder: folder.clone(),
                    is_shared: folder == self.shared_path,
                    challenge,
                });
            }
        }
        copies
    }
}
