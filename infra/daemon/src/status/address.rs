//! Where a daemon's status socket is.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

/// The longest path that fits a Unix socket's address on Linux.
const MAX_PATH_BYTES: usize = 107;

/// The socket of the daemon that holds the lock of `file`.
pub(super) fn socket_path(file: &Path) -> PathBuf {
    file.with_added_extension("sock")
}

/// A name for a socket that is short enough to bind or connect to.
pub(super) struct ShortPath {
    pub(super) path: PathBuf,
    /// A path that is too long goes through this descriptor of its folder.
    _folder: Option<OwnedFd>,
}

impl ShortPath {
    pub(super) fn to(socket: &Path) -> io::Result<Self> {
        if socket.as_os_str().len() > MAX_PATH_BYTES
            && let Some(folder) = socket.parent()
            && let Some(name) = socket.file_name()
        {
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let folder = rustix::fs::open(folder, flags, Mode::empty())?;
            let alias = format!("/proc/self/fd/{}", folder.as_raw_fd());
            return Ok(Self {
                path: Path::new(&alias).join(name),
                _folder: Some(folder),
            });
        }
        Ok(Self {
            path: socket.to_owned(),
            _folder: None,
        })
    }
}
