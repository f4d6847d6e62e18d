//! The `status` command's end of the socket.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use covenant_protocol::printable;
use covenant_store::is_in_use;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep, timeout_at};

use super::address::{ShortPath, socket_path};

/// How long a daemon has to answer.
const PATIENCE: Duration = Duration::from_secs(5);

const RETRY_EVERY: Duration = Duration::from_millis(25);

/// The answer for the largest committee, with a problem for each member, is far below this.
const MAX_ANSWER_BYTES: u64 = 4 * 1024 * 1024;

/// What came of asking a daemon.
#[derive(Debug)]
pub enum Asked<T> {
    /// It runs, and said this.
    Answered(T),
    /// It does not run.
    Stopped,
    /// It seems to run, but gave no answer.
    Silent(Silence),
}

/// Why a daemon that seems to run gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum Silence {
    /// It took the call, and said nothing in time.
    #[error(
        "it runs, but does not answer within {} seconds; it is frozen or hangs, so restart it",
        PATIENCE.as_secs()
    )]
    Frozen,
    /// Its lock is held, but nothing listens.
    #[error(
        "it runs, but does not answer on its status socket; wait if it is starting, restart it if you have upgraded, or else read its log"
    )]
    NoSocket,
    /// The socket belongs to another user.
    #[error(
        "its status socket is another user's, so it cannot be asked; run `status` as the daemon's user"
    )]
    Forbidden,
    /// The answer is not what this release's daemon would give.
    #[error("its answer cannot be read ({}); restart it if you have upgraded", printable(.0))]
    Garbled(String),
}

impl<T> Asked<T> {
    /// Whether the daemon runs, as far as can be told.
    pub fn is_running(&self) -> bool {
        !matches!(self, Self::Stopped)
    }

    /// The daemon's answer, if it gave one.
    pub fn into_answer(self) -> Option<T> {
        match self {
            Self::Answered(answer) => Some(answer),
            Self::Stopped | Self::Silent(_) => None,
        }
    }

    /// What to show under [`PROCESS_LABEL`](super::PROCESS_LABEL), if there was no answer.
    pub fn problem(&self) -> Option<String> {
        match self {
            Self::Answered(_) => None,
            Self::Stopped => Some("it is stopped; start it with `run`".to_owned()),
            Self::Silent(silence) => Some(silence.to_string()),
        }
    }
}

/// Asks the daemon that holds the lock of `file`. It takes at most five seconds.
pub async fn ask<T: DeserializeOwned>(file: &Path) -> Asked<T> {
    ask_until(file, Instant::now() + PATIENCE).await
}

pub(super) async fn ask_until<T: DeserializeOwned>(file: &Path, deadline: Instant) -> Asked<T> {
    let socket = socket_path(file);
    loop {
        let Ok(outcome) = timeout_at(deadline, read_answer(&socket)).await else {
            return Asked::Silent(Silence::Frozen);
        };
        let silence = match outcome {
            Ok(json) => match serde_json::from_slice(&json) {
                Ok(answer) => return Asked::Answered(answer),
                // A daemon that is stopping may cut its answer short.
                Err(error) if error.is_eof() => Silence::Garbled(error.to_string()),
                Err(error) => return Asked::Silent(Silence::Garbled(error.to_string())),
            },
            Err(error) => match error.kind() {
                // That user cannot open the lock either, so nothing shows whether it runs.
                ErrorKind::PermissionDenied => return Asked::Silent(Silence::Forbidden),
                // Earlier callers have filled the queue, and none has been served.
                ErrorKind::WouldBlock => Silence::Frozen,
                _ => Silence::NoSocket,
            },
        };
        if !is_in_use(file) {
            return Asked::Stopped;
        }
        // A daemon takes its lock a moment before it listens.
        sleep(RETRY_EVERY).await;
        if Instant::now() + RETRY_EVERY >= deadline {
            return Asked::Silent(silence);
        }
    }
}

async fn read_answer(socket: &Path) -> io::Result<Vec<u8>> {
    let address = ShortPath::to(socket)?;
    let daemon = UnixStream::connect(&address.path).await?;
    let mut json = Vec::new();
    daemon.take(MAX_ANSWER_BYTES).read_to_end(&mut json).await?;
    Ok(json)
}
