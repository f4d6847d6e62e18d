//! Takes packages from a folder, each as soon as its bond is funded.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use covenant_config::FileError;
use covenant_daemon::compute;
use covenant_protocol::{Height, Tag, printable};
use covenant_staker::PackageFile;

use super::{Collector, CollectorState};
use crate::api::Item;
use crate::node::problem::ProblemKey;

/// When a file's content, owner or mode last changed, in seconds and nanoseconds, and its length.
/// It is `None` if those cannot be read.
type FileVersion = Option<(i64, i64, u64)>;

/// A file as it was last tried.
struct Tried {
    version: FileVersion,
    /// Bitcoin's tip at that time.
    tip: Height,
    /// Why the package was not taken.
    refusal: Option<String>,
}

impl Tried {
    /// A file is tried again when it changes. A refused one is also tried at each block, which may
    /// fund its bond.
    fn is_settled(&self, version: FileVersion, tip: Height) -> bool {
        self.version == version && (self.refusal.is_none() || self.tip == tip)
    }
}

pub(super) async fn run(collector: Arc<Collector>, folder: PathBuf, poll_interval: Duration) {
    collector.wait_for_bitcoin().await;
    let mut tried = BTreeMap::new();
    let mut is_first_scan = true;
    loop {
        let outcome = scan(&collector, &folder, &mut tried).await;
        let problems = &collector.problems;
        problems.set(ProblemKey::UnreadableFolder, outcome.err());
        problems.set(ProblemKey::PackagesFolder, summarise_refusals(&tried));
        if is_first_scan {
            is_first_scan = false;
            collector
                .state
                .send_modify(CollectorState::mark_source_tried);
        }
        tokio::time::sleep(poll_interval).await;
    }
}

/// Tries each file that is not settled, and forgets the files that are gone.
async fn scan(
    collector: &Collector,
    folder: &Path,
    tried: &mut BTreeMap<PathBuf, Tried>,
) -> Result<(), FileError> {
    let mut before = std::mem::take(tried);
    let tip = collector.registry().height();
    let folder = folder.to_owned();
    for (path, version) in compute(move || list(&folder)).await? {
        let outcome = match before.remove(&path) {
            Some(last) if last.is_settled(version, tip) => Some(last),
            _ => try_file(collector, &path, version, tip).await,
        };
        if let Some(outcome) = outcome {
            tried.insert(path, outcome);
        }
    }
    Ok(())
}

/// The folder's JSON files.
fn list(folder: &Path) -> Result<Vec<(PathBuf, FileVersion)>, FileError> {
    let entries = std::fs::read_dir(folder).map_err(FileError::io(folder))?;
    let mut files = Vec::new();
    for entry in entries.flatten() {
        let path = entry.path();
        let extension = path.extension().unwrap_or_default();
        if extension.eq_ignore_ascii_case("json") {
            let version = version_of(&path);
            files.push((path, version));
        }
    }
    Ok(files)
}

fn version_of(path: &Path) -> FileVersion {
    let metadata = path.metadata().ok()?;
    Some((metadata.ctime(), metadata.ctime_nsec(), metadata.len()))
}

/// Returns `None` if the node itself failed, which says nothing about the file.
async fn try_file(
    collector: &Collector,
    path: &Path,
    version: FileVersion,
    tip: Height,
) -> Option<Tried> {
    let owned_path = path.to_owned();
    let refusal = match compute(move || PackageFile::read(&owned_path)).await {
        Err(error) => Some(error.to_string()),
        Ok(file) => match collector
            .take_one(Item::Package(Box::new(file.package)))
            .await
        {
            Ok(()) => None,
            Err(refusal) if matches!(refusal.tag, Tag::ChainUnknown | Tag::StoreUnwritable) => {
                return None;
            }
            Err(refusal) => Some(format!("{}: {refusal}", printable(&path.to_string_lossy()))),
        },
    };
    Some(Tried {
        version,
        tip,
        refusal,
    })
}

/// Names the first file that was refused, and counts the rest.
fn summarise_refusals(tried: &BTreeMap<PathBuf, Tried>) -> Option<String> {
    let mut refusals = tried.values().filter_map(|file| file.refusal.as_ref());
    let first = refusals.next()?;
    Some(match refusals.count() {
        0 => first.clone(),
        more => format!("{first}; and {more} more files"),
    })
}
