//! A bond from the staker's file, and adding the signatures of a delegation's owner to it.

use std::path::{Path, PathBuf};

use covenant_chain::ChainError;
use covenant_config::{FileError, create_private_dir, read_spending_key};
use covenant_protocol::{Bond, BondKind, Height, Refusal, TxKind, VerifiedPackage};

use super::spend_signing::{WalletAnswer, ask_wallet, key_not_in_wallet, save_psbt};
use super::{FailedStep, KeyStore, Misuse, Observer, WorkflowError, find_origin};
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
        Self::open(PackageFile::read(path)?, path)
    }

    /// Opens the `file` that was read from `path`.
    pub fn open(file: PackageFile, path: &Path) -> Result<Self, WorkflowError> {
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

    /// Notes where `wallet` keeps the owner's key, for the PSBTs that are written next.
    pub async fn find_origin(
        &mut self,
        wallet: &CoreWallet,
        observer: &impl Observer,
    ) -> Result<(), ChainError> {
        let slash = Spend::for_owner(self.bond(), TxKind::Slash);
        find_origin(&slash, &mut self.stored.origins, wallet, observer).await
    }

    /// Writes the two slashes into `folder` for an outside signer, and returns their paths.
    pub fn write_psbts(
        &self,
        folder: &Path,
        observer: &impl Observer,
    ) -> Result<[PathBuf; 2], FileError> {
        create_private_dir(folder)?;
        let paths = SLASHES.map(|kind| folder.join(format!("{kind}.psbt")));
        for (kind, path) in SLASHES.into_iter().zip(&paths) {
            let slash = Spend::for_owner(self.bond(), kind);
            save_psbt(slash, path, &self.stored.origins, observer)?;
        }
        Ok(paths)
    }

    /// Gets the owner's signatures from `signer`, and writes them into the file if they are valid.
    pub async fn presign(
        &mut self,
        signer: OwnerSigner<'_>,
        observer: &impl Observer,
    ) -> Result<Presigning, WorkflowError> {
        let StoredBond { bond, origins, .. } = &mut self.stored;
        match signer {
            OwnerSigner::KeyFile(path) => presign_with_key_file(bond, path)?,
            OwnerSigner::Outside(paths) => presign_with_psbt_files(bond, paths)?,
            OwnerSigner::Wallet(wallet) => match ask_owner(bond, origins, &wallet, observer).await?
            {
                OwnerAnswer::Signed => {}
                OwnerAnswer::WatchesKey => return Ok(Presigning::NeedsSigner),
                OwnerAnswer::LacksKey => {
                    let owner = BondKey::Owner(bond.package().request.owner);
                    return Err(key_not_in_wallet(owner, &wallet));
                }
            },
        }
        PackageFile::save(self.path, bond, origins.clone())?;
        Ok(Presigning::Done)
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
pub enum Presigning {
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
    let answer = ask_owner(bond, &mut origins.clone(), wallet, observer).await?;
    Ok(match answer {
        OwnerAnswer::Signed => Presigning::Done,
        OwnerAnswer::WatchesKey | OwnerAnswer::LacksKey => Presigning::NeedsSigner,
    })
}

/// A wallet's answer to both slashes.
enum OwnerAnswer {
    Signed,
    WatchesKey,
    LacksKey,
}

/// Has `wallet` sign both slashes, and adds the signatures to `bond` unless that has them already.
async fn ask_owner(
    bond: &mut Bond,
    origins: &mut KeyOrigins,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<OwnerAnswer, WorkflowError> {
    if bond.owner_signatures().is_some() {
        return Ok(OwnerAnswer::Signed);
    }
    if wallet.key_store().await? == KeyStore::Device {
        // Core asks once for each of the wallet's descriptors, until a PSBT is finished. The owner
        // cannot finish these.
        observer.wait_for(&"The device may ask for each of the two slashes several times.");
    }
    let mut signed = Vec::new();
    for kind in SLASHES {
        match ask_wallet(&Spend::for_owner(bond, kind), origins, wallet, observer).await? {
            WalletAnswer::Signed(slash) => signed.push(*slash),
            WalletAnswer::WatchesKey => return Ok(OwnerAnswer::WatchesKey),
            WalletAnswer::LacksKey => return Ok(OwnerAnswer::LacksKey),
        }
    }
    let signatures = owner_signatures(bond, &signed)
        .map_err(|error| FailedStep::FindOwnerSignatures.because(error))?;
    bond.add_owner_signatures(signatures)?;
    Ok(OwnerAnswer::Signed)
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
