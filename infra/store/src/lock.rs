//! The lock that keeps a second process away from a file. It is held on `<file>.lock`, beside the
//! file.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::StoreError;
use crate::disk::io_error;
use crate::error::open_error;

const TRIES: u32 = 10;
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// One process's claim to a file. The kernel releases it when the process ends, so a crash leaves
/// no stale lock.
#[derive(Debug)]
pub struct Lock(#[expect(dead_code, reason = "it is held, and never read")] File);

impl Lock {
    /// Claims `path`, which need not exist.
    pub fn take(path: &Path) -> Result<Self, StoreError> {
        let lock_path = lock_path(path);
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&lock_path)
            .map_err(io_error(&lock_path))?;
        // `is_in_use` holds the lock for an instant, so one failure does not mean that another
        // process has it.
        for _ in 0..TRIES {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::WouldBlock) => std::thread::sleep(RETRY_PAUSE),
                Err(TryLockError::Error(error)) => return Err(open_error(path)(error)),
            }
        }
        Err(StoreError::InUse(path.to_owned()))
    }
}

/// Says whether a process has claimed `path`, or has opened the database there as its own.
pub fn is_in_use(path: &Path) -> bool {
    let Ok(file) = File::open(lock_path(path)) else {
        return false;
    };
    matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
}

fn lock_path(path: &Path) -> PathBuf {
    path.with_added_extension("lock")
}
