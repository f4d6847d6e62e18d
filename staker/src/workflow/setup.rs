//! Choosing the committee, the coordinators and the block index that a command works with.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use covenant_config::{FileError, Token, create_private_dir, read_committees};
use covenant_protocol::{Committee, CommitteeId};

use super::{Misuse, WorkflowError};
use crate::Coordinator;

/// Reads committee files, of which there must be at least one, and returns committee `id`.
///
/// Otherwise it returns the first, which is the present committee. Verifying then says what is
/// wrong.
pub fn read_committee_of(
    paths: &[PathBuf],
    id: Option<CommitteeId>,
) -> Result<Committee, FileError> {
    let mut committees = read_committees(paths)?;
    let position = committees
        .iter()
        .position(|committee| Some(committee.id()) == id);
    Ok(committees.swap_remove(position.unwrap_or(0)))
}

/// A client for `urls`, or if there are none, for the coordinators in the committee file.
pub fn open_coordinator(
    urls: &[String],
    committee: &Committee,
    token_file: Option<&Path>,
) -> Result<Coordinator, WorkflowError> {
    let mut urls = urls.to_vec();
    if urls.is_empty() {
        urls.extend(
            committee
                .coordinators()
                .iter()
                .filter_map(|entry| entry.url.clone()),
        );
    }
    if urls.is_empty() {
        return Err(Misuse::NoCoordinator.into());
    }
    let token = Token::read(token_file)?;
    Ok(Coordinator::any_of(&urls, token.as_ref())?)
}

/// The folder with the indexes of the blocks that have been read.
#[derive(Debug, Clone, Copy)]
pub struct BlockCache<'a> {
    folder: Option<&'a Path>,
}

impl<'a> BlockCache<'a> {
    /// The cache in `folder`, or else in the user's own cache folder.
    pub fn new(folder: Option<&'a Path>) -> Self {
        Self { folder }
    }

    /// Makes the folder, and returns the path of the index called `name`. `None` if no folder is
    /// named and the default cannot be made: most commands then only work more slowly.
    pub fn index(self, name: impl Display) -> Result<Option<PathBuf>, FileError> {
        let folder = match self.folder {
            Some(folder) => {
                create_private_dir(folder)?;
                Some(folder.to_owned())
            }
            None => default_folder().filter(|folder| create_private_dir(folder).is_ok()),
        };
        Ok(folder.map(|folder| folder.join(format!("{name}.sqlite"))))
    }
}

fn default_folder() -> Option<PathBuf> {
    let base = match std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from) {
        // The XDG specification says to ignore a relative path.
        Some(base) if base.is_absolute() => base,
        _ => std::env::home_dir()?.join(".cache"),
    };
    Some(base.join("covenant"))
}
