//! A bond from the staker's file, and adding the signatures of a delegation's owner to it.

use std::path::{Path, PathBuf};

use covenant_config::{FileError, create_private_dir, read_spending_key};
use covenant_protocol::{Bond, BondKind, Height, Refusal, VerifiedPackage};

use super::{FailedStep, Misuse, Observer, Signing, WorkflowError};
use crate::rules::export;
use crate::rules::spend::{BondKey, SLASHES};
use crate::{
    CoreWallet, Key, KeyOrigins, PackageFile, Signed, Spend, StakerError, owner_signatures,
};

/// A package file that agrees with itself. That is enough to spend from the bond, and not to fund
/// it.
#[derive(Debug)]
pub struct StoredBond {
    /// The bond.
    pub bond: Bond,
    /// Where its keys are in their wallets.
    pub origins: KeyOrigins,
    /// The last block for its funding, if the file has a note of that. It is advice, not evidence.
    pub fund_by: Option<Height>,
}

impl StoredBond {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self, WorkflowError> {
        let file = PackageFile::read(path)?;
        match file.package.open() {
            Ok(bond) => Ok(Self {
                bond,
                fund_by: file.noted_deadline(),
                origins: file.key_origins,
            }),
            Err(refusal) => Err(FailedStep::CheckFile(path.to_owned()).because(refusal)),
        }
    }

    /// Notes the origins of `keys`, each of which must be the bond's validator or owner.
    pub fn add_origins(&mut self, keys: &[Key]) -> Result<(), WorkflowError> {
        let request = self.bond.contract().request();
        for key in keys {
            if key.public != request.validator && key.public != request.owner {
                return Err(WorkflowError::ForeignOrigin);
            }
            self.origins.add(key);
        }
        Ok(())
    }
}

/// Who signs as a delegation's owner.
#[derive(Debug)]
pub enum OwnerSigner<'a> {
    /// The private key in this file.
    KeyFile(&'a Path),
    /// A wallet of Bitcoin Core.
    Wallet(CoreWallet),
    /// An outside signer, which has returned the PSBTs in these files.
    Outside(&'a [PathBuf]),
}

/// The package file of a delegation, whose owner is to sign the two slashes.
#[derive(Debug)]
pub struct Delegation<'a> {
    path: &'a Path,
    stored: StoredBond,
}

impl<'a> Delegation<'a> {
    /// Reads the file, and notes the origins of `keys`.
    pub fn read(path: &'a Path, keys: &[Key]) -> Result<Self, WorkflowError> {
        if path == Path::new("-") {
            return Err(Misuse::PackageNotFile.into());
        }
        let mut stored = StoredBond::read(path)?;
        if stored.bond.package().request.kind != BondKind::Delegated {
            return Err(WorkflowError::NotDelegation);
        }
        stored.add_origins(keys)?;
        Ok(Self { path, stored })
    }

    /// The bond.
    pub fn bond(&self) -> &Bond {
        &self.stored.bond
    }

    /// Writes the two slashes into `folder` for an outside signer, and returns their paths.
    pub fn write_psbts(&self, folder: &Path) -> Result<[PathBuf; 2], FileError> {
        create_private_dir(folder)?;
        let paths = SLASHES.map(|kind| folder.join(format!("{kind}.psbt")));
        for (kind, path) in SLASHES.into_iter().zip(&paths) {
            Spend::for_owner(self.bond(), kind).save(path, &self.stored.origins)?;
        }
        Ok(paths)
    }

    /// Gets the owner's signatures from `signer`, and writes them into the file if they are valid.
    pub async fn presign(
        self,
        signer: OwnerSigner<'_>,
        observer: &impl Observer,
    ) -> Result<Bond, WorkflowError> {
        let mut bond = self.stored.bond;
        match signer {
            OwnerSigner::KeyFile(path) => presign_with_key_file(&mut bond, path)?,
            OwnerSigner::Wallet(wallet) => {
                let origins = &self.stored.origins;
                let presigning = presign_with_wallet(&mut bond, origins, &wallet, observer).await?;
                if presigning == Presigning::NeedsSigner {
                    return Err(wallet.cannot_sign().into());
                }
            }
            OwnerSigner::Outside(paths) => presign_with_psbt_files(&mut bond, paths)?,
        }
        PackageFile::save(self.path, &bond, self.stored.origins)?;
        Ok(bond)
    }
}

pub(super) fn presign_with_key_file(bond: &mut Bond, path: &Path) -> Result<(), StakerError> {
    let key = read_spending_key(path, bond.package().network)?;
    BondKey::Owner(bond.package().request.owner).check(&key)?;
    Ok(bond.presign(&key)?)
}

/// What came of asking a wallet for the signatures of a delegation's owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(super) enum Presigning {
    /// The bond holds them.
    Done,
    /// The wallet is watch-only, or lacks the owner's key. The bond is unchanged.
    NeedsSigner,
}

pub(super) async fn presign_with_wallet(
    bond: &mut Bond,
    origins: &KeyOrigins,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<Presigning, WorkflowError> {
    let mut signed = Vec::new();
    for kind in SLASHES {
        let mut psbt = Spend::for_owner(bond, kind).psbt().clone();
        export::prepare(&mut psbt, origins);
        match wallet.sign_for(&psbt, observer).await? {
            Signing::Signed(slash) => signed.push(slash),
            Signing::NeedsSigner(_) => return Ok(Presigning::NeedsSigner),
        }
    }
    let signatures = owner_signatures(bond, &signed)
        .map_err(|error| FailedStep::FindOwnerSignatures.because(error))?;
    bond.add_owner_signatures(signatures)?;
    Ok(Presigning::Done)
}

fn presign_with_psbt_files(bond: &mut Bond, paths: &[PathBuf]) -> Result<(), StakerError> {
    let mut signed = Vec::new();
    for path in paths {
        signed.push(Signed::read(path)?);
    }
    let signatures = owner_signatures(bond, &signed)?;
    Ok(bond.add_owner_signatures(signatures)?)
}

/// Gives `package` the owner's signatures that a copy of its bond has.
pub(super) fn copy_owner_signatures(
    bond: &Bond,
    package: &mut VerifiedPackage,
) -> Result<(), Refusal> {
    match bond.owner_signatures() {
        Some(signatures) => package.add_owner_signatures(*signatures),
        None => Ok(()),
    }
}
