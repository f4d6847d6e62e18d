//! Taking turns, so that two commands never work on one package at once.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use covenant_config::FileError;
use covenant_protocol::printable;

use super::{Observer, WorkflowError};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The sole right to work on a package's files, until this is dropped.
///
/// It is a lock on `<package>.lock`. The kernel releases that when the process ends, so the file of
/// a killed command stops nobody, and the next command removes it.
#[derive(Debug)]
pub struct Turn {
    lock_path: PathBuf,
    /// `None` in a folder that cannot be written, where commands cannot disturb each other.
    file: Option<File>,
}

impl Turn {
    /// Takes the turn for the package at `path`, which need not exist. If another command has it,
    /// this waits for up to `patience`.
    pub async fn take(
        path: &Path,
        patience: Duration,
        observer: &impl Observer,
    ) -> Result<Self, WorkflowError> {
        let lock_path = path.with_added_extension("lock");
        let began = Instant::now();
        let mut has_told = false;
        loop {
            let file = match try_lock(&lock_path) {
                Ok(Some(file)) => Some(file),
                Err(error) if is_read_only(&error) && path.exists() => None,
                Err(error) => return Err(FileError::io(path)(error).into()),
                Ok(None) if began.elapsed() >= patience => {
                    return Err(WorkflowError::PackageInUse(path.to_owned()));
                }
                Ok(None) => {
                    if !std::mem::replace(&mut has_told, true) {
                        observer.wait_for(&format_args!(
                            "Another command is working on {}. Waiting for it to end.",
                            printable(&path.to_string_lossy())
                        ));
                    }
                    tokio::time::sleep(POLL_INTERVAL).await;
                    continue;
                }
            };
            return Ok(Self { lock_path, file });
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // The file goes while it is still locked. One that holds anything is not of our making.
        if let Some(file) = &self.file
            && file.metadata().is_ok_and(|file| file.len() == 0)
        {
            _ = std::fs::remove_file(&self.lock_path);
        }
    }
}

/// Opens and locks the file at `path`. `None` if another command was first.
fn try_lock(path: &Path) -> io::Result<Option<File>> {
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    match file.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => return Ok(None),
        // A file system without locks must not keep a staker from its bond.
        Err(TryLockError::Error(error)) if error.kind() == ErrorKind::Unsupported => {}
        Err(TryLockError::Error(error)) => return Err(error),
    }
    // The last holder may have removed the file since it was opened here. A lock on a file that has
    // no name keeps nobody out.
    let locked = file.metadata()?;
    match path.metadata() {
        Ok(named) => Ok((named.ino() == locked.ino()).then_some(file)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn is_read_only(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
    )
}

#[cfg(test)]
mod tests {
    use tempfile::tempdir;

    use super::*;
    use crate::workflow::tests::Silent;

    #[tokio::test]
    async fn a_second_command_gets_its_turn_only_after_the_first_and_no_file_is_left() {
        let folder = tempdir().unwrap();
        let path = folder.path().join("a.json");
        let first = Turn::take(&path, Duration::ZERO, &Silent).await.unwrap();
        let impatient = Turn::take(&path, Duration::ZERO, &Silent).await;
        assert!(matches!(impatient, Err(WorkflowError::PackageInUse(_))));

        let patient = Turn::take(&path, Duration::MAX, &Silent);
        let (second, ()) = tokio::join!(biased; patient, async { drop(first) });
        let third = Turn::take(&path, Duration::ZERO, &Silent).await;
        assert!(matches!(third, Err(WorkflowError::PackageInUse(_))));

        drop(second.unwrap());
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }

    #[tokio::test]
    async fn a_file_of_the_stakers_that_has_the_locks_name_is_kept() {
        let folder = tempdir().unwrap();
        let theirs = folder.path().join("a.json.lock");
        std::fs::write(&theirs, "notes").unwrap();
        let path = folder.path().join("a.json");
        drop(Turn::take(&path, Duration::ZERO, &Silent).await.unwrap());
        assert_eq!(std::fs::read_to_string(theirs).unwrap(), "notes");
    }
}
