//! The daemon's end of the status socket.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::Mode;
use serde::Serialize;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio::time::{sleep, timeout};

use super::address::{ShortPath, socket_path};

/// How often a socket that could not be made, or has been deleted, is made again.
const MEND_EVERY: Duration = Duration::from_secs(1);

/// A caller that does not read its answer holds up the next one for this long.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);

const MAX_WAITING_CALLERS: u32 = 128;

/// The socket on which a daemon answers `status`. Only the daemon's user and root can open it.
#[derive(Debug)]
pub struct StatusSocket {
    path: PathBuf,
}

impl StatusSocket {
    /// Names the socket beside `file`. The daemon must hold that file's lock, since it replaces any
    /// socket that it finds there.
    pub fn beside(file: &Path) -> Self {
        Self {
            path: socket_path(file),
        }
    }

    /// Answers each caller with what `describe` returns, and never ends. Dropping the future
    /// removes the socket.
    ///
    /// A daemon without its socket can still do its job. So a failure to listen only goes to
    /// `report`, which gets `None` once the socket is there.
    pub async fn serve<T: Serialize>(
        self,
        describe: impl Fn() -> T,
        report: impl Fn(Option<String>),
    ) {
        let explain = |error: io::Error| {
            format!(
                "cannot listen on {}: {error}; `status` cannot ask this daemon until that is mended",
                self.path.display()
            )
        };
        loop {
            match Listening::bind(&self.path) {
                Ok(listening) => {
                    report(None);
                    while let Some(caller) = listening.next_caller().await {
                        let json = serde_json::to_vec(&describe()).unwrap_or_default();
                        answer(caller, &json).await;
                    }
                }
                Err(error) => {
                    report(Some(explain(error)));
                    sleep(MEND_EVERY).await;
                }
            }
        }
    }
}

async fn answer(mut caller: UnixStream, json: &[u8]) {
    // A caller that has gone away is no problem of the daemon's.
    _ = timeout(WRITE_TIMEOUT, caller.write_all(json)).await;
}

/// A bound socket, and the file that leads to it.
struct Listening {
    listener: UnixListener,
    path: PathBuf,
    file: Metadata,
}

impl Listening {
    fn bind(path: &Path) -> io::Result<Self> {
        // A daemon that was killed leaves its socket behind. Any other file is not ours to delete.
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = UnixSocket::new_stream()?;
        // Linux gives the file the socket's own mode, so it is private from its first instant.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        socket.bind(&ShortPath::to(path)?.path)?;
        Ok(Self {
            listener: socket.listen(MAX_WAITING_CALLERS)?,
            path: path.to_owned(),
            file: fs::symlink_metadata(path)?,
        })
    }

    /// Waits for a caller. Returns `None` once none can come, because the file is gone.
    async fn next_caller(&self) -> Option<UnixStream> {
        while self.has_its_file() {
            match timeout(MEND_EVERY, self.listener.accept()).await {
                Ok(Ok((caller, _))) => return Some(caller),
                // The process is out of descriptors or memory, which may pass.
                Ok(Err(_)) => sleep(MEND_EVERY).await,
                Err(_elapsed) => {}
            }
        }
        None
    }

    fn has_its_file(&self) -> bool {
        let identity = |file: &Metadata| (file.dev(), file.ino());
        fs::symlink_metadata(&self.path).is_ok_and(|file| identity(&file) == identity(&self.file))
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        if self.has_its_file() {
            _ = fs::remove_file(&self.path);
        }
    }
}
