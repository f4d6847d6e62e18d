//! Takes packages from a folder, each as soon as its bond is funded.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use covenant_config::FileError;
use covenant_protocol::{Height, Tag, printable};
use covenant_staker::PackageFile;

use super::Node;
use crate::api::Item;

const DUTY: &str = "packages folder";

/// A file as it was last tried.
struct Tried {
    version: Option<(SystemTime, u64)>,
    /// The Bitcoin height at which it was refused, and why.
    refused: Option<(Height, String)>,
}

pub(super) async fn watch(node: &Node, folder: &Path, poll_interval: Duration) {
    _ = node
        .state
        .subscribe()
        .wait_for(|state| state.synced_at.is_some())
        .await;
    let mut tried = BTreeMap::new();
    let mut first = true;
    loop {
        node.troubles
            .set(DUTY, scan(node, folder, &mut tried).await.err());
        if std::mem::take(&mut first) {
            node.state.send_modify(|state| state.untried -= 1);
        }
        tokio::time::sleep(poll_interval).await;
    }
}

async fn scan(
    node: &Node,
    folder: &Path,
    tried: &mut BTreeMap<PathBuf, Tried>,
) -> Result<(), String> {
    let mut before = std::mem::take(tried);
    let tip = node.state.borrow().registry().height();
    let entries =
        std::fs::read_dir(folder).map_err(|error| FileError::io(folder)(error).to_string())?;
    for path in entries.flatten().map(|entry| entry.path()).filter(|path| {
        path.extension()
            .is_some_and(|ending| ending.eq_ignore_ascii_case("json"))
    }) {
        let version = path
            .metadata()
            .and_then(|metadata| Ok((metadata.modified()?, metadata.len())))
            .ok();
        let settled = |last: &Tried| {
            last.version == version
                && last
                    .refused
                    .as_ref()
                    .is_none_or(|(height, _)| *height == tip)
        };
        if let Some(last) = before.remove(&path).filter(settled) {
            tried.insert(path, last);
            continue;
        }
        let refused = match PackageFile::read(&path) {
            Err(error) => Some(error.to_string()),
            Ok(file) => match node.take_one(Item::Package(Box::new(file.package))).await {
                Err(refusal) if matches!(refusal.tag, Tag::ChainUnknown | Tag::StoreUnwritable) => {
                    continue;
                }
                outcome => outcome
                    .err()
                    .map(|refusal| format!("{}: {refusal}", printable(&path.to_string_lossy()))),
            },
        };
        tried.insert(
            path,
            Tried {
                version,
                refused: refused.map(|cause| (tip, cause)),
            },
        );
    }
    let mut refused = tried.values().filter_map(|file| file.refused.as_ref());
    refused.next().map_or(Ok(()), |(_, cause)| {
        Err(match refused.count() {
            0 => cause.clone(),
            more => format!("{cause}; and {more} more files"),
        })
    })
}
