//! Keeps the one-time secrets of on-chain attempts across a restart, in memory that never reaches a
//! disk.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bitcoin::Txid;
use covenant_config::{FileError, create_private_dir};
use covenant_protocol::{CommitteeId, PublicKey};
use covenant_secret::{Seed, Vault};

/// A folder with a file for each open challenge, named by its txid.
///
/// Without a safe folder it keeps nothing, and the secrets live in the process alone.
pub(super) struct SecretFolder(Option<PathBuf>);

impl SecretFolder {
    pub(super) fn open(
        configured: Option<&Path>,
        committee: CommitteeId,
        identity: PublicKey,
    ) -> Self {
        // The name is the same at each start, and differs between signers that share a machine.
        let name = format!(
            "covenant-{}-{}",
            &committee.to_string()[..12],
            &identity.to_string()[..12]
        );
        let path = configured.unwrap_or(Path::new("/dev/shm")).join(name);
        match create_safe_folder(&path) {
            Ok(()) => Self(Some(path)),
            Err(cause) => {
                tracing::warn!(
                    "{cause}. Seeds stay in this process, so a restart during a challenge will suspend the member; \
                     set runtime_dir to a ramfs, or a tmpfs with noswap"
                );
                _ = fs::remove_dir(&path);
                Self(None)
            }
        }
    }

    fn file(&self, challenge: Txid) -> Option<PathBuf> {
        Some(self.0.as_ref()?.join(challenge.to_string()))
    }

    /// Keeps a copy of `secret`. A failure costs only the ability to restart, so the challenge is
    /// answered all the same.
    pub(super) fn write(&self, challenge: Txid, secret: &Seed) {
        let Some(path) = self.file(challenge) else {
            return;
        };
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&path);
        if let Err(error) = file.and_then(|mut file| secret.expose(|bytes| file.write_all(bytes))) {
            tracing::warn!(
                "do not restart before challenge {challenge} ends: {}",
                FileError::Io(path, error)
            );
        }
    }

    pub(super) fn read(&self, challenge: Txid, vault: &Vault) -> Option<Seed> {
        let mut file = File::open(self.file(challenge)?).ok()?;
        vault.fill(|bytes| file.read_exact(bytes)).ok()
    }

    /// Erases the copy. It is overwritten first, since the kernel does not clear a page that it
    /// frees.
    pub(super) fn erase(&self, challenge: Txid) -> Result<(), FileError> {
        let Some(path) = self.file(challenge) else {
            return Ok(());
        };
        let erased = OpenOptions::new()
            .write(true)
            .open(&path)
            .and_then(|mut file| file.write_all(&[0; 32]));
        match erased.and_then(|()| fs::remove_file(&path)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::Io(path, error)),
            _ => Ok(()),
        }
    }

    pub(super) fn erase_unless(&self, is_wanted: impl Fn(Txid) -> bool) -> Result<(), FileError> {
        let Some(Ok(entries)) = self.0.as_ref().map(fs::read_dir) else {
            return Ok(());
        };
        for entry in entries.flatten() {
            if let Ok(challenge) = entry.file_name().to_string_lossy().parse()
                && !is_wanted(challenge)
            {
                self.erase(challenge)?;
            }
        }
        Ok(())
    }
}

impl Drop for SecretFolder {
    /// Removes the folder if it is empty. A secret that the next start needs stays.
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            _ = fs::remove_dir(path);
        }
    }
}

/// Makes the folder, and refuses it unless it is private and never reaches a disk.
fn create_safe_folder(path: &Path) -> Result<(), FileError> {
    create_private_dir(path)?;
    let metadata = fs::symlink_metadata(path).map_err(FileError::io(path))?;
    // Anyone can make a folder or a link of this name in `/dev/shm` first.
    let is_ours = metadata.uid() == rustix::process::geteuid().as_raw();
    let is_private = metadata.mode() & 0o077 == 0;
    if !(metadata.is_dir() && is_ours && is_private) {
        return Err(FileError::invalid(
            path,
            "not a folder of this user's alone",
        ));
    }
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
mod tests {
    use super::*;

    #[test]
    fn only_ramfs_noswap_and_tmpfs_without_swap_are_safe() {
        let mounts = "/dev/a / ext4 rw 0 0\ntmpfs /run tmpfs rw 0 0\ntmpfs /run/no\\040swap tmpfs rw,noswap 0 0\n\
                      none /ram ramfs rw 0 0\nnone /hidden ramfs rw 0 0\n/dev/b /hidden xfs rw 0 0\n";
        let no_swap = "Filename Type\n";
        let swap = "Filename Type\n/swapfile file\n";
        let safe = |swaps| {
            [
                "/var/x",
                "/run/x",
                "/run/no swap/x",
                "/ram/x",
                "/ramble/x",
                "/hidden/x",
            ]
            .map(|path| never_reaches_disk(Path::new(path), mounts, swaps))
        };
        assert_eq!(safe(no_swap), [false, true, true, true, false, false]);
        assert_eq!(safe(swap), [false, false, true, true, false, false]);
    }

    #[test]
    fn a_folder_that_others_can_enter_is_not_used() {
        let dir = tempfile::tempdir().unwrap();
        fs::set_permissions(
            dir.path(),
            std::os::unix::fs::PermissionsExt::from_mode(0o755),
        )
        .unwrap();
        assert!(
            create_safe_folder(dir.path())
                .unwrap_err()
                .to_string()
                .contains("this user's alone")
        );
    }
}
