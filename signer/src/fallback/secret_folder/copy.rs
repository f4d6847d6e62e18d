//! The file that holds the copy of one secret.
//!
//! It holds the secret, the challenge's last block as four big-endian bytes, and a label. The label
//! is the attestation of the secret's commitment. A file of the first release ends after the
//! secret.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use covenant_protocol::fallback::KeptCopy;
use covenant_protocol::{Commitment, Height};
use covenant_secret::Seed;
use rustix::fs::OFlags;

const SECRET_BYTES: u64 = 32;
const LABEL_OFFSET: u64 = SECRET_BYTES + 4;

pub(super) fn write_copy(
    path: &Path,
    secret: &Seed,
    last: Height,
    commitment: &Commitment,
) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    secret.expose(|bytes| file.write_all(bytes))?;
    file.write_all(&[&last.0.to_be_bytes()[..], &commitment.attestation.0].concat())
}

/// Whether the copy's label names `commitment`.
pub(super) fn is_for(path: &Path, commitment: &Commitment) -> bool {
    let mut label = [0; 64];
    let read = File::open(path).and_then(|file| file.read_exact_at(&mut label, LABEL_OFFSET));
    read.is_ok() && label == commitment.attestation.0
}

pub(super) fn remove_label(path: &Path) -> io::Result<()> {
    open_to_change(path)?.set_len(LABEL_OFFSET)
}

fn open_to_change(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .write(true)
        .custom_flags(OFlags::NOFOLLOW.bits().cast_signed())
        .open(path)
}

/// Overwrites a copy before it removes it, since the kernel does not clear a page that it frees.
pub(super) fn erase_copy(path: &Path) -> io::Result<()> {
    match open_to_change(path) {
        Ok(mut file) => file.write_all(&[0; 32])?,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
    }
    // The secret is gone, so a folder that will not let the file go must not hold up an answer.
    _ = fs::remove_file(path);
    Ok(())
}

/// Reads what a file says beside its secret. A file that is too short for a secret is no copy.
pub(super) fn describe_copy(path: &Path) -> io::Result<Option<KeptCopy>> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    if metadata.len() < SECRET_BYTES {
        return Ok(None);
    }
    let mut last = [0; 4];
    let has_last = file.read_exact_at(&mut last, SECRET_BYTES).is_ok();
    Ok(Some(KeptCopy {
        last: has_last.then_some(Height(u32::from_be_bytes(last))),
        age: metadata.modified()?.elapsed().unwrap_or_default(),
    }))
}
