//! The coins that the other requests in a package's folder spend.
//!
//! A wallet has no lock for a draft that was given with `--funding`, or for a bond that was put
//! off. Their files are all that shows that two requests want one coin.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use bitcoin::{OutPoint, Transaction};
use covenant_protocol::{Request, printable};

use super::Observer;
use super::claim::{HELD_EXTENSION, folder_of};
use crate::rules::request::locks::SharedCoins;
use crate::rules::status::spent_by;
use crate::{Draft, PackageFile};

/// How many files of a folder are read.
const MAX_FILES: usize = 2_000;

/// Another request's package or held claim.
#[derive(Debug)]
struct Neighbour {
    path: PathBuf,
    draft: Transaction,
    /// `None` for a claim.
    request: Option<Request>,
}

/// The other requests in one folder.
#[derive(Debug)]
pub(super) struct Neighbours(Vec<Neighbour>);

impl Neighbours {
    /// Reads the folder of `package_path`, and passes over whatever cannot be read.
    pub(super) fn of(package_path: &Path) -> Self {
        let own_claim = package_path.with_added_extension(HELD_EXTENSION);
        let is_other = |path: &PathBuf| {
            let name = path.file_name();
            name != package_path.file_name() && name != own_claim.file_name()
        };
        let may_be_package = |path: &Path| {
            path.extension() == package_path.extension()
                || path.extension().is_some_and(|ending| ending == "json")
        };
        let entries = folder_of(package_path).read_dir().into_iter().flatten();
        let neighbours = entries
            .filter_map(|entry| Some(entry.ok()?.path()))
            .filter(is_other)
            .filter(|path| is_claim(path) || may_be_package(path))
            // Reading a pipe would never end.
            .filter(|path| path.is_file())
            .take(MAX_FILES)
            .filter_map(Neighbour::read);
        Self(neighbours.collect())
    }

    /// The coins that any of them spends.
    pub(super) fn wanted_coins(&self) -> HashSet<OutPoint> {
        let drafts = self.0.iter().map(|neighbour| &neighbour.draft);
        drafts.flat_map(spent_by).collect()
    }

    /// The coins that any of them has locked.
    pub(super) fn held_coins(&self) -> HashSet<OutPoint> {
        let claims = self.0.iter().filter(|other| other.request.is_none());
        claims.flat_map(|claim| spent_by(&claim.draft)).collect()
    }

    /// Warns of each request that spends a coin of `request`.
    pub(super) fn warn_of_shared_coins(&self, request: &Request, observer: &impl Observer) {
        let ours: HashSet<_> = spent_by(&request.funding).collect();
        for neighbour in &self.0 {
            let is_same = match &neighbour.request {
                // A backup of this very package is no rival.
                Some(theirs) => theirs == request,
                // Nor is the staker's own draft, which may have a name like a claim's.
                None => neighbour.draft == request.funding,
            };
            let coins = spent_by(&neighbour.draft).filter(|coin| ours.contains(coin));
            let coins: Vec<_> = coins.collect();
            if !is_same && !coins.is_empty() {
                let file = printable(&neighbour.path.to_string_lossy());
                observer.warn(&SharedCoins { file, coins });
            }
        }
    }
}

impl Neighbour {
    fn read(path: PathBuf) -> Option<Self> {
        let mut request = None;
        let draft = if is_claim(&path) {
            Draft::read(&path).ok()?.transaction().clone()
        } else {
            let package = PackageFile::read(&path).ok()?.package;
            request.insert(package.request).funding.clone()
        };
        Some(Self {
            path,
            draft,
            request,
        })
    }
}

fn is_claim(path: &Path) -> bool {
    let name = path.to_string_lossy();
    name.strip_suffix(HELD_EXTENSION)
        .is_some_and(|package| package.ends_with('.'))
}
