//! The staker's copy of a package, and what may be written over it.

use covenant_protocol::{Bond, Package, Signature, SlashSignatures};
use serde::{Deserialize, Serialize};

use super::KeyOrigins;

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

/// One request can have several packages. Each has its own address, so none may replace another.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("holds another package for the same request; choose another file")]
pub(crate) struct OtherPackage;

impl PackageFile {
    pub(crate) fn new(bond: &Bond, key_origins: KeyOrigins) -> Self {
        Self {
            package: bond.package().clone(),
            key_origins,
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
        Ok(Self::new(&bond, key_origins))
    }

    fn owner_signatures(&self) -> Option<SlashSignatures<Signature>> {
        self.package.delegation.as_ref()?.owner_signatures
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{delegation, owner, signed, signed_in_attempt};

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
