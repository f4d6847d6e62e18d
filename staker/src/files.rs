//! Reading and writing the staker's files. Nothing here overwrites a file that holds something
//! else.

use std::path::Path;

use bitcoin::Transaction;
use covenant_config::{Access, FileError, create_file, read_bytes, read_json, replace_file};
use covenant_protocol::{Bond, Height, RequestId};

use crate::rules::psbt::Encoding;
use crate::rules::status::spent_by;
use crate::{Draft, Key, KeyOrigins, PackageFile, Signed, Spend};

/// A package of the largest committee takes 1 MB.
pub(crate) const MAX_PACKAGE_BYTES: u64 = 8 * 1024 * 1024;

/// A PSBT holds each input's whole previous transaction, and as hex in UTF-16 takes four times its
/// size.
const MAX_PSBT_BYTES: u64 = 32 * 1024 * 1024;

const OTHER_TRANSACTION: &str = "holds something other than this transaction; choose another file";

impl PackageFile {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        read_json(path, MAX_PACKAGE_BYTES)
    }

    /// The package at `path`, where one for bond `id` is to go. An error if anything else is there.
    pub fn existing(path: &Path, id: RequestId) -> Result<Option<Self>, FileError> {
        Self::existing_if(path, |file| file.package.id == id)
    }

    /// The package at `path`, if there is a file. An error unless that is a package which
    /// `is_expected`.
    pub(crate) fn existing_if(
        path: &Path,
        is_expected: impl FnOnce(&Self) -> bool,
    ) -> Result<Option<Self>, FileError> {
        if !path.exists() {
            return Ok(None);
        }
        let file = Self::read(path).map_err(|_| FileError::Exists(path.to_owned()))?;
        if !is_expected(&file) {
            let id = file.package.id;
            let cause = format!("holds another package (bond {id}); choose another file");
            return Err(FileError::invalid(path, cause));
        }
        Ok(Some(file))
    }

    /// Writes a package, whole or not at all. If it is there already, only new origins and the
    /// owner's signatures are written.
    pub fn save(path: &Path, bond: &Bond, key_origins: KeyOrigins) -> Result<(), FileError> {
        Self::save_with_deadline(path, bond, key_origins, None)
    }

    /// Like [`Self::save`], with the origins that the file has already and those of `keys`. It also
    /// notes `fund_by`, the last block for the funding.
    pub(crate) fn save_with_keys(
        path: &Path,
        bond: &Bond,
        keys: &[Key],
        fund_by: Option<Height>,
    ) -> Result<(), FileError> {
        let old = Self::existing(path, bond.package().id)?;
        let mut origins = old.map(|file| file.key_origins).unwrap_or_default();
        for key in keys {
            origins.add(key);
        }
        Self::save_with_deadline(path, bond, origins, fund_by)
    }

    fn save_with_deadline(
        path: &Path,
        bond: &Bond,
        key_origins: KeyOrigins,
        fund_by: Option<Height>,
    ) -> Result<(), FileError> {
        let Some(old) = Self::existing(path, bond.package().id)? else {
            let mut new = Self::new(bond, key_origins);
            new.note_deadline(fund_by);
            return create_file(path, &new.to_json(), Access::Private);
        };
        let mut updated = old
            .updated(bond, key_origins)
            .map_err(|cause| FileError::invalid(path, cause))?;
        updated.note_deadline(fund_by);
        if updated == old {
            return Ok(());
        }
        replace_file(path, &updated.to_json(), Access::Private)
    }

    pub(crate) fn to_json(&self) -> Vec<u8> {
        let mut json = serde_json::to_vec_pretty(self).expect("a package is JSON");
        json.push(b'\n');
        json
    }
}

impl Draft {
    /// Reads a PSBT of version 0 or 2, in binary, base64 or hex, from a file or standard input
    /// (`-`).
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let (encoding, bytes) = read_decoded(path)?;
        Self::from_decoded(encoding, bytes).map_err(|cause| FileError::invalid(path, cause))
    }

    /// Whether `path` holds this transaction already, signed or not. An error if it holds anything
    /// else.
    pub fn is_saved_at(&self, path: &Path) -> Result<bool, FileError> {
        holds_transaction(path, self.transaction())
    }

    /// Writes the PSBT in the draft's encoding, unless `path` holds this transaction already.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        if self.is_saved_at(path)? {
            return Ok(());
        }
        create_file(path, &self.encode(), Access::Private)
    }
}

impl Signed {
    /// Reads a file, or standard input for `-`, in binary, base64 or hex.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let (_, bytes) = read_decoded(path)?;
        Self::from_bytes(bytes).map_err(|cause| FileError::invalid(path, cause))
    }
}

impl Spend {
    /// Writes the PSBT in base64 for an outside signer, unless `path` holds this transaction
    /// already.
    pub fn save(self, path: &Path, origins: &KeyOrigins) -> Result<(), FileError> {
        let Some(psbt) = self.wallet_psbt(origins) else {
            return Err(FileError::invalid(
                path,
                "not written: no wallet can decrypt the committee's signature on a delegation's slash; give --key-file",
            ));
        };
        save_psbt(&psbt, path)
    }
}

/// Writes `psbt` in base64, unless `path` holds its transaction already.
pub(crate) fn save_psbt(psbt: &bitcoin::Psbt, path: &Path) -> Result<(), FileError> {
    if holds_transaction(path, &psbt.unsigned_tx)? {
        return Ok(());
    }
    match create_file(path, psbt.to_string().as_bytes(), Access::Private) {
        // Another run may have written the same transaction meanwhile.
        Err(FileError::Exists(_)) if holds_transaction(path, &psbt.unsigned_tx)? => Ok(()),
        outcome => outcome,
    }
}

/// Reads a PSBT or a transaction, and undoes the encoding that it was saved in.
fn read_decoded(path: &Path) -> Result<(Encoding, Vec<u8>), FileError> {
    let mut saved = read_bytes(path, MAX_PSBT_BYTES)?;
    let (encoding, bytes) = Encoding::decode(std::mem::take(&mut *saved));
    if bytes.is_empty() {
        return Err(FileError::invalid(path, "the file is empty"));
    }
    Ok((encoding, bytes))
}

/// Whether `path` holds `tx`, in any form. An error if it holds anything else.
fn holds_transaction(path: &Path, tx: &Transaction) -> Result<bool, FileError> {
    if !path.exists() {
        return Ok(false);
    }
    match Signed::read(path) {
        Ok(held) if held.transaction().compute_txid() == tx.compute_txid() => Ok(true),
        _ => Err(FileError::invalid(path, OTHER_TRANSACTION)),
    }
}

/// Refuses a file at `path` unless it may be the funding of `draft`: another transaction from the
/// same coins. Only the package can tell whether it is.
pub(crate) fn check_may_hold_funding(path: &Path, draft: Option<&Draft>) -> Result<(), FileError> {
    if !path.exists() {
        return Ok(());
    }
    if let Some(draft) = draft.map(Draft::transaction)
        && let Ok(held) = Signed::read(path)
        && spent_by(held.transaction()).eq(spent_by(draft))
        && held.transaction().output != draft.output
    {
        return Ok(());
    }
    Err(FileError::invalid(path, OTHER_TRANSACTION))
}
