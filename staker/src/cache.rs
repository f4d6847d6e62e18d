//! The cache folder: the indexes of blocks that have been read, and what is known of bonds' pasts.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use bitcoin::Txid;
use covenant_config::{Access, FileError, create_private_dir, read_bytes, replace_file};
use covenant_protocol::Contract;

use crate::rules::status::memory::BondMemory;

/// The folder within the cache that has one file for each bond.
const MEMORY_FOLDER: &str = "history";

/// The largest memory that is written takes under 4 kB.
const MAX_MEMORY_BYTES: u64 = 16 * 1024;

/// The folder that keeps what has been learned from blocks.
#[derive(Debug, Clone, Copy)]
pub struct BlockCache<'a> {
    folder: Folder<'a>,
}

#[derive(Debug, Clone, Copy)]
enum Folder<'a> {
    Named(&'a Path),
    UsersOwn,
    None,
}

impl<'a> BlockCache<'a> {
    /// The cache in `folder`, or else in the user's own cache folder.
    pub fn new(folder: Option<&'a Path>) -> Self {
        Self {
            folder: folder.map_or(Folder::UsersOwn, Folder::Named),
        }
    }

    /// A cache that keeps nothing.
    pub fn none() -> Self {
        Self {
            folder: Folder::None,
        }
    }

    /// The cache that `index` is in. Without an index, it keeps nothing.
    pub fn beside(index: Option<&'a Path>) -> Self {
        let folder = index.and_then(Path::parent);
        Self {
            folder: folder.map_or(Folder::None, Folder::Named),
        }
    }

    fn path(self) -> Option<PathBuf> {
        match self.folder {
            Folder::Named(folder) => Some(folder.to_owned()),
            Folder::UsersOwn => default_folder(),
            Folder::None => None,
        }
    }

    /// Makes the folder, and returns the path of the index called `name`. `None` if no folder is
    /// named and the default cannot be made: most commands then only work more slowly.
    pub fn index(self, name: impl Display) -> Result<Option<PathBuf>, FileError> {
        let Some(folder) = self.path() else {
            return Ok(None);
        };
        match (create_private_dir(&folder), self.folder) {
            (Ok(()), _) => Ok(Some(folder.join(format!("{name}.sqlite")))),
            (Err(error), Folder::Named(_)) => Err(error),
            (Err(_), _) => Ok(None),
        }
    }

    /// Whether anything is kept.
    pub(crate) fn is_kept(self) -> bool {
        self.path().is_some()
    }

    fn memory_path(self, funding: Txid) -> Option<PathBuf> {
        let folder = self.path()?.join(MEMORY_FOLDER);
        Some(folder.join(format!("{funding}.json")))
    }

    /// What is remembered of a bond. A file that cannot be used counts as an empty one.
    pub(crate) fn recall(self, contract: &Contract) -> BondMemory {
        let empty = BondMemory::of(contract);
        self.read_memory(empty.funding()).unwrap_or(empty)
    }

    fn read_memory(self, funding: Txid) -> Option<BondMemory> {
        // Opening a FIFO would wait for ever.
        let path = self.memory_path(funding).filter(|path| path.is_file())?;
        let bytes = read_bytes(&path, MAX_MEMORY_BYTES).ok()?;
        BondMemory::parse(&bytes).filter(|memory| memory.funding() == funding)
    }

    /// Whether writing `memory` would change what is remembered.
    pub(crate) fn lacks(self, memory: &BondMemory) -> bool {
        self.is_kept() && self.read_memory(memory.funding()).as_ref() != Some(memory)
    }

    /// Writes `memory` whole or not at all. A failure only costs a later command time, and so does
    /// writing over what another command has just learned.
    pub(crate) fn remember(self, memory: &BondMemory) {
        if let Some(path) = self.memory_path(memory.funding())
            && let Some(folder) = path.parent()
            && create_private_dir(folder).is_ok()
        {
            _ = replace_file(&path, &memory.to_bytes(), Access::Private);
        }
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
