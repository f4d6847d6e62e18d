//! Keeps the one-time secrets of on-chain attempts across a restart, in memory that never reaches a
//! disk.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bitcoin::Txid;
use bitcoin::hashes::{Hash, sha256};
use covenant_config::{FileError, SignerConfig, create_private_dir};
use covenant_protocol::fallback::KeptCopy;
use covenant_protocol::{CommitteeId, Height, PublicKey};
use covenant_secret::{Seed, Vault};
use rustix::fs::{Access, OFlags};

const SECRET_BYTES: u64 = 32;

/// Why the folder takes no copy.
#[derive(Debug, thiserror::Error)]
pub(super) enum FolderError {
    #[error(
        "{0}; a restart during a challenge would suspend the member, so mend the folder or set another `runtime_dir`"
    )]
    Unwritable(#[from] FileError),
    #[error(
        "{0}; secrets stay in this process, so a restart during a challenge would suspend the member. Set `runtime_dir` to a ramfs, or a tmpfs with noswap"
    )]
    Exposed(FileError),
}

/// A folder with a file for each open challenge, named by its txid.
///
/// A file holds the secret, and then the challenge's last block as four big-endian bytes. A file of
/// the first release ends after the secret.
///
/// The folder is judged anew at each use, since it can be wiped, replaced or mended at any time.
pub(super) struct SecretFolder {
    path: PathBuf,
    /// The challenges whose copy this process has written or read, and not erased.
    known: RefCell<BTreeSet<Txid>>,
    /// The first release's folder, until this signer's copies have been taken out of it.
    former_path: Option<PathBuf>,
}

impl SecretFolder {
    /// The folder of the signer with `config`. Its database must exist.
    ///
    /// The name is the same at each start. Signers that share a machine may share a seed too, but
    /// never a database, so the name depends on that.
    pub(super) fn new(
        config: &SignerConfig,
        committee: CommitteeId,
        identity: PublicKey,
    ) -> Result<Self, FileError> {
        let parent = config.runtime_dir.as_deref();
        let parent = parent.unwrap_or(Path::new("/dev/shm"));
        let former_name = format!(
            "covenant-{}-{}",
            &committee.to_string()[..12],
            &identity.to_string()[..12]
        );
        let database = fingerprint(&config.database).map_err(FileError::io(&config.database))?;
        let name = format!("{former_name}-{}", &database.to_string()[..12]);
        let mut folder = Self::at(parent.join(name));
        folder.former_path = Some(parent.join(former_name));
        Ok(folder)
    }

    fn at(path: PathBuf) -> Self {
        Self {
            path,
            known: RefCell::default(),
            former_path: None,
        }
    }

    /// Moves this signer's copies here from the folder of the first release, which every signer of
    /// the member shared. `is_ours` is `None` if it cannot tell at present.
    ///
    /// Once nothing is left to move, that folder is not looked at again.
    pub(super) fn take_over(&mut self, is_ours: impl Fn(Txid) -> Option<bool>) {
        let Some(former) = &self.former_path else {
            return;
        };
        let mut is_done = true;
        for challenge in list_challenges(former).unwrap_or_default() {
            match is_ours(challenge) {
                Some(true) => is_done &= self.move_here(former, challenge).is_some(),
                Some(false) => {}
                None => is_done = false,
            }
        }
        if is_done {
            self.former_path = None;
        }
    }

    /// A rename leaves no second copy behind. If this signer has a copy of its own, the other one is
    /// not its.
    fn move_here(&self, former: &Path, challenge: Txid) -> Option<()> {
        create_private_dir(&self.path).ok()?;
        let path = self.file(challenge)?;
        if !path.exists() {
            fs::rename(former.join(challenge.to_string()), path).ok()?;
            // This fails while the folder holds other copies.
            _ = fs::remove_dir(former);
        }
        Some(())
    }

    /// Makes the folder if it is missing, and fails unless it could safely take a copy.
    pub(super) fn prepare(&self) -> Result<(), FolderError> {
        let path = &self.path;
        create_private_dir(path)?;
        check_private(path)?;
        check_in_memory(path).map_err(FolderError::Exposed)?;
        Ok(check_writable(path).map_err(FileError::io(path))?)
    }

    /// The path of a copy, unless the folder is missing or another user could have put it there.
    fn file(&self, challenge: Txid) -> Option<PathBuf> {
        check_private(&self.path).ok()?;
        Some(self.path.join(challenge.to_string()))
    }

    /// Keeps a copy of `secret`, which is of no use after the block `last`.
    pub(super) fn write(
        &self,
        challenge: Txid,
        secret: &Seed,
        last: Height,
    ) -> Result<(), FolderError> {
        self.prepare()?;
        self.known.borrow_mut().insert(challenge);
        let path = self.path.join(challenge.to_string());
        Ok(write_copy(&path, secret, last).map_err(FileError::io(&path))?)
    }

    pub(super) fn read(&self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let mut file = File::open(self.file(challenge)?).ok()?;
        self.known.borrow_mut().insert(challenge);
        vault.fill(|bytes| file.read_exact(bytes)).ok()
    }

    /// Lists the whole copies, or returns `None` if the folder cannot be read.
    pub(super) fn copies(&self) -> Option<BTreeMap<Txid, KeptCopy>> {
        let mut copies = BTreeMap::new();
        for challenge in list_challenges(&self.path)? {
            if let Some(copy) = describe_copy(&self.file(challenge)?).ok()? {
                copies.insert(challenge, copy);
            }
        }
        Some(copies)
    }

    /// Erases the copy, and fails if one may be left.
    pub(super) fn erase(&self, challenge: Txid) -> Result<(), FileError> {
        let path = self.path.join(challenge.to_string());
        let is_known = self.known.borrow().contains(&challenge);
        match fs::symlink_metadata(&self.path) {
            Ok(folder) if is_our_folder(&folder) => {
                erase_copy(&path).map_err(FileError::io(&path))?;
            }
            Err(error) if is_known && error.kind() == ErrorKind::PermissionDenied => {
                return Err(FileError::Io(path, error));
            }
            // The folder is gone or another user's, or it never took this copy.
            _ => {}
        }
        self.known.borrow_mut().remove(&challenge);
        Ok(())
    }

    pub(super) fn erase_unless(&self, is_wanted: impl Fn(Txid) -> bool) -> Result<(), FileError> {
        for challenge in list_challenges(&self.path).unwrap_or_default() {
            if !is_wanted(challenge) {
                self.erase(challenge)?;
            }
        }
        Ok(())
    }
}

impl Drop for SecretFolder {
    /// Removes the folder if it is empty. A secret that the next start needs stays.
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.path);
    }
}

/// Tells one database from all others on this machine, whatever path leads to it.
///
/// Containers can show different files under one path, so its folder's inode counts too. The file's
/// own inode would change when a backup is restored.
fn fingerprint(database: &Path) -> io::Result<sha256::Hash> {
    let path = database.canonicalize()?;
    let folder = fs::metadata(path.parent().unwrap_or(&path))?;
    let inode = folder.ino().to_be_bytes();
    let bytes = [&inode[..], path.as_os_str().as_bytes()].concat();
    Ok(sha256::Hash::hash(&bytes))
}

/// The challenges that have a file in `folder`, whole or not.
fn list_challenges(folder: &Path) -> Option<Vec<Txid>> {
    check_private(folder).ok()?;
    let entries = fs::read_dir(folder).ok()?.flatten();
    let named = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Some(named.collect())
}

fn write_copy(path: &Path, secret: &Seed, last: Height) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    secret.expose(|bytes| file.write_all(bytes))?;
    file.write_all(&last.0.to_be_bytes())
}

/// Overwrites a copy before it removes it, since the kernel does not clear a page that it frees.
fn erase_copy(path: &Path) -> io::Result<()> {
    let opened = OpenOptions::new()
        .write(true)
        .custom_flags(OFlags::NOFOLLOW.bits().cast_signed())
        .open(path);
    match opened {
        Ok(mut file) => file.write_all(&[0; 32])?,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
    }
    // The secret is gone, so a folder that will not let the file go must not hold up an answer.
    _ = fs::remove_file(path);
    Ok(())
}

/// Reads what a file says beside its secret. A file that is too short for a secret is no copy.
fn describe_copy(path: &Path) -> io::Result<Option<KeptCopy>> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    if metadata.len() < SECRET_BYTES {
        return Ok(None);
    }
    let mut last = [0; 4];
    let has_last = file.read_exact_at(&mut last, SECRET_BYTES).is_ok();
    Ok(Some(KeptCopy {
        last: has_last.then_some(Height(u32::from_be_bytes(last))),
        age: metadata.modified()?.elapsed().unwrap_or_default(),
    }))
}

/// Anyone can make a folder or a link of this name in `/dev/shm` first.
fn check_private(path: &Path) -> Result<(), FileError> {
    let metadata = fs::symlink_metadata(path).map_err(FileError::io(path))?;
    if !is_our_folder(&metadata) || metadata.mode() & 0o077 != 0 {
        return Err(FileError::invalid(
            path,
            "not a folder of this user's alone",
        ));
    }
    Ok(())
}

fn is_our_folder(metadata: &fs::Metadata) -> bool {
    metadata.is_dir() && metadata.uid() == rustix::process::geteuid().as_raw()
}

/// Fails if a new file could not be written in the folder.
fn check_writable(path: &Path) -> io::Result<()> {
    rustix::fs::access(path, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK)?;
    let space = rustix::fs::statvfs(path)?;
    // A file system without limits, such as ramfs, gives zero for its totals.
    let lacks_blocks = space.f_blocks > 0 && space.f_bavail == 0;
    let lacks_files = space.f_files > 0 && space.f_favail == 0;
    if lacks_blocks || lacks_files {
        return Err(io::Error::new(
            ErrorKind::StorageFull,
            "its file system is full",
        ));
    }
    Ok(())
}

/// Fails unless the folder is known never to reach a disk.
fn check_in_memory(path: &Path) -> Result<(), FileError> {
    let read = |file: &str| fs::read_to_string(file).map_err(FileError::io(Path::new(file)));
    let real = path.canonicalize().map_err(FileError::io(path))?;
    // A kernel without swap support has no such file.
    let swaps = if Path::new("/proc/swaps").exists() {
        read("/proc/swaps")?
    } else {
        String::new()
    };
    if !never_reaches_disk(&real, &read("/proc/self/mounts")?, &swaps) {
        return Err(FileError::invalid(
            path,
            "this folder is on a disk, or can be swapped out to one",
        ));
    }
    Ok(())
}

/// Judges the file system under `path`, given the text of `/proc/self/mounts` and of `/proc/swaps`.
fn never_reaches_disk(path: &Path, mounts: &str, swaps: &str) -> bool {
    let mounts = mounts
        .lines()
        .filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, point, kind, options, ..] => Some((point.replace("\\040", " "), kind, options)),
            _ => None,
        });
    // Of two mounts on one point, the later is on top, and `max_by_key` takes the last.
    let mount = mounts
        .filter(|(point, ..)| path.starts_with(point))
        .max_by_key(|(point, ..)| point.len());
    match mount {
        Some((_, "ramfs", _)) => true,
        Some((_, "tmpfs", options)) => {
            options.split(',').any(|option| option == "noswap") || swaps.lines().count() <= 1
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests;
