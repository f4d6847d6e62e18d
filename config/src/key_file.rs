//! Files that hold a secret. No error repeats their content.

use std::fmt::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Network, NetworkKind, PrivateKey};
use covenant_protocol::{IdentityKey, NodeSeed};
use zeroize::Zeroizing;

use crate::{Access, FileError, create_file, read_text};

const MAX_BYTES: u64 = 4 * 1024;
const SEED_LABEL: &str = "covenant-seed-1";

fn random(path: &Path) -> Result<Zeroizing<[u8; 32]>, FileError> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes)
        .map_err(|error| FileError::invalid(path, format!("no randomness: {error}")))?;
    Ok(bytes)
}

pub(crate) fn create_seed(path: &Path) -> Result<NodeSeed, FileError> {
    let bytes = random(path)?;
    let mut text = Zeroizing::new(String::with_capacity(128));
    writeln!(text, "{SEED_LABEL} {}", bytes.as_hex()).expect("a string takes any text");
    create_file(path, text.as_bytes(), Access::Private)?;
    Ok(NodeSeed::new(bytes))
}

fn check_private(path: &Path, what: &str) -> Result<(), FileError> {
    if std::fs::metadata(path).map_err(FileError::io(path))?.permissions().mode() & 0o007 != 0 {
        return Err(FileError::invalid(
            path,
            format!("every user of this machine has access to this {what}; run `chmod 600` on it"),
        ));
    }
    Ok(())
}

/// Writes `key`, or a new one, as 64 hex digits.
pub fn create_key(path: &Path, key: Option<&IdentityKey>) -> Result<(), FileError> {
    let bytes = key.map_or_else(|| random(path), |key| Ok(key.secret_bytes()))?;
    let mut text = Zeroizing::new(String::with_capacity(128));
    writeln!(text, "{}", bytes.as_hex()).expect("a string takes any text");
    create_file(path, text.as_bytes(), Access::Private)
}

/// [`read_spending_key`] for a daemon, which insists that the file is private.
pub fn read_validator_key(path: &Path, network: Network) -> Result<IdentityKey, FileError> {
    let key = read_spending_key(path, network)?;
    check_private(path, "key").map(|()| key)
}

/// Reads a node's seed, which nobody but the owner and its group may be able to read.
pub fn read_seed(path: &Path) -> Result<NodeSeed, FileError> {
    let text = read_text(path, MAX_BYTES)?;
    check_private(path, "seed")?;
    let bytes = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [label, hex] if label.eq_ignore_ascii_case(SEED_LABEL) => <[u8; 32]>::from_hex(hex).ok(),
        _ => None,
    };
    let invalid =
        || FileError::invalid(path, format!("not a seed file, which holds `{SEED_LABEL}` and 64 hex digits"));
    bytes.map(|bytes| NodeSeed::new(Zeroizing::new(bytes))).ok_or_else(invalid)
}

/// Reads a private key for `network`, as 64 hex digits or WIF.
pub fn read_spending_key(path: &Path, network: Network) -> Result<IdentityKey, FileError> {
    let text = read_text(path, MAX_BYTES)?;
    let text = text.trim();
    let bytes = if let Ok(bytes) = <[u8; 32]>::from_hex(text) {
        Zeroizing::new(bytes)
    } else if let Ok(mut key) = PrivateKey::from_wif(text) {
        let bytes = Zeroizing::new(key.inner.secret_bytes());
        key.inner.non_secure_erase();
        if key.network != NetworkKind::from(network) {
            return Err(FileError::invalid(
                path,
                format!("this WIF key is for another network than {network}"),
            ));
        }
        bytes
    } else {
        return Err(FileError::invalid(
            path,
            "not a private key: expected 64 hex digits or WIF, and nothing else",
        ));
    };
    IdentityKey::from_bytes(&bytes)
        .ok_or_else(|| FileError::invalid(path, "this number is not a valid private key"))
}
