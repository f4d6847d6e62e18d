//! What is wrong with a file.

use std::path::{Path, PathBuf};

use covenant_protocol::printable;

/// A file that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The system refused.
    #[error("{}: {}", shown(.0), .1)]
    Io(PathBuf, std::io::Error),
    /// It is over its limit in bytes.
    #[error("{}: larger than the {} bytes that such a file may have", shown(.0), .1)]
    TooLarge(PathBuf, u64),
    /// Its content is wrong.
    #[error("{}: {}", shown(.0), printable(.1))]
    Invalid(PathBuf, String),
    /// Writing it would destroy what is there.
    #[error("{}: already exists, and is never overwritten", shown(.0))]
    Exists(PathBuf),
}

fn shown(path: &Path) -> String {
    if path == Path::new("-") {
        "standard input".to_owned()
    } else {
        printable(&path.to_string_lossy())
    }
}

impl FileError {
    /// For `map_err`: the system's error about `path`.
    pub fn io(path: &Path) -> impl Fn(std::io::Error) -> Self {
        move |error| Self::Io(path.to_owned(), error)
    }

    /// What is wrong with the content of `path`.
    pub fn invalid(path: &Path, cause: impl ToString) -> Self {
        Self::Invalid(path.to_owned(), cause.to_string())
    }
}
