//! Getting a spend of a bond signed: by a wallet of Bitcoin Core, or through a file.

use std::path::{Path, PathBuf};

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use covenant_chain::{ChainError, Node};
use covenant_config::{Access, FileError, create_file};
use covenant_protocol::{Bond, PublicKey, printable};

use super::{KeyStore, Observer, Signing, StoredBond, WorkflowError, name_of};
use crate::node::coins::is_in_utxo_set;
use crate::rules::error::SignedError;
use crate::rules::spend::BondKey;
use crate::rules::spend_warning::SpendWarning;
use crate::{CoreWallet, KeyOrigins, Signed, Spend, StakerError};

/// The hex digits of a txid that tell two files apart.
const TXID_DIGITS: usize = 8;

/// Why a wallet has not signed a spend of a bond.
#[derive(Debug, thiserror::Error)]
enum SpendSigningError {
    #[error(
        "the wallet {} does not hold the {role}'s key {key}. Name the wallet that does, or give --key-file, or --psbt-out for another signer",
        printable(.wallet)
    )]
    KeyNotInWallet {
        wallet: String,
        role: &'static str,
        key: PublicKey,
    },
    #[error("{0}. If the device signs no Taproot script through Bitcoin Core, add --psbt-out")]
    Device(String),
}

impl From<SpendSigningError> for StakerError {
    fn from(error: SpendSigningError) -> Self {
        Self::Signed(error.to_string())
    }
}

pub(super) fn key_not_in_wallet(key: BondKey, wallet: &CoreWallet) -> WorkflowError {
    SpendSigningError::KeyNotInWallet {
        wallet: wallet.name().to_owned(),
        role: key.role(),
        key: key.public(),
    }
    .into()
}

/// A wallet's answer to a spend of a bond.
pub(super) enum WalletAnswer {
    Signed(Box<Signed>),
    /// It knows the key, and cannot sign with it.
    WatchesKey,
    LacksKey,
}

/// Notes where `wallet` keeps `key`, since a hardware signer finds a key only by its origin.
/// Returns whether the wallet knows the key.
async fn note_origin(
    key: BondKey,
    origins: &mut KeyOrigins,
    wallet: &CoreWallet,
) -> Result<bool, ChainError> {
    let Some(found) = wallet.find_key(key.public()).await? else {
        return Ok(false);
    };
    origins.add(&found);
    Ok(true)
}

/// Asks `wallet` to sign `spend`. `origins` gains the origin of the key that it needs.
pub(super) async fn ask_wallet(
    spend: &Spend,
    origins: &mut KeyOrigins,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<WalletAnswer, WorkflowError> {
    let key = spend.key();
    let knows_key = note_origin(key, origins, wallet).await?;
    let psbt = spend
        .wallet_psbt(origins)
        .ok_or(SignedError::EncryptedSlash)?;
    // A wallet that does not show the key is asked all the same: a device can derive any key whose
    // origin it is told, and Core finds keys that none of its calls lists.
    let has_device = wallet.key_store().await? == KeyStore::Device;
    if has_device && !knows_key && !origins.knows(key.public()) {
        return Ok(WalletAnswer::LacksKey);
    }
    match wallet.sign_for(&psbt, observer).await {
        Ok(Signing::Signed(signed)) => Ok(WalletAnswer::Signed(Box::new(signed))),
        Ok(Signing::NeedsSigner(_)) if knows_key => Ok(WalletAnswer::WatchesKey),
        Ok(Signing::NeedsSigner(_)) => Ok(WalletAnswer::LacksKey),
        Err(StakerError::Signed(cause)) if has_device => {
            Err(SpendSigningError::Device(cause).into())
        }
        Err(error) => Err(error.into()),
    }
}

/// Has `wallet` sign `spend`, verifies the signatures, and sends nothing. `None` if the wallet only
/// watches the key, whose origin `origins` then has for the PSBT.
pub async fn sign_with_wallet(
    spend: &Spend,
    origins: &mut KeyOrigins,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<Option<Transaction>, WorkflowError> {
    match ask_wallet(spend, origins, wallet, observer).await? {
        WalletAnswer::Signed(signed) => Ok(Some(spend.finish_with(&signed)?)),
        WalletAnswer::WatchesKey => Ok(None),
        WalletAnswer::LacksKey => Err(key_not_in_wallet(spend.key(), wallet)),
    }
}

/// Adds to `origins` what `wallet` knows of the key that `spend` needs, for a PSBT that is written
/// without asking the wallet to sign.
pub async fn find_origin(
    spend: &Spend,
    origins: &mut KeyOrigins,
    wallet: &CoreWallet,
    observer: &impl Observer,
) -> Result<(), ChainError> {
    if !note_origin(spend.key(), origins, wallet).await? {
        observer.warn(&SpendWarning::KeyNotInWallet {
            wallet: printable(wallet.name()),
            role: spend.key().role(),
        });
    }
    Ok(())
}

/// Writes `spend` for an outside signer. With a node, it warns if the coin cannot be spent.
pub async fn write_spend(
    stored: &StoredBond,
    spend: Spend,
    path: &Path,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<(), StakerError> {
    let tx = &spend.psbt().unsigned_tx;
    if let Some(node) = node
        && !is_in_utxo_set(node, tx.input[0].previous_output).await?
    {
        observer.warn(&SpendWarning::CoinUnconfirmed(name_of(&stored.bond, tx)));
    }
    Ok(save_psbt(spend, path, &stored.origins, observer)?)
}

/// Saves `spend`. No file is overwritten, so this warns if `path` keeps another form of it, which
/// may lack a key's origin.
pub(super) fn save_psbt(
    spend: Spend,
    path: &Path,
    origins: &KeyOrigins,
    observer: &impl Observer,
) -> Result<(), FileError> {
    let wanted = spend.wallet_psbt(origins);
    let was_there = path.exists();
    spend.save(path, origins)?;
    if was_there
        && let Ok(held) = Signed::read(path)
        && held.psbt() != wanted.as_ref()
    {
        observer.warn(&SpendWarning::PsbtKept(printable(&path.to_string_lossy())));
    }
    Ok(())
}

/// The file beside `package` whose name adds `ending`. For standard input it is `ending` alone.
pub fn beside(package: &Path, ending: &str) -> PathBuf {
    if package == Path::new("-") {
        return ending.into();
    }
    package.with_added_extension(ending)
}

/// Where `tx` is written if the staker has named no file: `PACKAGE.unbond.psbt`, for example.
///
/// A bond can have many withdrawals, so the start of the txid is added if that file holds another.
pub fn default_path(package: &Path, bond: &Bond, tx: &Transaction, ending: &str) -> PathBuf {
    let name = name_of(bond, tx);
    let txid = tx.compute_txid();
    let plain = beside(package, &format!("{name}.{ending}"));
    let holds_tx = |held: Signed| held.transaction().compute_txid() == txid;
    if !plain.exists() || Signed::read(&plain).is_ok_and(holds_tx) {
        return plain;
    }
    let digits = &txid.to_string()[..TXID_DIGITS];
    beside(package, &format!("{name}-{digits}.{ending}"))
}

/// Saves `tx`, which a wallet has signed and the node has refused, for `bond bump --signed`.
pub fn save_signed(package: &Path, bond: &Bond, tx: &Transaction) -> Result<PathBuf, FileError> {
    let path = default_path(package, bond, tx, "txn");
    if !path.exists() {
        create_file(&path, serialize_hex(tx).as_bytes(), Access::Private)?;
    }
    Ok(path)
}
