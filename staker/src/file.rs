//! The package on the staker's disk. Nothing here overwrites a file that holds something else.

use std::path::Path;

use bitcoin::Transaction;
use covenant_config::{Access, FileError, create_file, read_json, replace_file};
use covenant_protocol::{Bond, Package, RequestId};
use serde::{Deserialize, Serialize};

use crate::{KeyOrigins, Signed};

/// A package of the largest committee takes 1 MB.
const MAX_BYTES: u64 = 8 * 1024 * 1024;

/// A package, and what the staker knows beside it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PackageFile {
    /// The package, not checked yet.
    #[serde(flatten)]
    pub package: Package,
    /// Where the validator's and owner's keys are in their wallets.
    #[serde(default, skip_serializing_if = "KeyOrigins::is_empty")]
    pub key_origins: KeyOrigins,
}

impl PackageFile {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        read_json(path, MAX_BYTES)
    }

    /// The package at `path`, where one for bond `id` is to go. An error if anything else is there.
    pub fn existing(path: &Path, id: RequestId) -> Result<Option<Self>, FileError> {
        if !path.exists() {
            return Ok(None);
        }
        match Self::read(path) {
            Ok(file) if file.package.id == id => Ok(Some(file)),
            Ok(file) => Err(FileError::invalid(
                path,
                format!(
                    "holds another package (bond {}); choose another file",
                    file.package.id
                ),
            )),
            Err(_) => Err(FileError::Exists(path.to_owned())),
        }
    }

    /// Writes a package, whole or not at all. If it is there already, only new origins and the
    /// owner's signatures are written.
    pub fn save(path: &Path, bond: &Bond, key_origins: KeyOrigins) -> Result<(), FileError> {
        let old = Self::existing(path, bond.package().id)?;
        let mut bond = bond.clone();
        // A coordinator's copy lacks the owner's signatures, and must not cost the staker's own copy them.
        let kept = old
            .as_ref()
            .and_then(|old| old.package.delegation.as_ref()?.owner_signatures);
        if let (None, Some(signatures)) = (bond.owner_signatures(), kept) {
            _ = bond.add_owner_signatures(signatures);
        }
        let file = Self {
            package: bond.package().clone(),
            key_origins,
        };
        let text = serde_json::to_string_pretty(&file).expect("a package is JSON") + "\n";
        match old {
            None => create_file(path, text.as_bytes(), Access::Private),
            // One request can have several packages, each with its own address.
            Some(old) if old.package.committee_key != file.package.committee_key => {
                Err(FileError::invalid(
                    path,
                    "holds another package for the same request; choose another file",
                ))
            }
            Some(old) if old == file => Ok(()),
            Some(_) => replace_file(path, text.as_bytes(), Access::Private),
        }
    }
}

/// Whether `path` holds `tx`, in any form. An error if it holds anything else.
pub(crate) fn holds_transaction(path: &Path, tx: &Transaction) -> Result<bool, FileError> {
    if !path.exists() {
        return Ok(false);
    }
    match Signed::read(path) {
        Ok(held) if held.transaction().compute_txid() == tx.compute_txid() => Ok(true),
        _ => Err(FileError::invalid(
            path,
            "holds something other than this transaction; choose another file",
        )),
    }
}
