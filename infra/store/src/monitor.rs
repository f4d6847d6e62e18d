//! Noticing that an open database can no longer be written, before a duty tries.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use crate::disk::{Obstacle, io_error, require_room, require_writable, sqlite_error};
use crate::error::open_error;
use crate::files::{LOG, LOG_INDEX, companion};
use crate::scan::{ChangedAt, Scanner};
use crate::{Database, StoreError};

/// The longest that a check takes. It is longer than a write waits for a lock.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one trial write vouches for the disk.
const TRIAL_EVERY: Duration = Duration::from_secs(30);

/// What tells one file from another that has taken its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    fn of(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
        }
    }
}

/// The files that a connection has open.
#[derive(Debug)]
struct OpenFiles {
    database: PathBuf,
    ids: Vec<(PathBuf, FileId)>,
}

impl OpenFiles {
    /// Fails if the files are not the ones that were opened, or if their disk takes no more. It
    /// blocks.
    fn check(&self, is_trial_due: bool) -> Result<ChangedAt, StoreError> {
        // SQLite goes on writing to a file that has lost its name, and a restart loses all of that.
        for (path, id) in &self.ids {
            match path.metadata() {
                Ok(metadata) if FileId::of(&metadata) == *id => {}
                Ok(_) => return Err(Obstacle::Replaced.at(path)),
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return Err(Obstacle::Deleted.at(path));
                }
                Err(error) => return Err(io_error(path)(error)),
            }
        }
        // The disk is asked, and not SQLite, which succeeds for as long as its log has room.
        let path = &self.database;
        require_room(path)?;
        if is_trial_due {
            require_writable(path)?;
        }
        let metadata = path.metadata().map_err(io_error(path))?;
        Ok((metadata.ctime(), metadata.ctime_nsec()))
    }
}

#[derive(Debug, Default)]
struct State {
    /// A look at the files that has not returned. It is kept, so that a disk that hangs holds one
    /// thread, and not one more at every check.
    looking: Option<JoinHandle<Result<ChangedAt, StoreError>>>,
    last_trial: Option<Instant>,
    scanner: Scanner,
}

/// Watches the files of one open database.
#[derive(Debug)]
pub(crate) struct Monitor {
    files: Arc<OpenFiles>,
    state: Mutex<State>,
}

impl Monitor {
    /// Notes which files make up the database that has just been opened at `path`.
    pub(crate) fn new(path: &Path) -> Self {
        let paths = [
            path.to_owned(),
            companion(path, LOG),
            companion(path, LOG_INDEX),
        ];
        let ids = paths.into_iter().filter_map(|path| {
            let id = FileId::of(&path.metadata().ok()?);
            Some((path, id))
        });
        let files = OpenFiles {
            database: path.to_owned(),
            ids: ids.collect(),
        };
        Self {
            files: Arc::new(files),
            state: Mutex::default(),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.files.database
    }

    /// See [`Database::check`].
    pub(crate) async fn check(&self, database: &Database) -> Result<(), StoreError> {
        let checking = async {
            let mut state = self.state.lock().await;
            let changed_at = self.check_files(&mut state).await?;
            // A closed database must not be scanned: the scan would leave a log behind.
            if !database.pool().is_closed() {
                state.scanner.check(self.path(), changed_at).await?;
            }
            // Taking the write lock and giving it back writes nothing.
            let failed = sqlite_error(self.path());
            let tx = database.write().await.map_err(&failed)?;
            tx.rollback().await.map_err(&failed)
        };
        let outcome = tokio::time::timeout(CHECK_TIMEOUT, checking).await;
        outcome.unwrap_or_else(|_| Err(Obstacle::NoAnswer.at(self.path())))
    }

    async fn check_files(&self, state: &mut State) -> Result<ChangedAt, StoreError> {
        let is_trial_due = state
            .last_trial
            .is_none_or(|last| last.elapsed() >= TRIAL_EVERY);
        let files = Arc::clone(&self.files);
        let look = move || files.check(is_trial_due);
        let looking = state
            .looking
            .get_or_insert_with(|| tokio::task::spawn_blocking(look));
        let outcome = looking.await;
        state.looking = None;
        let changed_at = outcome.map_err(open_error(self.path()))??;
        if is_trial_due {
            state.last_trial = Some(Instant::now());
        }
        Ok(changed_at)
    }

    /// Ends the search for damage, and waits for that.
    pub(crate) async fn stop(&self) {
        self.state.lock().await.scanner.stop().await;
    }
}
