//! Looking for damage in a database that is in use, on a connection and a thread of its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use crate::examine::{Depth, Reader};
use crate::{Flaw, StoreError};

/// How long a check waits for a scan. That is enough for a small database.
const PATIENCE: Duration = Duration::from_millis(250);
/// After this many of its steps, SQLite asks whether to go on.
const STEPS_BETWEEN_LOOKS: i32 = 1_000;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// When the database's main file last changed, in seconds and nanoseconds. Commits go to the
/// write-ahead log, so it changes only at a checkpoint, or when something else writes to it.
pub(crate) type ChangedAt = (i64, i64);

/// Returns how long after one scan the next is due. The pause grows with the time that a scan
/// takes, so that scanning a large database does not keep the disk busy.
fn pause_after(took: Duration, is_suspect: bool) -> Duration {
    if is_suspect {
        took.saturating_mul(50).min(HOUR)
    } else {
        took.saturating_mul(1_000).clamp(MINUTE, DAY)
    }
}

/// What one scan found.
#[derive(Debug)]
struct Finding {
    /// It is an error if the file could not be read to its end for another reason than a flaw.
    flaw: Result<Option<Flaw>, String>,
    changed_at: ChangedAt,
    took: Duration,
    ended: Instant,
}

impl Finding {
    fn is_outdated(&self, changed_at: ChangedAt) -> bool {
        let is_suspect = changed_at != self.changed_at || self.flaw != Ok(None);
        self.ended.elapsed() >= pause_after(self.took, is_suspect)
    }
}

/// Scans one database again and again, one scan at a time.
#[derive(Debug, Default)]
pub(crate) struct Scanner {
    running: Option<JoinHandle<Finding>>,
    last: Option<Finding>,
    is_stopped: Arc<AtomicBool>,
}

impl Scanner {
    /// Begins a scan if one is due, and returns the verdict of the last that has ended.
    pub(crate) async fn check(
        &mut self,
        path: &Path,
        changed_at: ChangedAt,
    ) -> Result<(), StoreError> {
        let last = self.last.as_ref();
        if self.running.is_none() && last.is_none_or(|last| last.is_outdated(changed_at)) {
            let scanning = scan(path.to_owned(), changed_at, Arc::clone(&self.is_stopped));
            self.running = Some(tokio::spawn(scanning));
        }
        if let Some(running) = &mut self.running
            && let Ok(ended) = tokio::time::timeout(PATIENCE, running).await
        {
            self.running = None;
            self.last = ended.ok();
        }
        match self.last.as_ref().map(|last| last.flaw.clone()) {
            None | Some(Ok(None)) => Ok(()),
            Some(Ok(Some(flaw))) => Err(StoreError::Unsound(path.to_owned(), flaw)),
            Some(Err(cause)) => Err(StoreError::Unavailable(cause)),
        }
    }

    /// Interrupts a scan, and waits until its connection is closed.
    pub(crate) async fn stop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        if let Some(running) = self.running.take() {
            _ = running.await;
        }
    }
}

impl Drop for Scanner {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }
}

async fn scan(path: PathBuf, changed_at: ChangedAt, is_stopped: Arc<AtomicBool>) -> Finding {
    let began = Instant::now();
    let flaw = match read_every_page(&path, is_stopped).await {
        Ok(()) => Ok(None),
        Err(StoreError::Unsound(_, flaw)) => Ok(Some(flaw)),
        Err(other) => Err(other.to_string()),
    };
    Finding {
        flaw,
        changed_at,
        took: began.elapsed(),
        ended: Instant::now(),
    }
}

async fn read_every_page(path: &Path, is_stopped: Arc<AtomicBool>) -> Result<(), StoreError> {
    // A new connection has no page in its cache, and a reader makes no writer wait.
    let mut reader = Reader::open_in_use(path).await?;
    let goes_on = move || !is_stopped.load(Ordering::Relaxed);
    let mut handle = reader.connection.lock_handle().await?;
    handle.set_progress_handler(STEPS_BETWEEN_LOOKS, goes_on);
    drop(handle);
    let verdict = reader.check_soundness(Depth::Pages).await;
    reader.close().await;
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_file_is_scanned_within_an_hour_and_any_file_within_a_day() {
        let millis = Duration::from_millis;
        assert_eq!(pause_after(millis(2), true), millis(100));
        assert_eq!(pause_after(millis(2), false), MINUTE);
        assert_eq!(pause_after(millis(1_200), true), MINUTE);
        assert_eq!(pause_after(millis(3_600), false), HOUR);
        assert_eq!(pause_after(HOUR, true), HOUR);
        assert_eq!(pause_after(HOUR, false), DAY);
    }
}
