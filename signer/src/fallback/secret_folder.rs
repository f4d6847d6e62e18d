//! Keeps the one-time secrets of on-chain attempts across a restart, in memory that never reaches a
//! disk.

mod copy;
mod others;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bitcoin::Txid;
use bitcoin::hashes::{Hash, sha256};
use covenant_config::{FileError, SignerConfig, create_private_dir};
use covenant_protocol::fallback::KeptCopy;
use covenant_protocol::{Commitment, CommitteeId, Height, PublicKey};
use covenant_secret::{Seed, Vault};
use rustix::fs::{Access, FlockOperation};

use self::copy::{describe_copy, erase_copy, remove_label, write_copy};
pub(super) use self::others::LogUnreadable;

/// Another signer locks this one's folder only for one rename or erasure, which is waited out.
const LOCK_TRIES: u32 = 25;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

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
/// The signer locks it while it runs, since it may then hold the same secrets in memory.
///
/// The folder is judged anew at each use, since it can be wiped, replaced or mended at any time.
pub(super) struct SecretFolder {
    path: PathBuf,
    /// The challenges whose copy this process has written or read, and not erased.
    known: RefCell<BTreeSet<Txid>>,
    /// The open folder, which holds the lock.
    lock: RefCell<Option<File>>,
    /// The folder that all of the member's signers shared in the first release. The names of the
    /// member's other folders begin with its name.
    shared_path: PathBuf,
    /// Whether this signer's copies have been taken out of that folder.
    has_inherited: bool,
    /// The signer's database, if it is a standby.
    standby_database: Option<PathBuf>,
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
        let shared_name = format!(
            "covenant-{}-{}",
            &committee.to_string()[..12],
            &identity.to_string()[..12]
        );
        let database = fingerprint(&config.database).map_err(FileError::io(&config.database))?;
        let name = format!("{shared_name}-{}", &database.to_string()[..12]);
        Ok(Self {
            path: parent.join(name),
            known: RefCell::default(),
            lock: RefCell::default(),
            shared_path: parent.join(shared_name),
            has_inherited: false,
            standby_database: config.standby.then(|| config.database.clone()),
        })
    }

    /// Makes the folder if it is missing, and fails unless it could safely take a copy.
    pub(super) fn prepare(&self) -> Result<(), FolderError> {
        let path = &self.path;
        create_private_dir(path)?;
        self.wait_for_claim()?;
        check_in_memory(path).map_err(FolderError::Exposed)?;
        Ok(check_writable(path).map_err(FileError::io(path))?)
    }

    /// Fails unless the folder is this user's alone, and locked by this process.
    fn claim(&self) -> Result<(), FileError> {
        let path = &self.path;
        check_private(path)?;
        let inode = fs::metadata(path).map_err(FileError::io(path))?.ino();
        let mut lock = self.lock.borrow_mut();
        let locked = lock.as_ref().and_then(|folder| folder.metadata().ok());
        if locked.is_none_or(|locked| locked.ino() != inode) {
            *lock = Some(lock_folder(path).map_err(FileError::io(path))?);
        }
        Ok(())
    }

    fn wait_for_claim(&self) -> Result<(), FileError> {
        for _ in 0..LOCK_TRIES {
            match self.claim() {
                Err(FileError::Io(_, error)) if error.kind() == ErrorKind::WouldBlock => {
                    std::thread::sleep(LOCK_PAUSE);
                }
                claimed => return claimed,
            }
        }
        Err(FileError::invalid(
            &self.path,
            "another signer uses this folder",
        ))
    }

    /// The path of a copy, unless the folder is missing, or another user or signer could have put
    /// the copy there.
    fn file(&self, challenge: Txid) -> Option<PathBuf> {
        self.claim().ok()?;
        Some(self.path.join(challenge.to_string()))
    }

    /// Keeps a copy of `secret`, which is of no use after the block `last`.
    pub(super) fn write(
        &self,
        challenge: Txid,
        secret: &Seed,
        last: Height,
        commitment: &Commitment,
    ) -> Result<(), FolderError> {
        self.prepare()?;
        self.known.borrow_mut().insert(challenge);
        let path = self.path.join(challenge.to_string());
        Ok(write_copy(&path, secret, last, commitment).map_err(FileError::io(&path))?)
    }

    /// Keeps every other signer from taking over the copy of a secret that has signed. One with an
    /// older copy of this signer's log would sign with it again.
    pub(super) fn withhold(&self, challenge: Txid) {
        // If this fails there is no copy, or its erasure fails too and holds back the signatures.
        _ = self.file(challenge).map(|path| remove_label(&path));
    }

    pub(super) fn read(&self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let mut file = File::open(self.file(challenge)?).ok()?;
        self.known.borrow_mut().insert(challenge);
        vault.fill(|bytes| file.read_exact(bytes)).ok()
    }

    /// Lists the whole copies, or returns `None` if the folder cannot be read.
    pub(super) fn copies(&self) -> Option<BTreeMap<Txid, KeptCopy>> {
        self.claim().ok()?;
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
            Ok(folder) if is_our_folder(&folder) && (is_known || !self.is_anothers()) => {
                erase_copy(&path).map_err(FileError::io(&path))?;
            }
            Err(error) if is_known && error.kind() == ErrorKind::PermissionDenied => {
                return Err(FileError::Io(path, error));
            }
            // The folder is gone or someone else's, or it never took this copy.
            _ => {}
        }
        self.known.borrow_mut().remove(&challenge);
        Ok(())
    }

    /// Whether another signer has locked the folder.
    fn is_anothers(&self) -> bool {
        matches!(self.claim(), Err(FileError::Io(_, error)) if error.kind() == ErrorKind::WouldBlock)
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

/// Locks a folder until the result is dropped. It fails with `WouldBlock` if another has the lock.
fn lock_folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    rustix::fs::flock(&folder, FlockOperation::NonBlockingLockExclusive)?;
    Ok(folder)
}

/// The challenges that have a file in `folder`, whole or not.
fn list_challenges(folder: &Path) -> Option<Vec<Txid>> {
    check_private(folder).ok()?;
    let entries = fs::read_dir(folder).ok()?.flatten();
    let named = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Some(named.collect())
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
