//! The setting `max_block_age`, which a validator and a finality node share.

use std::path::Path;
use std::time::Duration;

use covenant_config::FileError;

/// Far above the pause between any chain's regular blocks, and longer than most upgrades take.
pub(super) const DEFAULT: Option<Duration> = Some(Duration::from_secs(30 * 60));

/// The setting's name, and the comment that is written above it.
pub(super) const COMMENT: (&str, &str) = (
    "max_block_age",
    "Not ready while that node's latest block is older than this. Use \"off\" if the chain makes no empty blocks.",
);

pub(super) fn check(path: &Path, max_block_age: Option<Duration>) -> Result<(), FileError> {
    if max_block_age.is_some_and(|age| age.as_secs() == 0) {
        let flaw = "max_block_age must be at least a second, or \"off\"";
        return Err(FileError::invalid(path, flaw));
    }
    Ok(())
}
