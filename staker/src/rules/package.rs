//! The staker's copy of a package, and what may be written over it.

use covenant_protocol::{Bond, Height, Package, Signature, SlashSignatures};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};

use super::KeyOrigins;
use super::renewal::RenewedLeaf;

/// A package, and what the staker knows beside it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PackageFile {
    /// The package, not checked yet.
    #[serde(flatten)]
    pub package: Package,
    /// The last block for the funding, as it was when the package was verified. It is advice and
    /// never evidence: nobody signs it, and a committee can be retired later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "fund_by_height", deserialize_with = "height_if_readable")]
    noted_deadline: Option<Height>,
    /// Where the validator's and owner's keys are in their wallets.
    #[serde(default, skip_serializing_if = "KeyOrigins::is_empty")]
    pub key_origins: KeyOrigins,
    /// The old bond's stake, if a renewal funds this bond.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) renews: Option<RenewedLeaf>,
}

/// One request can have several packages. Each has its own address, so none may replace another.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("holds another package for the same request; choose another file")]
pub(crate) struct OtherPackage;

impl PackageFile {
    pub(crate) fn new(bond: &Bond, key_origins: KeyOrigins) -> Self {
        Self {
            package: bond.package().clone(),
            noted_deadline: None,
            key_origins,
            renews: None,
        }
    }

    /// What this copy becomes when `bond`, which is for the same request, is saved over it.
    pub(crate) fn updated(
        &self,
        bond: &Bond,
        key_origins: KeyOrigins,
    ) -> Result<Self, OtherPackage> {
        if self.package.committee_key != bond.package().committee_key {
            return Err(OtherPackage);
        }
        let mut bond = bond.clone();
        // A coordinator's copy lacks the owner's signatures, and must not cost the staker's own
        // copy them.
        if bond.owner_signatures().is_none()
            && let Some(signatures) = self.owner_signatures()
        {
            // Signatures that do not verify are not worth keeping.
            _ = bond.add_owner_signatures(signatures);
        }
        let mut updated = Self::new(&bond, key_origins);
        updated.note_deadline(self.noted_deadline);
        updated.renews = self.renews.clone();
        Ok(updated)
    }

    /// The last block for the funding that was noted when the package was verified.
    pub(crate) fn noted_deadline(&self) -> Option<Height> {
        self.noted_deadline
    }

    /// Notes the last block for the funding. A deadline is never put off, so an earlier note stays.
    pub(crate) fn note_deadline(&mut self, fund_by: Option<Height>) {
        self.noted_deadline = self.noted_deadline.into_iter().chain(fund_by).min();
    }

    fn owner_signatures(&self) -> Option<SlashSignatures<Signature>> {
        self.package.delegation.as_ref()?.owner_signatures
    }
}

/// Passes over a note that is no height, since advice must not keep a staker from its coins.
fn height_if_readable<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Height>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Note {
        Height(Height),
        Unreadable(IgnoredAny),
    }
    Ok(match Note::deserialize(input)? {
        Note::Height(height) => Some(height),
        Note::Unreadable(_) => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{delegation, owner, signed, signed_in_attempt};

    /// A file as the first version with a note wrote it.
    const NOTED: &str = include_str!("package-with-deadline-1.json");

    #[test]
    fn a_stored_note_is_read_and_written_unchanged_and_the_package_opens_without_it() {
        let file: PackageFile = serde_json::from_str(NOTED).unwrap();
        assert_eq!(file.noted_deadline(), Some(Height(900)));
        let stored: serde_json::Value = serde_json::from_str(NOTED).unwrap();
        assert_eq!(serde_json::to_value(&file).unwrap(), stored);
        let package: Package = serde_json::from_str(NOTED).unwrap();
        assert!(package.open().is_ok());
    }

    #[test]
    fn a_note_that_is_no_height_does_not_keep_the_file_from_opening() {
        for note in ["null", "-1", "1e99", "\"soon\"", "{\"height\": [900]}"] {
            let field = format!("\"fund_by_height\": {note}");
            let text = NOTED.replace("\"fund_by_height\": 900", &field);
            let file: PackageFile = serde_json::from_str(&text).unwrap();
            assert_eq!(file.noted_deadline(), None, "{note}");
        }
    }

    #[test]
    fn a_note_outlives_a_save_and_is_only_ever_moved_earlier() {
        let bond = signed(&delegation()).bond().clone();
        let mut file = PackageFile::new(&bond, KeyOrigins::default());
        file.note_deadline(Some(Height(900)));
        let mut file = file.updated(&bond, KeyOrigins::default()).unwrap();
        file.note_deadline(None);
        file.note_deadline(Some(Height(901)));
        assert_eq!(file.noted_deadline(), Some(Height(900)));
        file.note_deadline(Some(Height(899)));
        assert_eq!(file.noted_deadline(), Some(Height(899)));
    }

    #[test]
    fn a_copy_without_the_owners_signatures_does_not_erase_them() {
        let unsigned = signed(&delegation()).bond().clone();
        let mut presigned = unsigned.clone();
        presigned.presign(&owner()).unwrap();
        let file = PackageFile::new(&presigned, KeyOrigins::default());
        assert_eq!(file.updated(&unsigned, KeyOrigins::default()), Ok(file));
    }

    #[test]
    fn a_second_package_for_one_request_does_not_replace_the_first() {
        let first = signed_in_attempt(&delegation(), 1);
        let second = signed_in_attempt(&delegation(), 2);
        assert_eq!(first.bond().package().id, second.bond().package().id);
        let file = PackageFile::new(first.bond(), KeyOrigins::default());
        assert_eq!(
            file.updated(second.bond(), KeyOrigins::default()),
            Err(OtherPackage)
        );
    }
}
